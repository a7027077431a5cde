"""One speaker's models under `auto`: a basis, perhaps refined by the speaker's statistics from all folds but one."""

import functools
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.bases import COHORT, PROFILE, PROFILE_COHORT, TRANSFORM, UNADAPTED_BASIS, Basis
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.estimation import ClassStats
from kaldiadapt.methods.fmllr.single import map_transform, whole_model
from kaldiadapt.methods.pooled.hierarchy import Hierarchy, adapted_weights
from kaldiadapt.methods.statistics import Statistics, first_order, summed
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import squared_up
from kaldiadapt.settings import Settings

_EMPTY = 1e-3  # a count below this is what rounding left of a subtraction


@dataclass(frozen=True, eq=False)
class Fold:
    feats: Array
    states: Posteriors
    gaussians: Posteriors

    def cut(self, count: int) -> list["Fold"]:
        bounds = np.arange(count + 1) * len(self.feats) // count
        return [
            Fold(self.feats[start:end], self.states.between(start, end), self.gaussians.between(start, end))
            for start, end in pairwise(bounds.tolist())
        ]


@dataclass(eq=False)
class Cohort(Statistics):
    """What some speakers have said, each behind the transform through which they entered."""

    sums: Array  # [gauss, dim + 1]
    frames: Array  # [1]
    entry: Array  # [dim, dim + 1]: the sum of those transforms, each times its speaker's frames


@dataclass(frozen=True, eq=False)
class SpeakerStats:
    sums: list[Array]  # for each fold, [gauss, dim + 1] of untransformed features
    entry: Array  # the transform through which they enter the cohort

    def without(self, fold: int | None, transform: Array | None) -> Array:
        parts = (sums for index, sums in enumerate(self.sums) if index != fold)
        total = functools.reduce(np.add, parts, np.zeros_like(self.sums[0]))
        return total if transform is None else total @ squared_up(transform).T.astype(np.float32)

    def contribution(self) -> Cohort:
        sums = self.without(None, self.entry)
        frames = sums[:, -1].sum(keepdims=True)
        return Cohort(sums, frames, frames * self.entry)


class SpeakerModels:
    """`profile` is the speaker's node of the profile tree. Before the first pass there is no `own`."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        own: SpeakerStats | None = None,
        cohort: Cohort | None = None,
        profile: GmmSet | None = None,
    ) -> None:
        self._system, self._settings, self._cohort, self._own, self._profile = system, settings, cohort, own, profile
        self.gmm = functools.cache(self._gmm)
        self._hierarchy = functools.cache(self._hierarchy_over)

    def _hierarchy_over(self, basis: Basis) -> Hierarchy:
        """A profile's variances already hold the spread between speakers, and are not widened again."""
        settings = replace(self._settings.hierarchy, widening=0) if basis.is_warped else self._settings.hierarchy
        return Hierarchy(self._system, self.gmm(basis), settings)

    @functools.cached_property
    def _others(self) -> Cohort | None:
        """The cohort less this speaker, whose errors would otherwise be learned back."""
        if self._cohort is None or self._own is None:
            return None
        everyone, mine = self._cohort, self._own.contribution()
        others = Cohort(everyone.sums - mine.sums, everyone.frames - mine.frames, everyone.entry - mine.entry)
        others.sums[others.sums[:, -1] < _EMPTY] = 0
        return others if others.frames[0] >= 1 else None

    @property
    def bases(self) -> list[Basis]:
        """Those that can be built."""
        bases = [UNADAPTED_BASIS, TRANSFORM]
        if self._others is not None:
            bases.append(COHORT)
        if self._profile is not None:
            bases.append(PROFILE)
            # A SAT system's tree is built over final.alimdl, which the cohort's transformed statistics do not fit.
            if self._others is not None and not self._system.is_sat:
                bases.append(PROFILE_COHORT)
        return bases

    def _gmm(self, basis: Basis) -> GmmSet:
        if basis not in self.bases:
            raise ValueError(f"it lacks what the basis '{basis.name}' needs")
        if basis.has_cohort and self._others is not None:
            start = self._hierarchy(PROFILE if basis.is_warped else TRANSFORM)
            sums = self._others.sums.astype(np.float32)
            weights = adapted_weights(start.gmm, sums[:, -1], self._settings.pooled.weight_frames)
            return start.gmm.with_means(start.means(sums), weights)
        if basis.is_warped and self._profile is not None:
            return self._profile
        return self._system.gmm if basis.is_transformed else self._system.unadapted.gmm

    def transforms(self, basis: Basis, folds: list[Fold], held_out: list[int | None]) -> list[Array | None]:
        """A transform into the basis for each fold that is held out, where None holds out nothing."""
        if not basis.is_transformed:
            return [None] * len(held_out)
        system, auto, centre = self._system, self._settings.auto, None
        if basis.has_cohort and self._others is not None:
            centre = self._others.entry / self._others.frames
        weights, stats = system.silence_weighted(auto.silence_weight), []
        for fold in folds:
            gaussians = fold.gaussians.scaled(weights[fold.gaussians.ids])
            stats.append(estimation.collect(self.gmm(basis), whole_model(system), fold.feats, gaussians))
        frames = auto.sat_transform_frames if system.is_sat else auto.transform_frames
        settings = replace(self._settings.fmllr, prior_frames=frames, silence_weight=auto.silence_weight)
        nothing = ClassStats.empty(1, system.gmm.dim)
        rests = (summed([nothing, *(part for i, part in enumerate(stats) if i != fold)]) for fold in held_out)
        return [map_transform(system, rest[0], settings, centre).astype(np.float32) for rest in rests]

    def statistics(self, folds: list[Fold]) -> SpeakerStats:
        """Of a new pass."""
        (entry,) = self.transforms(TRANSFORM if self._others is None else COHORT, folds, [None])
        assert entry is not None
        count = self._system.gmm.num_gauss
        return SpeakerStats([first_order(fold.feats, fold.gaussians, count) for fold in folds], entry)

    def model(self, basis: Basis, transform: Array | None, *, refined: bool, fold: int | None = None) -> AcousticModel:
        gmm = self.gmm(basis)
        if refined and self._own is not None and (sums := self._own.without(fold, transform))[:, -1].any():
            gmm = self._hierarchy(basis).adapted(sums, self._settings.pooled.weight_frames)
        return AcousticModel(self._system.transitions, gmm, transform)
