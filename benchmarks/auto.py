"""`auto` without transcripts: python -m benchmarks.auto [open_vocabulary scales mismatch enrolment small]

The first three parts need KALDI_ROOT.
"""

from operator import itemgetter
from typing import Any

from benchmarks import stock
from benchmarks.protocols import (
    AN4,
    DIGITS,
    KIDS,
    LIBRI,
    OPEN_SETS,
    WORK,
    Overrides,
    Run,
    change,
    decoded,
    once,
    print_head,
    print_row,
    run_parts,
    subset,
    together,
    worse,
)

EXP = LIBRI / "exp/tri3"
SMALL = {
    "kids tri3, child_dev": (KIDS / "exp/tri3", KIDS / "data/child_dev"),
    "kids tri1, child_dev": (KIDS / "exp/tri1", KIDS / "data/child_dev"),
    "an4 tri3, test": (AN4 / "exp/tri3", AN4 / "data/test"),
    "digits tri1, test": (DIGITS / "exp/tri1", DIGITS / "data/test"),
}
SCALES = (0.05, 0.0556, 0.0625, 0.0667, 0.0769)
MISMATCH_SCALES = (0.04, 0.05, 0.06, 0.0667)


def _ours(overrides: Overrides | None = None, **options: Any) -> list[Run]:
    return [decoded(EXP, data, overrides, adapt="auto", lattices=True, **options) for data in OPEN_SETS]


def open_vocabulary() -> None:
    print_head("Errors", ["", *(data.name for data in OPEN_SETS), "both", "word error rate", "less stock"])
    sides = {"auto": _ours(), "auto, no flags": _ours(no_flags=True)}
    sides["auto --independent"] = _ours(independent=True)
    sides["auto, the graph's word frequencies"] = _ours({"auto.word_share": 0})
    theirs = [stock.decode_fmllr(EXP, data) for data in OPEN_SETS]
    for name, runs in ({"steps/decode_fmllr.sh": theirs} | sides).items():
        both = together(runs)
        print_row(name, *(run.errors for run in runs), both.errors, both.wer, change(together(theirs), both))


def scales() -> None:
    print_head("Errors of both sets, by the acoustic scale of the lattices' best path", ["", *map(str, SCALES)])
    print_row("stock", *(sum(stock.decode_fmllr(EXP, data, scale).errors for data in OPEN_SETS) for scale in SCALES))
    print_row("auto", *(sum(stock.best_paths(run, EXP / "graph", scale).errors for run in _ours()) for scale in SCALES))


def mismatch() -> None:
    """No default was chosen on the adults."""
    print_head("Errors of libri on learners of English", ["", "side", *map(str, MISMATCH_SCALES), "less stock"])
    for data in (LIBRI / "data/child_dev", KIDS / "data/adult_dev"):
        ours, theirs = decoded(EXP, data, adapt="auto", lattices=True), stock.decode_fmllr(EXP, data)
        print_row(data.name, "stock", *(stock.decode_fmllr(EXP, data, scale).errors for scale in MISMATCH_SCALES), "")
        errors = (stock.best_paths(ours, EXP / "graph", scale).errors for scale in MISMATCH_SCALES)
        print_row(data.name, "auto", *errors, change(theirs, ours))


def enrolment() -> None:
    print_head("Errors, with 20 transcribed utterances", ["", "--adapted", "--adapt", "both"])
    source = LIBRI / "data/arctic_adapt"
    enrolled, _ = once(
        "adapt", subset(source, WORK / "libri-first20", lambda utts: utts[:20]), LIBRI / "data/lang", EXP, method="auto"
    )
    last, before = (
        subset(source, WORK / f"libri-from{n}", itemgetter(slice(n, n + 100 or None))) for n in (-100, -200)
    )
    for data in (OPEN_SETS[1], last, before):
        ways: list[dict[str, Any]] = [{"adapted": enrolled}, {"adapt": "auto"}, {"adapted": enrolled, "adapt": "auto"}]
        print_row(data.name, *(decoded(EXP, data, **way).errors for way in ways))


def small() -> None:
    print_head("Word error rate", ["", "unadapted", "auto, no flags", "less unadapted", "speakers worse"])
    for name, place in SMALL.items():
        before, ours = decoded(*place), decoded(*place, adapt="auto", no_flags=True)
        print_row(name, before.wer, ours.wer, change(before, ours), worse(before, ours))


if __name__ == "__main__":
    run_parts(open_vocabulary, scales, mismatch, enrolment, small)
