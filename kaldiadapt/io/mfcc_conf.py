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


def find_mfcc_config(exp: Path, data: Path | None) -> Path | None:
    """That of the recipe that holds the exp dir, else the data dir's own copy, else that of the current folder."""
    exp = exp.absolute()
    folders = [exp, *(folder.parent for folder in exp.parents if folder.name == "exp"), data, Path.cwd()]
    found = (folder / "conf" / "mfcc.conf" for folder in folders if folder is not None)
    return next((path for path in found if path.is_file()), None)
