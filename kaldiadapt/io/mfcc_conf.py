"""A recipe's mfcc.conf: finding it and reading it."""

import contextlib
import re
from pathlib import Path

from kaldiadapt.errors import bad_input
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.options import read_options
from kaldiadapt.io.text import read_text

_OTHER_KINDS = {"plp": "PLP", "fbank": "filterbank"}  # as Kaldi's scripts name their configs and archives


def read_mfcc_config(path: Path) -> MfccOptions:
    options = MfccOptions(**read_options(path, vars(MfccOptions())))
    if fault := options.fault():
        raise bad_input(path, fault, "Correct the options")
    return options


def _recipes(exp: Path) -> list[Path]:
    return [folder.parent for folder in exp.absolute().parents if folder.name == "exp"]


def other_features(exp: Path) -> str | None:
    """The kind of features that the model may have in place of MFCCs. An exp dir does not say, so its recipe must."""
    if (exp / "conf" / "mfcc.conf").is_file():
        return None
    for recipe in _recipes(exp)[:1]:
        lines = []
        for table in sorted(recipe.glob("data/train*/feats.scp")):
            with contextlib.suppress(OSError), table.open("rb") as file:
                lines.append(file.readline(4096).decode(errors="replace"))
        for name, kind in _OTHER_KINDS.items():
            is_only_config = (recipe / "conf" / f"{name}.conf").exists() and not any("mfcc" in line for line in lines)
            if any(f"raw_{name}_" in line for line in lines) or is_only_config:
                return kind
    return None


def frame_shift_of(data: Path, recipe_config: Path | None) -> float | None:
    """In seconds. The data dir's own MFCC settings go first, since steps/make_mfcc.sh rounds its frame_shift."""
    if (data / "conf" / "mfcc.conf").is_file():
        return read_mfcc_config(data / "conf" / "mfcc.conf").seconds_per_frame
    if (path := data / "frame_shift").is_file():
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", text := read_text(path).strip()):
            raise bad_input(path, f"expected seconds such as 0.01, found '{text:.40}'", "Correct it")
        return float(text)
    return read_mfcc_config(recipe_config).seconds_per_frame if recipe_config else None


def find_mfcc_config(exp: Path, data: Path | None) -> Path | None:
    """That of the recipe that holds the exp dir, else the data dir's own copy, else that of the current folder."""
    if other_features(exp):
        return None
    folders = [exp.absolute(), *_recipes(exp), data, Path.cwd()]
    found = (folder / "conf" / "mfcc.conf" for folder in folders if folder is not None)
    return next((path for path in found if path.is_file()), None)
