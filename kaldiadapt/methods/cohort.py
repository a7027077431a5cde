"""One model for a whole group of speakers. On a SAT system, a matching pair of models."""

from dataclasses import replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.fmllr import FmllrStats
from kaldiadapt.methods.global_fmllr import collect_global, map_transform
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.pooled import PooledLearner
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.statistics import Stats, first_order, transition_counts
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import squared_up
from kaldiadapt.settings import Settings

_TRANSFORM_ROUNDS = 2


class CohortLearner(Learner):
    """Each call of `collect` must hold the speech of one speaker, who gets a transform of their own under SAT."""

    group_frames = 50_000

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None) -> None:
        super().__init__(system, 0)
        hierarchy = replace(settings.hierarchy, widening=settings.pooled.corpus_widening)
        self._settings, self._prior = replace(settings, hierarchy=hierarchy), prior
        gmms = {"raw": system.unadapted.gmm} | ({"normalised": system.gmm} if system.is_sat else {})
        self._views = {name: replace(system, gmm=gmm, unadapted_gmm=None) for name, gmm in gmms.items()}
        self.state |= {name: np.zeros((system.gmm.num_gauss, system.gmm.dim + 1)) for name in gmms}
        self.state["transitions"] = np.zeros(system.transitions.num_ids + 1)
        self._adapted = system

    @property
    def adapted(self) -> System:
        self.estimate()
        return self._adapted

    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> Stats:
        system, settings = self.adapted, self._settings.fmllr
        gaussians, _ = model.gaussian_posteriors(feats, states)
        stats = {"transitions": transition_counts(states, system.transitions.num_ids)}
        if not system.is_sat:
            return stats | {"raw": first_order(feats, gaussians, system.gmm.num_gauss)}
        for _ in range(_TRANSFORM_ROUNDS):
            data = FmllrStats.at(collect_global(system, feats, gaussians, settings.silence_weight), 0)
            transform = map_transform(system, data, settings)
            gaussians, _ = system.behind(transform).gaussian_posteriors(feats, states)
        sums = first_order(feats, gaussians, system.gmm.num_gauss)
        return stats | {"raw": sums, "normalised": sums @ squared_up(transform).T}

    def _solve(self) -> Estimate:
        estimates = {}
        for name, view in self._views.items():
            learner = PooledLearner(view, self._settings, self._prior)
            learner.add({"sums": self.state[name], "transitions": self.state["transitions"]}, self.frames)
            estimates[name] = learner.estimate()
        raw, main = estimates["raw"], estimates.get("normalised", estimates["raw"])
        unadapted = raw.model.gmm if self.system.is_sat else None
        model = main.model
        self._adapted = replace(self.system, transitions=model.transitions, gmm=model.gmm, unadapted_gmm=unadapted)
        return raw
