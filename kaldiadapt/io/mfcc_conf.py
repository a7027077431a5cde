"""A recipe's mfcc.conf: finding it and reading it."""

from pathlib import Path

from kaldiadapt.errors import bad_input
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.options import read_options


def read_mfcc_config(path: Path) -> MfccOptions:
    options = MfccOptions(**read_options(path, vars(MfccOptions())))
    if fault := options.fault():
        raise bad_input(path, fault, "Correct the options")
    return options


def find_mfcc_config(paths: dict[str, Path]) -> Path | None:
    """The one that was named, else that of the recipe that holds the exp dir, else the data dir's own copy."""
    if "mfcc_config" in paths:
        return paths["mfcc_config"]
    exp = paths["exp"].absolute()
    folders = [exp, *(folder.parent for folder in exp.parents if folder.name == "exp")]
    folders += [paths["data"]] if "data" in paths else []
    found = (folder / "conf" / "mfcc.conf" for folder in [*folders, Path.cwd()])
    return next((path for path in found if path.is_file()), None)


def require_mfcc_config(paths: dict[str, Path]) -> Path:
    path = find_mfcc_config(paths)
    if path is None:
        fault = "its MFCC settings are needed, and neither its recipe nor this folder has a conf/mfcc.conf"
        raise bad_input(paths["exp"], fault, "Name the file with --mfcc-config")
    return path
