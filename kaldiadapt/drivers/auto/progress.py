"""How far one speaker has come under `auto`, and the speech of the latest pass, in memory that does not grow."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.drivers.auto.choosing import Decision
from kaldiadapt.drivers.auto.labelling import Heard
from kaldiadapt.methods.auto.statistics import Fold, SparseMoments, SpeakerStats
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.steps import Stored, chunks

_SAMPLE_FRAMES = 40_000  # more would change neither a transform nor a choice


@dataclass(frozen=True, eq=False)
class Speaker:
    key: str
    heard: tuple[Stored[Heard], ...] = ()  # the latest pass
    places: dict[str, tuple[int, int]] = field(default_factory=dict)  # of each usable utterance: its fold and file
    choice: Stored[Decision] | None = None  # behind that pass
    score: float = -np.inf  # of that pass
    frames: int = 0
    drift: float = np.inf  # what the score has gained since the last search of the whole graph
    is_settled: bool = False

    def with_more(self, file: Stored[Heard], heard: Heard) -> "Speaker":
        places = self.places | {utt: (one.fold, len(self.heard)) for utt, one in heard.labels.items()}
        frames = self.frames + sum(one.states.num_frames for one in heard.labels.values())
        return replace(self, heard=(*self.heard, file), places=places, score=self.score + heard.score, frames=frames)

    @property
    def folds(self) -> list[list[str]]:
        return [list(utts) for _, utts in itertools.groupby(self.places, lambda utt: self.places[utt][0])]

    def files_of(self, utts: list[str]) -> tuple[Stored[Heard], ...]:
        return tuple(dict.fromkeys(self.heard[self.places[utt][1]] for utt in utts if utt in self.places))

    @property
    def _stride(self) -> int:
        return -(-self.frames // _SAMPLE_FRAMES)

    def _read(self, inputs: Inputs, parts: list[list[str]]) -> Iterator[Fold]:
        load = functools.lru_cache(1)(Stored.load)
        for utts in parts:
            labels = ((utt, load(self.heard[self.places[utt][1]]).labels[utt]) for utt in utts)
            own = [Fold(inputs.data.features(utt, inputs.system), one.states, one.gaussians) for utt, one in labels]
            yield Fold.joined(own)

    def sample(self, inputs: Inputs) -> list[Fold]:
        """Of each fold, all its speech or some."""
        return list(self._read(inputs, [utts[:: self._stride] for utts in self.folds]))

    def completed(self, inputs: Inputs, sampled: SpeakerStats, transform: Array | None) -> SpeakerStats:
        """The statistics of `sample`, with those of the speech that it left out."""
        folds, num_gauss = [], inputs.system.gmm.num_gauss
        for seen, utts in zip(sampled.folds, self.folds, strict=True):
            rest = [utt for index, utt in enumerate(utts) if index % self._stride]
            for part in self._read(inputs, chunks(rest, -(-4 * len(utts) // self._stride))):
                seen += SparseMoments.of(part, transform, num_gauss)
            folds.append(seen)
        return replace(sampled, folds=folds)
