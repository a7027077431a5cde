"""What the methods that learn from aligned speech have in common: collect, add, estimate."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.statistics import Stats, add_into, packed, unpacked
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System

UNCHANGED = {"changed": False, "gain_per_frame": 0.0, "choice": "unchanged"}


@dataclass(frozen=True, eq=False)
class Estimate:
    model: AcousticModel
    report: dict[str, Any]  # plain data: what was chosen, and its gain per frame
    structure: object = None  # the method's discrete choices; realignment stops when they repeat


class Learner(ABC):
    """One speaker's statistics, of a fixed size.

    Batch use adds all the statistics and estimates once. Online use calls `observe`, which settles a block of
    speech now and then. Only then does `working`, the model that aligns new speech, change.
    """

    group_frames = 0  # batch use may join utterances up to this length before it collects

    def __init__(self, system: System, block_frames: float) -> None:
        self.system, self._block_frames = system, block_frames
        self.state: Stats = {"frames": np.zeros(2)}  # settled, pending
        self._estimate: Estimate | None = None
        self._working: AcousticModel | None = None

    @abstractmethod
    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> Stats:
        """Statistics of untransformed features, shared among Gaussians by `model`. Changes nothing."""

    @abstractmethod
    def _solve(self) -> Estimate: ...

    def _settle(self) -> None:
        """Record in `state` what `_settled_model` needs."""
        raise TypeError(f"{type(self).__name__} is for batch use only")

    def _settled_model(self) -> AcousticModel:
        raise TypeError(f"{type(self).__name__} is for batch use only")

    @property
    def frames(self) -> int:
        return int(self.state["frames"].sum())

    @property
    def working(self) -> AcousticModel:
        if self._working is None:
            self._working = self._settled_model() if self.state["frames"][0] else self.system.unadapted
        return self._working

    def add(self, stats: Stats, frames: int) -> None:
        add_into(self.state, stats)
        self.state["frames"][1] += frames
        self._estimate = None

    def estimate(self) -> Estimate:
        """From everything added so far."""
        if self._estimate is None:
            self._estimate = self._solve() if self.frames else Estimate(self.system.unadapted, UNCHANGED)
        return self._estimate

    def observe(self, feats: Array, states: Posteriors, model: AcousticModel | None = None) -> None:
        """Add one utterance. Blocks start short and double, so that the first seconds help at once."""
        self.add(self.collect(model or self.working, feats, states), len(feats))
        settled, pending = self.state["frames"]
        if pending >= min(settled, self._block_frames):
            model = self.estimate().model
            self._settle()
            self.state["frames"], self._working = np.array([settled + pending, 0]), model

    def fork(self) -> Self:
        other = copy.copy(self)
        other.state = {name: values.copy() for name, values in self.state.items()}
        return other

    def saved(self) -> Stats:
        return packed(self.state)

    def restore(self, stored: Stats) -> None:
        """Raises ValueError if `stored` is not a state of this learner."""
        rows = {name: len(values) for name, values in self.state.items()}
        shapes = {name: (len(stored[name + ".rows"]), *stored[name].shape[1:]) for name in rows if name in stored}
        if len(stored) != 2 * len(rows) or any(shapes.get(name) != self.state[name].shape for name in rows):
            raise ValueError("its arrays do not fit this model and these settings")
        state = unpacked(stored)
        if not all(np.isfinite(values).all() for values in state.values()):
            raise ValueError("it holds NaN or infinity")
        self.state, self._estimate, self._working = state, None, None
