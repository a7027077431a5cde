"""How far one speaker has come under `auto`, and the labels of the latest pass, in memory that does not grow."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.selection import Selection
from kaldiadapt.methods.auto.statistics import Fold, SparseMoments, SpeakerStats
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transforms import FeatureTransforms
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.labelling import SearchResults
from kaldiadapt.runtime.steps import Stored, chunks

_SAMPLE_FRAMES = 40_000  # more would change neither a transform nor a choice


@dataclass(frozen=True, eq=False)
class UtteranceLabels:
    fold: int
    states: Posteriors
    gaussians: Posteriors
    arcs: Array | None  # that the last search of the whole graph kept
    score: float  # of the best path


@dataclass(frozen=True, eq=False)
class PassLabels(SearchResults):
    labels: dict[str, UtteranceLabels]


@dataclass(frozen=True, eq=False)
class Decision:
    key: str
    folds: list[list[str]]  # the utterances of each fold that had usable speech
    frames: int
    node: str | None  # the speaker's, in the profile tree
    selection: Selection


@dataclass(frozen=True, eq=False)
class Progress:
    key: str
    files: tuple[Stored[PassLabels], ...] = ()  # of the latest pass
    places: dict[str, tuple[int, int]] = field(default_factory=dict)  # of each usable utterance: its fold and file
    scores: dict[str, float] = field(default_factory=dict)  # of each in that pass
    decision: Stored[Decision] | None = None  # whose models made that pass
    frames: int = 0
    drift: float = np.inf  # what the score has gained since the last search of the whole graph
    has_converged: bool = False

    def with_more(self, file: Stored[PassLabels], labels: dict[str, UtteranceLabels]) -> "Progress":
        places = self.places | {utt: (one.fold, len(self.files)) for utt, one in labels.items()}
        scores = self.scores | {utt: one.score for utt, one in labels.items()}
        frames = self.frames + sum(one.states.num_frames for one in labels.values())
        return replace(self, files=(*self.files, file), places=places, scores=scores, frames=frames)

    def gain_over(self, before: "Progress") -> float:
        """In log-likelihood, on the utterances that both passes could use."""
        return sum(score - before.scores[utt] for utt, score in self.scores.items() if utt in before.scores)

    @property
    def folds(self) -> list[list[str]]:
        return [list(utts) for _, utts in itertools.groupby(self.places, lambda utt: self.places[utt][0])]

    def files_of(self, utts: list[str]) -> tuple[Stored[PassLabels], ...]:
        return tuple(dict.fromkeys(self.files[self.places[utt][1]] for utt in utts if utt in self.places))

    @property
    def _stride(self) -> int:
        return -(-self.frames // _SAMPLE_FRAMES)

    def _read(self, inputs: Inputs, parts: list[list[str]]) -> Iterator[Fold]:
        load = functools.lru_cache(1)(Stored.load)
        for utts in parts:
            labels = ((utt, load(self.files[self.places[utt][1]]).labels[utt]) for utt in utts)
            own = [Fold(inputs.data.features(utt, inputs.system), one.states, one.gaussians) for utt, one in labels]
            yield Fold.joined(own)

    def sample(self, inputs: Inputs) -> list[Fold]:
        """Of each fold, all its speech or some."""
        return list(self._read(inputs, [utts[:: self._stride] for utts in self.folds]))

    def completed(self, inputs: Inputs, sampled: SpeakerStats, transforms: FeatureTransforms) -> SpeakerStats:
        """The statistics of `sample`, with those of the speech that it left out."""
        folds, num_gauss = [], inputs.system.gmm.num_gauss
        for moments, utts in zip(sampled.folds, self.folds, strict=True):
            rest = [utt for index, utt in enumerate(utts) if index % self._stride]
            for part in self._read(inputs, chunks(rest, -(-4 * len(utts) // self._stride))):
                moments += SparseMoments.of(part, transforms, num_gauss)
            folds.append(moments)
        return replace(sampled, folds=folds)
