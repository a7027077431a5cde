"""What the methods that learn from aligned speech have in common: collect, add, estimate."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Literal, Self

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import S
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import Start, System
from kaldiadapt.settings import Settings

Kind = Literal["transform", "regtree", "models", "models+regtree", "system"]  # what stock Kaldi gets


@dataclass(frozen=True, eq=False)
class Estimate:
    model: AcousticModel
    report: Report
    structure: object = None  # the method's discrete choices; realignment stops when they repeat
    system: System | None = None  # where the result is a whole exp dir


class Learner(ABC, Generic[S]):
    """One speaker's statistics, of a fixed size.

    Batch use adds all the statistics and estimates once. Online use calls `observe`, which closes a block of
    speech now and then. Only then does `working`, the model that aligns new speech, change.

    A subclass adapts `system` and need not know of earlier stages: it is given the features after their transforms,
    and those are put in front of whatever it estimates.
    """

    kind: Kind
    stats: S
    memory: object = None  # a record of what online use keeps beside the statistics
    group_frames = 0  # batch use may join utterances up to this length before it collects
    forgets = False  # if so, statistics must be added in the order of the speech
    iterations = 1  # of alignment and estimation in batch use
    block_seconds = 0.0
    posterior_floor = 1e-3  # a Gaussian with less of the best one's likelihood gets no share of a frame

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        self.system, self.settings, self.prior = system, settings, prior
        self.start_model = system.unadapted
        self._frames = np.zeros(2)  # settled, pending
        self._estimate: Estimate | None = None
        self._own_model = system.unadapted  # that estimate, without the start's transforms
        self._working: AcousticModel | None = None

    @classmethod
    def starting_at(cls, start: Start, settings: Settings, prior: SpeakerPrior | None = None) -> Self:
        learner = cls(start.system, settings, prior)
        learner.start_model = start.model
        return learner

    @classmethod
    def tree_sizes(cls, settings: Settings) -> list[int]:
        """Of the regression trees that it uses. They are stored, since statistics belong to their leaves."""
        return []

    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> S:
        """The statistics of `feats` [frames, dim], whose `states` are transition-ids. Changes nothing.

        `model` shares each frame among the Gaussians of its pdf. The features have had no speaker transform.
        """
        gaussians, _ = model.gaussian_posteriors(feats, states, self.posterior_floor)
        return self.accumulate(*self.start_model.transforms.applied(feats, gaussians), states)

    @abstractmethod
    def accumulate(self, feats: Array, gaussians: Posteriors, states: Posteriors) -> S:
        """As `collect`, from features that the start's transforms have been applied to, and Gaussian posteriors."""

    @abstractmethod
    def _solve(self) -> Estimate: ...

    @abstractmethod
    def _named_arrays(self) -> dict[str, Array]:
        """The arrays of `stats` and `memory` themselves, under their names in a stored state."""

    def _settle(self, model: AcousticModel) -> None:
        """Record in `memory` what `_settled_model` needs to give `model` again."""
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
            self._working = self._settled_model().after(self.start_model) if self.has_settled else self.estimate().model
        return self._working

    def add(self, stats: S, frames: int) -> None:
        self.stats.add(stats)
        self._frames[1] += frames
        self._estimate = None

    def estimate(self) -> Estimate:
        """From everything added so far."""
        if self._estimate is None:
            own = self._solve() if self.frames else Estimate(self.system.unadapted, Report())
            self._own_model = own.model
            self._estimate = replace(own, model=own.model.after(self.start_model))
        return self._estimate

    def observe(self, feats: Array, label: Callable[[AcousticModel], Posteriors], *, has_transcript: bool) -> None:
        """One step of online adaptation: have `label` find the utterance's states with a model, and learn from them.

        Recognition is worth the newest estimate, while alignment does as well with that of the last block.
        Blocks start short and double, so that the first seconds help at once.
        """
        model = self.working if has_transcript else self.estimate().model
        self.add(self.collect(model, feats, label(model)), len(feats))
        settled, pending = self._frames
        if pending >= min(settled, 100 * self.block_seconds):
            model = self.estimate().model
            self._settle(self._own_model)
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
