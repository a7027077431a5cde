"""Methods alone and in a row: python -m benchmarks.pipeline [stages choices]"""

from typing import Any

from benchmarks import stock
from benchmarks.protocols import (
    KIDS,
    WORK,
    Overrides,
    Run,
    decoded,
    once,
    print_head,
    print_row,
    run_parts,
    subset,
    supervised_test_set,
)

EXP, COUNTS = KIDS / "exp/tri1_men", (3, 10)


def _enrolled(count: int, method: str, overrides: Overrides | None = None, **options: Any) -> Run:
    data = subset(KIDS / "data/child_dev", WORK / f"kids-first{count}", lambda utts: utts[:count])
    engine = options.pop("engine", "builtin")
    adapted, _ = once("adapt", data, KIDS / "data/lang", EXP, overrides=overrides, method=method, **options)
    return decoded(EXP, supervised_test_set("kids"), adapted=adapted, engine=engine)


def stages() -> None:
    print_head("Children on the men's model: word error rate, by transcribed utterances", ["", *COUNTS])
    for method in ("profile", "mdl", "pooled", "profile,mdl", "profile,mdl,pooled"):
        print_row(method, *(_enrolled(count, method).wer for count in COUNTS))
    if stock.is_present():
        print_row("the same, decoded by Kaldi", *(_enrolled(count, method, engine="kaldi").wer for count in COUNTS))
    print_row("auto --independent", *(_enrolled(count, "auto", independent=True).wer for count in COUNTS))


def choices() -> None:
    print_head("The same, for auto --independent with other stages to choose from", ["", *COUNTS])
    for overrides in ({"auto.transforms": ["fmllr", "mdl"]}, {"auto.streams": ["qb", "mllr"]}):
        print_row(overrides, *(_enrolled(count, "auto", overrides, independent=True).wer for count in COUNTS))


if __name__ == "__main__":
    run_parts(stages, choices)
