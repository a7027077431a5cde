"""Kaldi data dirs."""

from functools import cached_property
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError, bad_input, bad_item
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.matrices import MatrixTable
from kaldiadapt.io.sources import Location
from kaldiadapt.io.text import fields, keyed_like, read_table, read_transcripts
from kaldiadapt.model.system import System

DATA_FILES = ("feats.scp", "cmvn.scp", "utt2spk", "spk2utt", "text", "segments", "wav.scp", "frame_shift")
SKIPPED = "skipped.txt"
UNPAIRED = "of its name"  # ends the reason of a sound without text, or of text without sound
_FIX = "Run utils/fix_data_dir.sh, or add the entry"


def read_utt2spk(folder: Path) -> dict[str, str]:
    if (folder / "utt2spk").exists() or not (folder / "spk2utt").exists():
        return read_table(folder / "utt2spk", columns=1)
    pairs = sorted((utt, speaker) for speaker, utts in read_table(folder / "spk2utt").items() for utt in fields(utts))
    if len(dict(pairs)) != len(pairs):
        raise bad_input(folder / "spk2utt", "an utterance is listed twice", "Remove one")
    return dict(pairs)


def group_by_value(table: dict[str, str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for key, value in sorted(table.items()):
        groups.setdefault(value, []).append(key)
    return dict(sorted(groups.items()))


class DataDir:
    """Utterances are those of utt2spk, in sorted order. spk2utt and cmvn.scp are derived where missing.

    It knows nothing of transcripts, so that unsupervised work cannot reach them.
    """

    def __init__(
        self, folder: Path, allow_pipes: bool = True, origin: Path | None = None, speakers: Path | None = None
    ) -> None:
        """`origin` is what the user gave, if this folder was made from it. `speakers` has other speaker tables."""
        self.origin = origin
        if not (folder / "feats.scp").is_file():
            fault = "expected a data dir with a feats.scp or a wav.scp, or sound files, and found none"
            raise bad_input(folder, fault, "Check the path and the order of the arguments")
        self.folder = folder
        self.feats = MatrixTable(folder / "feats.scp", allow_pipes)
        self.speaker_of, cmvn = read_utt2spk(speakers or folder), (speakers or folder) / "cmvn.scp"
        if not self.feats.locations:
            raise bad_input(folder / "feats.scp", "has no utterances", "Compute the features first")
        self.strays = {
            utt: f"{folder / 'utt2spk'} has no speaker for '{utt}'. {_FIX}."
            for utt in self.feats.locations
            if utt not in self.speaker_of
        }
        self.utterances_of = group_by_value(self.speaker_of)
        self._stored_cmvn = MatrixTable(cmvn, allow_pipes) if cmvn.exists() else None
        self._cmvn: dict[str, Array] = {}

    @property
    def locations(self) -> list[Location]:
        tables = [self.feats] if self._stored_cmvn is None else [self.feats, self._stored_cmvn]
        return [location for table in tables for location in table.locations.values()]

    @cached_property
    def _lost(self) -> dict[str, str]:
        """Why make-data has no features for some."""
        return read_table(self.folder / SKIPPED) if (self.folder / SKIPPED).exists() else {}

    def stored(self, utt: str, dim: int | None = None) -> Array:
        """The features as they lie in the archive."""
        if utt not in self.feats:
            raise UnusableUtteranceError(self._lost.get(utt, "it has no entry in feats.scp"))
        feats = self.feats[utt]
        if not feats.size:
            raise UnusableUtteranceError("it has no frames")
        if dim is not None and feats.shape[1] != dim:
            fault = f"expected features of dimension {dim}, found {feats.shape[1]}"
            raise bad_item(f"{self.feats.scp}, key '{utt}'", fault, "Compute them as the model's training data was")
        return feats

    def cmvn(self, speaker: str, dim: int) -> Array:
        if speaker not in self._cmvn:
            self._cmvn[speaker] = self._read_cmvn(speaker, dim)
        return self._cmvn[speaker]

    def _read_cmvn(self, speaker: str, dim: int) -> Array:
        if self._stored_cmvn is None:
            stats = np.zeros((2, dim + 1))
            for utt in self.utterances_of[speaker]:
                try:
                    stats += cmvn_stats(self.stored(utt, dim))
                except UnusableUtteranceError:
                    continue  # reported when the utterance itself is asked for
            return stats
        where, cure = f"{self._stored_cmvn.scp}, key '{speaker}'", "Delete cmvn.scp, or run steps/compute_cmvn_stats.sh"
        if speaker not in self._stored_cmvn:
            raise bad_item(where, "this speaker has no entry", cure)
        stats = self._stored_cmvn[speaker].astype(np.float64)
        if stats.shape != (2, dim + 1) or stats[0, -1] <= 0:
            raise bad_item(where, f"expected 2 x {dim + 1} statistics with a count, found shape {stats.shape}", cure)
        return stats

    def features(self, utt: str, system: System, most_frames: int | None = None) -> Array:
        """The model's input, before any speaker transform."""
        dim = system.pipeline.stored_dim(system.gmm.dim)
        feats = self.stored(utt, dim)[:most_frames]
        stats = self.cmvn(self.speaker_of[utt], dim) if system.pipeline.norm_means else np.zeros(0)
        return system.pipeline(feats, stats)


def read_data_text(folder: Path) -> dict[str, list[str]]:
    """An id that differs from that of utt2spk only in its Unicode form takes that form."""
    if not (folder / "text").exists():
        fault = "is missing, and this command needs transcripts"
        raise bad_input(folder / "text", fault, "Add it, or adapt without any by `decode --adapt auto`")
    return keyed_like(read_transcripts(folder / "text"), read_utt2spk(folder))
