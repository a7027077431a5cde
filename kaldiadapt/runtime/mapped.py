"""Large arrays that a command writes once for its cluster jobs. The jobs of one machine then share their pages."""

import shutil
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.io.bundles import damaged_if_odd

_FOLDER = "mapped"


class MappedWriter:
    def __init__(self, work: Path) -> None:
        self._folder, self._written = work / _FOLDER, set[str]()

    def add(self, arrays: dict[str, Array]) -> None:
        if not self._written:
            shutil.rmtree(self._folder, ignore_errors=True)  # an interrupted run may have left a short file
            self._folder.mkdir(exist_ok=True)
        for name in arrays.keys() - self._written:
            np.save(self._folder / name, arrays[name], allow_pickle=False)
            self._written.add(name)


def read_mapped(work: Path) -> dict[str, Array]:
    """A page that a job writes to becomes its own."""
    with damaged_if_odd(work / _FOLDER):
        return {path.stem: np.asarray(np.load(path, mmap_mode="c")) for path in (work / _FOLDER).glob("*.npy")}
