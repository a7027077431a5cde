"""The profile tree, each utterance alone: python -m benchmarks.profile_tree [dimensions stopping]"""

from pathlib import Path

import numpy as np

from benchmarks.protocols import KIDS, WORK, Run, change, decoded, print_head, print_row, run_parts, subset
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows
from kaldiadapt.settings import PROFILE_DIMENSIONS

MEN = KIDS / "exp/tri1_men"


def children(name: str = "child_dev") -> Path:
    return subset(KIDS / "data" / name, WORK / f"{name}-quarter", lambda utts: utts[::4])


def without_own_means() -> Path:
    """Every child gets the training speakers' mean, as if the system had no mean normalisation."""
    folder, train = subset(children(), WORK / "children-one-mean", list), DataDir(KIDS / "data/train")
    stats = encode_matrix(np.sum([train.cmvn(speaker, 13) for speaker in train.utterances_of], axis=0), double=True)
    offsets = write_archive(folder / "cmvn.ark", ((speaker, stats) for speaker in DataDir(folder).utterances_of))
    write_rows(folder / "cmvn.scp", ((speaker, f"{folder}/cmvn.ark:{at}") for speaker, at in offsets.items()))
    return folder


def instant(data: Path, **values: object) -> Run:
    overrides = {f"profile.{name}": value for name, value in values.items()}
    return decoded(MEN, data, overrides, adapt="profile", per="utterance")


def dimensions() -> None:
    print_head("tri1_men on child_dev", ["", "with mean normalisation", "without"])
    sets = children(), without_own_means()
    print_row("unadapted", *(decoded(MEN, data).wer for data in sets))
    for names in (*([name] for name in PROFILE_DIMENSIONS), PROFILE_DIMENSIONS):
        print_row(", ".join(names), *(instant(data, dimensions=names).wer for data in sets))


def stopping() -> None:
    print_head(
        "tri1_men",
        ["", "unadapted", "root", "level 2", "less the root", "leaf", "level 2, the paper's nodes", "mean warp"],
    )
    for name in ("child_dev", "child_pool"):
        data = children(name)
        root, chosen = instant(data, stop="root"), instant(data)
        warps = [float(line.split()[1]) for line in (chosen.folder / "utt2warp").read_text().splitlines()]
        others = (instant(data, **values).wer for values in ({"stop": "leaf"}, {"spread": 0}))
        print_row(
            name, decoded(MEN, data).wer, root.wer, chosen.wer, change(root, chosen), *others, f"{np.mean(warps):.2f}"
        )


if __name__ == "__main__":
    run_parts(dimensions, stopping)
