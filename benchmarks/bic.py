"""Smaller models beside their controls: python -m benchmarks.bic [large small uniform]"""

from pathlib import Path

import kaldiadapt
from benchmarks import stock
from benchmarks.protocols import (
    AN4,
    DIGITS,
    KIDS,
    LIBRI,
    OPEN_SETS,
    Run,
    change,
    decoded,
    once,
    print_head,
    print_row,
    run_parts,
    together,
)

PAPER = {"bic.start": "single", "bic.discriminative_iterations": 0}


def _open_vocabulary(exp: Path) -> Run:
    return together([decoded(exp, data, graph=LIBRI / "exp/tri3/graph", adapt="fmllr") for data in OPEN_SETS])


def large() -> None:
    print_head(
        "libri with --adapt fmllr, on libri_dev and arctic_test", ["", "Gaussians", "errors", "less the whole model"]
    )
    data, exp = LIBRI / "data/train", LIBRI / "exp/tri3"
    whole = _open_vocabulary(exp)
    print_row("whole", "", whole.errors, "")
    for rule in ("bic", "gmm-mixup", "power") if stock.is_present() else ("bic", "power"):
        for size in (7500, 3750):
            if rule == "gmm-mixup":
                run = _open_vocabulary(stock.mixed_down(data, exp, size))
            else:
                run = _open_vocabulary(once("bic", data, LIBRI / "data/lang", exp, rule=rule, num_gauss=size)[0])
            print_row(rule, size, run.errors, change(whole, run))


def small() -> None:
    print_head(
        "Word error rate, unadapted",
        ["", "Gaussians", "whole", "bic", "change", "as in the paper"],
    )
    for system, name, test, size in ((AN4, "tri3", "test", 1500), (KIDS, "tri1", "adult_dev", 1800)):
        exp, data = system / "exp" / name, system / "data" / test
        inputs, whole = (system / "data/train", system / "data/lang", exp), decoded(exp, data)
        ours, paper = (
            decoded(once("bic", *inputs, overrides=overrides, rule=rule, num_gauss=size)[0], data, graph=exp / "graph")
            for rule, overrides in (("bic", {}), ("bic", PAPER))
        )
        print_row(f"{system.name} {name}", size, whole.wer, ours.wer, change(whole, ours), paper.wer)


def uniform() -> None:
    """The paper's own comparison."""
    print_head("Word error rate with 5 Gaussians a state, as in the paper", ["", "uniform", "bic", "change"])
    for system, name, test in ((AN4, "tri1", "test"), (KIDS, "tri1", "adult_dev"), (DIGITS, "tri1", "test")):
        exp, data = system / "exp" / name, system / "data" / test
        inputs, size = (system / "data/train", system / "data/lang", exp), 5 * kaldiadapt.info(exp)["pdfs"]
        equal, chosen = (
            decoded(once("bic", *inputs, overrides=PAPER, rule=rule, num_gauss=size)[0], data, graph=exp / "graph")
            for rule in ("uniform", "bic")
        )
        print_row(f"{system.name} {name}", equal.wer, chosen.wer, change(equal, chosen))


if __name__ == "__main__":
    run_parts(large, small, uniform)
