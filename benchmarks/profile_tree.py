"""The profile tree, each utterance alone: python -m benchmarks.profile_tree [stopping controls merges matched]"""

import time

import numpy as np

import kaldiadapt
from benchmarks.protocols import KIDS, Overrides, Run, decoded, once, print_head, print_row, run_parts
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.settings import PROFILE_DIMENSIONS

MEN, CHILDREN = KIDS / "exp/tri1_men", KIDS / "data/child_dev"
RULES: dict[str, Overrides] = {
    "root": {"stop": "root"},
    "level 1": {"stop": "level", "level": 1},
    "level 2": {"stop": "level", "level": 2},
    "leaf": {"stop": "leaf"},
    "path maximum": {"stop": "path-max"},
}


def _in_section(values: Overrides) -> Overrides:
    return {f"profile.{name}": value for name, value in values.items()}


def instant(**values: object) -> Run:
    return decoded(MEN, CHILDREN, _in_section(values), adapt="profile", per="utterance")


def _with_cost(run: Run) -> tuple[float, float]:
    return run.wer, float(
        np.mean([report["nodes_scored"] for report in kaldiadapt.info(run.folder)["speakers"].values()])
    )


def stopping() -> None:
    print_head("tri1_men on child_dev", ["stop at", "1-D WER", "nodes scored", "4-D WER", "nodes scored"])
    for name, rule in RULES.items():
        runs = (instant(dimensions=dimensions, **rule) for dimensions in (["warp"], PROFILE_DIMENSIONS))
        print_row(name, *(cell for run in runs for cell in _with_cost(run)))
    print_row("exhaustive", *_with_cost(instant(dimensions=["warp"], stop="exhaustive")), "", "")


def controls() -> None:
    print_head("tri1_men on child_dev", ["", "WER", "seconds"])
    runs = {
        "unadapted": lambda: decoded(MEN, CHILDREN),
        "defaults": instant,
        "the paper's nodes (spread 0)": lambda: instant(spread=0),
        "variance scale alone": lambda: instant(dimensions=["variance_scale"]),
        "warp and both poles": lambda: instant(dimensions=PROFILE_DIMENSIONS[:3]),
        "warp and variance scale": lambda: instant(dimensions=["warp", "variance_scale"]),
        "nodes scored by recognition": lambda: instant(scoring="recognition"),
        "each speaker, not each utterance": lambda: decoded(MEN, CHILDREN, adapt="profile"),
    }
    for name, run in runs.items():
        print_row(name, run().wer, round(run().seconds))


def merges() -> None:
    print_head("1-D tree of tri1_men on child_dev", ["merge", "seconds to build", "WER at the root", "WER at level 2"])
    for merge in ("moments", "greedy"):
        values = {"merge": merge, "dimensions": ["warp"], "spread": 0}
        folder, _ = once("build_profile_tree", KIDS / "data/lang", MEN, overrides=_in_section(values))
        for _ in range(2):  # the first round loads compiled code
            tree, start = Adaptation(folder).profile_tree, time.perf_counter()
            tree.model(tree.root)
        seconds = f"{time.perf_counter() - start:.2f}"
        print_row(merge, seconds, *(instant(**values, **RULES[rule]).wer for rule in ("root", "level 2")))


def matched() -> None:
    print_head("Other systems", ["model", "test set", "unadapted", "profile"])
    for exp, data in (("tri1", "adult_dev"), ("tri1", "child_dev"), ("tri3", "child_dev")):
        place = KIDS / "exp" / exp, KIDS / "data" / data
        print_row(exp, data, decoded(*place).wer, decoded(*place, adapt="profile", per="utterance").wer)


if __name__ == "__main__":
    run_parts(stopping, controls, merges, matched)
