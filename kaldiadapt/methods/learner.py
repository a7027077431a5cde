"""What the methods that learn from aligned speech have in common: collect, add, estimate."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, Literal, Self

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import S
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.settings import Settings

Kind = Literal["transform", "regtree", "models", "system"]  # what stock Kaldi gets


@dataclass(frozen=True, eq=False)
class Estimate:
    model: AcousticModel
    report: Report
    structure: object = None  # the method's discrete choices; realignment stops when they repeat
    system: System | None = None  # where the result is a whole exp dir


class Learner(ABC, Generic[S]):
    """One speaker's statistics, of a fixed size.

    Batch use adds all the statistics and estimates once. Online use calls `observe`, which settles a block of
    speech now and then. Only then does `working`, the model that aligns new speech, change.
    """

    kind: Kind
    stats: S
    memory: object = None  # a record of what online use keeps beside the statistics
    group_frames = 0  # batch use may join utterances up to this length before it collects
    forgets = False  # if so, statistics must be added in the order of the speech
    iterations = 1  # of alignment and estimation in batch use
    block_seconds = 0.0

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        self.system, self.settings, self.prior = system, settings, prior
        self._frames = np.zeros(2)  # settled, pending
        self._estimate: Estimate | None = None
        self._working: AcousticModel | None = None

    @classmethod
    def tree_sizes(cls, settings: Settings) -> list[int]:
        """Of the regression trees that it uses. They are stored, since statistics belong to their leaves."""
        return []

    @abstractmethod
    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> S:
        """Statistics of untransformed features, shared among Gaussians by `model`. Changes nothing."""

    @abstractmethod
    def _solve(self) -> Estimate: ...

    @abstractmethod
    def _named_arrays(self) -> dict[str, Array]:
        """The arrays of `stats` and `memory` themselves, under their names in a stored state."""

    def _settle(self) -> None:
        """Record in `memory` what `_settled_model` needs."""
        raise TypeError(f"{type(self).__name__} is for batch use only")

    def _settled_model(self) -> AcousticModel:
        raise TypeError(f"{type(self).__name__} is for batch use only")

    @property
    def frames(self) -> int:
        return int(self._frames.sum())

    @property
    def has_settled(self) -> bool:
        return bool(self._frames[0])

    @property
    def working(self) -> AcousticModel:
        if self._working is None:
            self._working = self._settled_model() if self.has_settled else self.system.unadapted
        return self._working

    def add(self, stats: S, frames: int) -> None:
        self.stats.add(stats)
        self._frames[1] += frames
        self._estimate = None

    def estimate(self) -> Estimate:
        """From everything added so far."""
        if self._estimate is None:
            self._estimate = self._solve() if self.frames else Estimate(self.system.unadapted, Report())
        return self._estimate

    def observe(self, feats: Array, states: Posteriors, model: AcousticModel | None = None) -> None:
        """Add one utterance. Blocks start short and double, so that the first seconds help at once."""
        self.add(self.collect(model or self.working, feats, states), len(feats))
        settled, pending = self._frames
        if pending >= min(settled, 100 * self.block_seconds):
            model = self.estimate().model
            self._settle()
            self._frames, self._working = np.array([settled + pending, 0]), model

    def fork(self) -> Self:
        other = copy.copy(self)
        other.stats, other.memory, other._frames = copy.deepcopy((self.stats, self.memory, self._frames))
        return other

    def saved(self) -> dict[str, Array]:
        return {"frames": self._frames} | self._named_arrays()

    def restore(self, stored: dict[str, Array]) -> None:
        """Raises ValueError if `stored` is not what `saved` gave for a learner like this."""
        own = self.saved()
        if set(stored) != set(own) or any(stored[name].shape != own[name].shape for name in own):
            raise ValueError("its arrays do not fit this model and these settings")
        if not all(np.isfinite(values).all() for values in stored.values()):
            raise ValueError("it holds NaN or infinity")
        for name, values in own.items():
            values[...] = stored[name]
        self._estimate = self._working = None
