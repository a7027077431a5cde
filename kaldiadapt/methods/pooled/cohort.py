"""One model for a whole group of speakers. On a SAT system, a matching pair of models."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.fmllr.single import collect_global, map_transform
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.pooled.learner import PooledLearner, PooledStats
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.statistics import Statistics, first_order, transition_counts
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import squared_up
from kaldiadapt.settings import Settings

_TRANSFORM_ROUNDS = 2


@dataclass(eq=False)
class CohortStats(Statistics):
    transitions: Array  # [ids + 1]
    raw: Array  # [gauss, dim + 1]: sums of the features as they are
    normalised: Array | None = None  # and, on a SAT system, after each speaker's transform


class CohortLearner(Learner[CohortStats]):
    """Each call of `collect` must hold the speech of one speaker, who gets a transform of their own under SAT."""

    kind = "system"
    group_frames = 50_000

    @classmethod
    def tree_sizes(cls, settings: Settings) -> list[int]:
        return PooledLearner.tree_sizes(settings)

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        hierarchy = replace(settings.hierarchy, widening=settings.pooled.corpus_widening)
        super().__init__(system, replace(settings, hierarchy=hierarchy), prior)
        self.iterations = settings.pooled.corpus_iterations
        self._raw_view = replace(system, gmm=system.unadapted.gmm, unadapted_gmm=None)
        self._normalised_view = replace(system, unadapted_gmm=None)
        sums = np.zeros((system.gmm.num_gauss, system.gmm.dim + 1))
        self.stats = CohortStats(np.zeros(system.transitions.num_ids + 1), sums, sums.copy() if system.is_sat else None)

    def _named_arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self.stats).items() if values is not None}

    def accumulate(self, feats: Array, gaussians: Posteriors, states: Posteriors) -> CohortStats:
        system, settings = self.estimate().system or self.system, self.settings.fmllr
        transitions = transition_counts(states, system.transitions.num_ids)
        if not system.is_sat:
            return CohortStats(transitions, first_order(feats, gaussians, system.gmm.num_gauss))
        for _ in range(_TRANSFORM_ROUNDS):
            data = collect_global(system, feats, gaussians, settings.silence_weight)[0]
            transform = map_transform(system, data, settings)
            gaussians, _ = system.with_transform(transform).gaussian_posteriors(feats, states)
        sums = first_order(feats, gaussians, system.gmm.num_gauss)
        return CohortStats(transitions, sums, sums @ squared_up(transform).T)

    def _pooled(self, view: System, sums: Array) -> Estimate:
        learner = PooledLearner(view, self.settings, self.prior)
        learner.add(PooledStats(sums, self.stats.transitions), self.frames)
        return learner.estimate()

    def _solve(self) -> Estimate:
        raw = self._pooled(self._raw_view, self.stats.raw)
        adapted = replace(self.system, transitions=raw.model.transitions, gmm=raw.model.gmm)
        if self.stats.normalised is not None:
            main = self._pooled(self._normalised_view, self.stats.normalised).model
            adapted = replace(adapted, gmm=main.gmm, unadapted_gmm=raw.model.gmm)
        return replace(raw, system=adapted)
