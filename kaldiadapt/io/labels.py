"""The alignments or lattices that a Kaldi folder already holds, checked against the model."""

from collections.abc import Iterable
from pathlib import Path

from kaldiadapt.arrays import Array
from kaldiadapt.errors import bad_input, bad_item
from kaldiadapt.io.alignments import encode_alignment, parse_alignment, skip_alignment
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.lattices import parse_lattice
from kaldiadapt.io.tables import Archives, numbered_files, write_archive
from kaldiadapt.io.text import write_text
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transitions import TransitionModel

_ALIGN_AGAIN = "Align this data with this model again"


def label_files(folder: Path) -> list[Path]:
    """Alignments if there are any, else lattices."""
    return numbered_files(folder, "ali", ".gz") or numbered_files(folder, "lat", ".gz")


class StoredLabels:
    def __init__(self, folder: Path, transitions: TransitionModel, acwt: float) -> None:
        files = label_files(folder)
        if not files:
            raise bad_input(folder, "expected ali.N.gz or lat.N.gz, found neither", "Name an alignment or decode dir")
        self._folder, self._transitions, self._acwt = folder, transitions, acwt
        self._has_lattices = files[0].name.startswith("lat")
        self._table: Archives = (
            Archives(files, parse_lattice) if self._has_lattices else Archives(files, parse_alignment, skip_alignment)
        )

    def __contains__(self, utt: str) -> bool:
        return utt in self._table

    def require_some_of(self, data: DataDir) -> None:
        """Alignments that cover none of the data belong to other data."""
        if not any(utt in self for utt in data.speaker_of):
            fault = f"expected alignments of {data.folder}, found none, not even for '{next(iter(data.speaker_of))}'"
            raise bad_input(self._folder, fault, "Name the data dir that was aligned, or align this one first")

    def posteriors(self, utt: str, num_frames: int | None = None) -> Posteriors:
        """One entry a frame: a lattice gives its best path, weighted by confidence. No frames if the entry is empty."""
        entry, where = self._table[utt], self._table.where(utt)
        if self._has_lattices:
            states = entry.posteriors(self._acwt)
            fits = states.ids.max(initial=0) <= self._transitions.num_ids
            if fits and states.num_frames:
                best = entry.best_alignment(self._acwt)
                fits = self._transitions.is_path(best)
                states = states.along(best, self._transitions.pdf_of_id) if fits else states
        else:
            states, fits = Posteriors.from_alignment(entry), self._transitions.is_path(entry)
        if not fits:
            raise bad_input(where, "expected transition-ids of this model, found those of another tree", _ALIGN_AGAIN)
        if num_frames is not None and states.num_frames not in (0, num_frames):
            fault = f"expected {num_frames} frames as in the features, found {states.num_frames}"
            raise bad_item(where, fault, _ALIGN_AGAIN)
        return states

    def alignment(self, utt: str, num_frames: int | None = None) -> Array:
        return self.posteriors(utt, num_frames).ids


def write_alignments(folder: Path, alignments: Iterable[tuple[str, Array]]) -> None:
    write_archive(folder / "ali.1.gz", ((utt, encode_alignment(alignment)) for utt, alignment in alignments))
    write_text(folder / "num_jobs", "1\n")
