"""Pooled priors (Huo and Ma): streams of belief about the means, fused after every block of speech."""

import functools

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.methods import fmllr
from kaldiadapt.methods.global_fmllr import block_size, collect_global, map_transform
from kaldiadapt.methods.hierarchy import Hierarchy, adapted_weights, gain_per_frame, observed_offsets
from kaldiadapt.methods.learner import UNCHANGED, Estimate, Learner
from kaldiadapt.methods.mllr import TreeMllr
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.statistics import Stats, first_order, transition_counts
from kaldiadapt.methods.streams import Normal, forget, pool, quasi_bayes, sigmoid_weight
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import squared_up
from kaldiadapt.settings import Settings

_EVOLVING = ("qb", "correlated")  # the others are functions of the total statistics


@functools.lru_cache(maxsize=2)
def _hierarchy(system: System, settings: Settings, prior: SpeakerPrior | None) -> Hierarchy:
    stiffness = None if prior is None else 1 / (1 / prior.frames).mean(axis=1)
    return Hierarchy(system, system.gmm, settings.hierarchy, stiffness)


@functools.lru_cache(maxsize=2)
def _tree_mllr(system: System, form: str, leaves: int) -> TreeMllr:
    return TreeMllr(system.gmm, system.regtree(leaves), system.mass, block_size(form, system) or system.gmm.dim)


class PooledLearner(Learner):
    """Sums are kept for untransformed features, so on a SAT system the speaker's transform can keep improving."""

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        super().__init__(system, 100 * settings.pooled.block_seconds)
        self._settings, self._own, self._prior = settings, settings.pooled, prior
        if "correlated" in self._own.streams and prior is None:
            raise KaldiAdaptError("The correlated stream learns from the training speakers. Give them with --train.")
        gauss, dim = system.gmm.num_gauss, system.gmm.dim
        shapes = {"sums": (gauss, dim + 1), "transitions": (system.transitions.num_ids + 1,)}
        shapes |= {"working.means_invvars": (gauss, dim), "working.inv_vars": (gauss, dim), "working.weights": (gauss,)}
        self._evolving = [stream for stream in self._own.streams if stream in _EVOLVING]
        for stream in self._evolving:
            shapes |= {"block": shapes["sums"], f"{stream}.mean": (gauss, dim), f"{stream}.variance": (gauss, dim)}
        if system.is_sat:
            shapes["working.transform"] = (dim, dim + 1)
            self.state |= fmllr.empty_stats(1, dim)
        self.state |= {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
        self.state["decay"] = np.ones(1)  # of the evolving priors since the last block

    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> Stats:
        gaussians, _ = model.gaussian_posteriors(feats, states)
        stats = {
            "sums": first_order(feats, gaussians, self.system.gmm.num_gauss),
            "transitions": transition_counts(states, self.system.transitions.num_ids),
        }
        if self.system.is_sat:
            stats |= collect_global(self.system, feats, gaussians, self._settings.fmllr.silence_weight)
        return stats

    def add(self, stats: Stats, frames: int) -> None:
        if self._evolving:
            stats = stats | {"block": stats["sums"]}
        if self._own.forgetting < 1:
            for name in (*stats, "decay"):
                self.state[name] *= self._own.forgetting
        super().add(stats, frames)

    @functools.cached_property
    def _start(self) -> Normal:
        frames = self._own.prior_frames if self._prior is None else self._prior.frames
        return Normal(self.system.gmm.means, self.system.gmm.variances / frames)

    def _stream(self, name: str, sums: Array, block: Array) -> Normal:
        gmm, own = self.system.gmm, self._own
        if name == "hierarchical":
            hierarchy = _hierarchy(self.system, self._settings, self._prior)
            return Normal(hierarchy.means(sums), hierarchy.uncertainty(sums[:, -1]) * gmm.variances)
        if name == "mllr":
            mllr = _tree_mllr(self.system, own.mllr_form, own.mllr_leaves)
            rows = mllr.thresholded(*observed_offsets(gmm, sums), own.mllr_min_frames)
            return Normal(gmm.means + mllr.offsets(rows), mllr.mapped_variances(rows, self._start.variance))
        belief = self._start
        if self.state["frames"][0]:
            belief = Normal(self.state[f"{name}.mean"], self.state[f"{name}.variance"])
        belief = forget(belief, float(self.state["decay"][0]), self._start if own.refresh else None)
        return quasi_bayes(belief, block, gmm.inv_vars, self._prior if name == "correlated" else None)

    def _evolved(self) -> tuple[Array | None, Array, dict[str, Normal], Normal]:
        """The speaker's transform, the sums behind it, each stream's posterior, and their pool."""
        own, transform = self._own, None
        sums, block = self.state["sums"], self.state.get("block", self.state["sums"])
        if self.system.is_sat:
            data = fmllr.FmllrStats.at(self.state, 0)
            transform = map_transform(self.system, data, self._settings.fmllr).astype(np.float32)
            sums, block = (values @ squared_up(transform).T.astype(np.float32) for values in (sums, block))
        beliefs = {name: self._stream(name, sums, block) for name in own.streams}
        if len(beliefs) == 1:
            return transform, sums, beliefs, beliefs[own.streams[0]]
        weight = sigmoid_weight(sums[:, -1], own.alpha, own.beta)
        others = len(beliefs) - len(self._evolving)
        if not others or not self._evolving:
            weight = np.full_like(weight, not others)
        weights = [weight / len(self._evolving) if name in _EVOLVING else (1 - weight) / others for name in beliefs]
        return transform, sums, beliefs, pool(list(beliefs.values()), weights)

    def _solve(self) -> Estimate:
        own, base, transitions = self._own, self.system.gmm, self.system.transitions
        if not self.state["sums"][:, -1].any():
            return Estimate(self.system.unadapted, UNCHANGED)
        transform, sums, _, pooled = self._evolved()
        weight_frames = own.weight_frames if self._prior is None else self._prior.weight_frames
        weights = adapted_weights(base, sums[:, -1], weight_frames) if "weights" in own.update else None
        gmm = base.with_means(pooled.mean if "means" in own.update else base.means, weights)
        if own.streams == ("hierarchical",):
            gmm = _hierarchy(self.system, self._settings, self._prior).widened(gmm, sums[:, -1])
        if "transitions" in own.update:
            transitions = transitions.updated(self.state["transitions"], own.transition_frames)
        report = {
            "changed": True,
            "gain_per_frame": round(gain_per_frame(base, gmm, sums), 4),
            "choice": "+".join(own.streams),
            "gaussians_seen": int((sums[:, -1] >= 0.5).sum()),
        }
        return Estimate(AcousticModel(transitions, gmm, transform), report)

    def _settle(self) -> None:
        model = self.estimate().model
        if self._evolving:
            _, _, beliefs, pooled = self._evolved()
            # (a) all restart from the pool, (b) none does, (c) only the first of several does.
            restarting = {"a": self._evolving, "b": [], "c": self._evolving[:1]}[self._own.architecture]
            for name in self._evolving:
                belief = pooled if name in restarting else beliefs[name]
                self.state[f"{name}.mean"][:], self.state[f"{name}.variance"][:] = belief.mean, belief.variance
            self.state["block"][:] = 0
        self.state["decay"][:] = 1
        for name, values in model.gmm.arrays("working.").items():
            self.state[name][:] = values
        if model.transform is not None:
            self.state["working.transform"][:] = model.transform
        self._estimate = None

    def _settled_model(self) -> AcousticModel:
        transform = self.state["working.transform"].copy() if self.system.is_sat else None
        return AcousticModel(self.system.transitions, self.system.gmm.with_arrays(self.state, "working."), transform)
