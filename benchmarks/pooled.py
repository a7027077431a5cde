"""The streams alone and pooled, forgetting, and a cohort: python -m benchmarks.pooled [streams forgetting cohort]"""

from itertools import pairwise

import kaldiadapt
from benchmarks.protocols import (
    DIGITS,
    KIDS,
    SIZES,
    baseline_search,
    decoded,
    once,
    print_head,
    print_row,
    run_parts,
    supervised,
)
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.text import read_transcripts
from kaldiadapt.search.wer import count_errors

STREAMS = {
    "MLLR": (["mllr"], "a"),
    "quasi-Bayes": (["qb"], "a"),
    "quasi-Bayes, correlated": (["correlated"], "a"),
    "quasi-Bayes with MLLR, as in the paper": (["qb", "mllr"], "a"),
    "the same, architecture b": (["qb", "mllr"], "b"),
    "correlated with MLLR": (["correlated", "mllr"], "a"),
    "hierarchical": (["hierarchical"], "a"),
}
AFTER_THE_CHANGE = (0, 10, 30, 100)


def streams() -> None:
    print_head("digits, online: supervised word error rate", ["", *SIZES["digits"]])
    for name, (names, architecture) in STREAMS.items():
        overrides = {"pooled.streams": names, "pooled.architecture": architecture}
        train = DIGITS / "data/train" if "correlated" in names else None
        runs = (supervised("digits", count, "pooled", overrides, online=True, train=train) for count in SIZES["digits"])
        print_row(name, *(run.wer for run in runs))


def _after_a_change(forgetting: float) -> list[float]:
    """Each speaker follows all 250 utterances of the one before."""
    exp, (adapt, test) = DIGITS / "exp/tri1", (DataDir(DIGITS / "data" / name) for name in ("adapt", "test"))
    settings, speakers = (
        kaldiadapt.load_settings(overrides=baseline_search(exp) | {"pooled.forgetting": forgetting}),
        list(adapt.utterances_of),
    )
    text = read_transcripts(adapt.folder / "text")
    hypotheses: dict[int, dict[str, list[str]]] = {count: {} for count in AFTER_THE_CHANGE}
    for old, new in pairwise([*speakers, speakers[0]]):
        adapter = kaldiadapt.OnlineAdapter(exp, lang=DIGITS / "data/lang", graph=exp / "graph", settings=settings)
        stream, done = adapt.utterances_of[old] + adapt.utterances_of[new], 0
        for count, found in hypotheses.items():
            for utt in stream[done : (done := len(adapt.utterances_of[old]) + count)]:
                try:
                    cmvn = adapt.cmvn(adapt.speaker_of[utt], 13)
                    adapter.update(adapt.stored(utt), transcript=text[utt], cmvn=cmvn)
                except kaldiadapt.KaldiAdaptError as reason:
                    print(f"Left out {utt}: {reason}")
            found |= {utt: adapter.decode(test.stored(utt), cmvn=test.cmvn(new, 13)) for utt in test.utterances_of[new]}
    return [count_errors(read_transcripts(test.folder / "text"), found).wer for found in hypotheses.values()]


def forgetting() -> None:
    print_head(
        "digits: the new speaker's error rate, by utterances since the change", ["forgetting", *AFTER_THE_CHANGE]
    )
    for factor in (1.0, 0.98):
        print_row(str(factor), *_after_a_change(factor))


def cohort() -> None:
    print_head("child_dev, after adapting one model to child_pool", ["model", "unadapted", "adapted"])
    for exp in (KIDS / "exp/tri1", KIDS / "exp/tri3"):
        adapted, _ = once("adapt", KIDS / "data/child_pool", KIDS / "data/lang", exp, method="pooled", per="corpus")
        print_row(exp.name, *(decoded(one, KIDS / "data/child_dev", graph=exp / "graph").wer for one in (exp, adapted)))


if __name__ == "__main__":
    run_parts(streams, forgetting, cohort)
