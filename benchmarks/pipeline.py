"""Methods alone and in a row: python -m benchmarks.pipeline [stages choices]"""

import functools

from benchmarks import stock
from benchmarks.protocols import print_head, print_row, run_parts, supervised

COUNTS = (3, 10)
_enrolled = functools.partial(supervised, "kids", model="tri1_men")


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
