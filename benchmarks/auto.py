"""`auto` without transcripts: python -m benchmarks.auto [open_vocabulary mismatch matched enrolment small speakers]

The first three parts need KALDI_ROOT.
"""

import shutil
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
    subset_with,
    together,
    worse,
)
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.text import read_table, write_rows

EXP = LIBRI / "exp/tri3"
SMALL = {
    "kids tri3, child_dev": (KIDS / "exp/tri3", KIDS / "data/child_dev"),
    "kids tri1, child_dev": (KIDS / "exp/tri1", KIDS / "data/child_dev"),
    "an4 tri3, test": (AN4 / "exp/tri3", AN4 / "data/test"),
    "digits tri1, test": (DIGITS / "exp/tri1", DIGITS / "data/test"),
}


def _ours(overrides: Overrides | None = None, **options: Any) -> list[Run]:
    return [decoded(EXP, data, overrides, adapt="auto", no_flags=True, **options) for data in OPEN_SETS]


def open_vocabulary() -> None:
    print_head("Errors", ["", *(data.name for data in OPEN_SETS), "both", "word error rate", "less stock"])
    sides = {"auto": _ours(), "auto, the graph's word frequencies": _ours({"auto.word_share": 0})}
    theirs = [stock.decode_fmllr(EXP, data) for data in OPEN_SETS]
    for name, runs in ({"steps/decode_fmllr.sh": theirs} | sides).items():
        both = together(runs)
        print_row(name, *(run.errors for run in runs), both.errors, both.wer, change(together(theirs), both))


def mismatch() -> None:
    print_head("Errors of libri on learners of English", ["", "stock", "auto", "its acoustic scale", "less stock"])
    for data in (LIBRI / "data/child_dev", KIDS / "data/adult_dev"):
        ours, theirs = decoded(EXP, data, adapt="auto", no_flags=True), stock.decode_fmllr(EXP, data)
        print_row(data.name, theirs.errors, ours.errors, str(Adaptation(ours.folder).acwt), change(theirs, ours))


def matched() -> None:
    """Each system is trained on half of AN4's training speakers, and tested on the other half."""
    print_head("Errors of small SAT systems on AN4", ["", "stock, at its best scale", "auto", "less stock"])
    source = AN4 / "data/train"
    spoken = list(DataDir(source).utterances_of.values())
    halves = [subset_with(source, WORK / f"an4-half{n}", {u for utts in spoken[n::2] for u in utts}) for n in (0, 1)]
    systems = [("tri1", 200, 1200), ("tri2", 200, 1200), ("tri1", 400, 2500), ("tri2", 400, 2500)]
    theirs, ours = [], []
    for (start, pdfs, gaussians), half in zip(systems, (0, 1, 1, 0), strict=True):
        exp, test = stock.trained_sat(halves[half], AN4 / "exp" / start, pdfs, gaussians), halves[1 - half]
        scaled = (stock.decode_fmllr(exp, test, scale) for scale in (0.04, 0.05, 0.0667, 0.083))
        theirs.append(min(scaled, key=lambda run: run.errors))
        ours.append(decoded(exp, test, adapt="auto", no_flags=True))
        name = f"{'deltas' if start == 'tri1' else 'LDA+MLLT'}, {gaussians} Gaussians"
        print_row(name, theirs[-1].errors, ours[-1].errors, change(theirs[-1], ours[-1]))
    print_row("all", sum(run.errors for run in theirs), sum(run.errors for run in ours), "")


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


def speakers() -> None:
    print_head("kids tri3, the first ten utterances of each child", ["labels", "as labelled", "--speakers find"])
    data = subset(KIDS / "data/child_dev", WORK / "kids-first10", lambda utts: utts[:10])
    true = read_table(data / "utt2spk")
    labels = {"true": true, "one an utterance": {utt: utt for utt in true}, "one for all": dict.fromkeys(true, "a")}
    for number, (name, speaker_of) in enumerate(labels.items()):
        write_rows((folder := WORK / f"kids-labels{number}") / "utt2spk", speaker_of.items())
        for table in ("feats.scp", "text"):
            shutil.copyfile(data / table, folder / table)
        runs = (decoded(KIDS / "exp/tri3", folder, adapt="auto", no_flags=True, speakers=how) for how in (None, "find"))
        print_row(name, *(run.wer for run in runs))


if __name__ == "__main__":
    run_parts(open_vocabulary, mismatch, matched, enrolment, small, speakers)
