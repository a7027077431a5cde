"""How far one speaker has come under `auto`, and the labels of the latest pass, in memory that does not grow."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.selection import Selection
from kaldiadapt.methods.auto.statistics import Cohort, Fold, SparseMoments, SpeakerStats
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
class CohortPart:
    """What a group of speakers has added to the cohort. Each of them is adapted to the cohort without it."""

    stats: Cohort
    entries: dict[str, Array]  # the transform through which each entered


@dataclass(frozen=True, eq=False)
class Decision:
    key: str
    folds: list[list[str]]  # the utterances of each fold that had usable speech
    frames: int
    node: str | None  # the speaker's, in the profile tree
    selection: Selection
    part: Stored[CohortPart] | None  # of the speaker's group


@dataclass(frozen=True, eq=False)
class Progress:
    key: str
    files: tuple[Stored[PassLabels], ...] = ()  # of the latest pass
    places: dict[str, tuple[int, int]] = field(default_factory=dict)  # of each usable utterance: its fold and file
    scores: dict[str, float] = field(default_factory=dict)  # of each in that pass
    words: dict[str, list[int]] = field(default_factory=dict)  # of each that was searched
    decision: Stored[Decision] | None = None  # whose models made that pass
    frames: int = 0
    drift: float = np.inf  # what the score has gained since the last search of the whole graph
    gain: float = np.inf  # and in the latest pass alone
    has_converged: bool = False

    def with_more(self, file: Stored[PassLabels], part: PassLabels) -> "Progress":
        labels, words = part.labels, self.words | {utt: one.path.words.tolist() for utt, one in part.outcomes.items()}
        places = self.places | {utt: (one.fold, len(self.files)) for utt, one in labels.items()}
        scores = self.scores | {utt: one.score for utt, one in labels.items()}
        frames = self.frames + sum(one.states.num_frames for one in labels.values())
        return replace(self, files=(*self.files, file), places=places, scores=scores, words=words, frames=frames)

    def gain_over(self, before: "Progress") -> float:
        """In log-likelihood, on the utterances that both passes could use."""
        return sum(score - before.scores[utt] for utt, score in self.scores.items() if utt in before.scores)

    def _phones(self, phone_of_id: Array) -> dict[str, Array]:
        return {utt: phone_of_id[one.states.ids] for file in self.files for utt, one in file.load().labels.items()}

    def frames_moved(self, before: "Progress", phone_of_id: Array) -> int:
        """How many have another phone than in that pass, or had none."""
        earlier = before._phones(phone_of_id)
        return sum(int((phones != earlier.get(utt, -1)).sum()) for utt, phones in self._phones(phone_of_id).items())

    @property
    def fit(self) -> float:
        """The latest pass's log-likelihood per frame."""
        return sum(self.scores.values()) / self.frames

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

    def unsampled(self, inputs: Inputs, utts: list[str]) -> Iterator[Fold]:
        """The speech of one fold that `sample` leaves out, in pieces."""
        rest = [utt for index, utt in enumerate(utts) if index % self._stride]
        return self._read(inputs, chunks(rest, -(-4 * len(utts) // self._stride)))

    def completed(self, inputs: Inputs, sampled: SpeakerStats, transforms: FeatureTransforms) -> SpeakerStats:
        """The statistics of `sample`, with those of the speech that it left out."""
        if self._stride == 1:
            return sampled
        folds, num_gauss = [], inputs.system.gmm.num_gauss
        for moments, utts in zip(sampled.folds, self.folds, strict=True):
            for part in self.unsampled(inputs, utts):
                moments += SparseMoments.of(part, transforms, num_gauss)
            folds.append(moments)
        return replace(sampled, folds=folds)
