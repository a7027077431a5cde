"""Pooled priors (Huo and Ma): streams of belief about the means, fused after every block of speech."""

import copy
import functools
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.methods.fmllr.estimation import ClassStats
from kaldiadapt.methods.fmllr.single import block_size, collect_global, map_transform
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.pooled.hierarchy import Hierarchy, adapted_weights, gain_per_frame, regtree_sizes
from kaldiadapt.methods.pooled.mllr import TreeMllr
from kaldiadapt.methods.pooled.streams import Normal, forget, pool, quasi_bayes, sigmoid_weight
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import Statistics, first_order, observed_offsets, transition_counts
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import squared_up
from kaldiadapt.settings import Settings

_EVOLVING = ("qb", "correlated")  # the others are functions of the total statistics


@cached_on_first_argument(2)
def _hierarchy(system: System, settings: Settings, prior: SpeakerPrior | None) -> Hierarchy:
    stiffness = None if prior is None else 1 / (1 / prior.frames).mean(axis=1)
    return Hierarchy(system, system.gmm, settings.hierarchy, stiffness)


@cached_on_first_argument(2)
def _tree_mllr(system: System, form: str, leaves: int) -> TreeMllr:
    return TreeMllr(system.gmm, system.regtree(leaves), system.mass, block_size(form, system) or system.gmm.dim)


@dataclass(eq=False)
class PooledStats(Statistics):
    sums: Array  # [gauss, dim + 1]
    transitions: Array  # [ids + 1]
    fmllr: ClassStats | None = None  # on a SAT system


@dataclass(eq=False)
class _Memory:
    working: dict[str, Array]  # the parameters of the mixtures as last settled
    transform: Array | None
    beliefs: dict[str, Normal]  # of each evolving stream, then
    block: Array | None  # the sums since then, if any stream evolves
    decay: Array  # [1]: of the evolving priors since then


class PooledLearner(Learner[PooledStats]):
    """Each stream gives every mean a normal posterior N(m_i, U_i). With weights e_i from the counts, the pool is

        m = sum e_i m_i,    U = sum e_i (U_i + (m_i - m)^2).

    From Huo and Ma, "Online adaptive learning of continuous-density hidden Markov models based on multiple-stream prior
    evolution and posterior pooling". Sums are kept for untransformed features, so on a SAT system the speaker's
    transform can keep improving.
    """

    kind = "models"
    memory: _Memory

    @classmethod
    def tree_sizes(cls, settings: Settings) -> list[int]:
        sizes = {"hierarchical": regtree_sizes(settings.hierarchy), "mllr": [settings.pooled.mllr_leaves]}
        return [size for stream, own in sizes.items() if stream in settings.pooled.streams for size in own]

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        super().__init__(system, settings, prior)
        self._own = own = settings.pooled
        self.iterations, self.block_seconds, self.forgets = own.iterations, own.block_seconds, own.forgetting < 1
        if "correlated" in own.streams and prior is None:
            raise KaldiAdaptError("The correlated stream learns from the training speakers. Give them with --train.")
        gauss, dim = system.gmm.num_gauss, system.gmm.dim
        zeros = functools.partial(np.zeros, dtype=np.float32)
        self._evolving = [stream for stream in own.streams if stream in _EVOLVING]
        fmllr = ClassStats.empty(1, dim) if system.is_sat else None
        self.stats = PooledStats(zeros((gauss, dim + 1)), zeros(system.transitions.num_ids + 1), fmllr)
        self.memory = _Memory(
            working={name: zeros(values.shape) for name, values in system.gmm.arrays("working.").items()},
            transform=zeros((dim, dim + 1)) if system.is_sat else None,
            beliefs={stream: Normal(zeros((gauss, dim)), zeros((gauss, dim))) for stream in self._evolving},
            block=zeros((gauss, dim + 1)) if self._evolving else None,
            decay=np.ones(1),
        )

    def _named_arrays(self) -> dict[str, Array]:
        stats, memory = self.stats, self.memory
        arrays = {"sums": stats.sums, "transitions": stats.transitions, "decay": memory.decay} | memory.working
        for stream, belief in memory.beliefs.items():
            arrays |= {f"{stream}.mean": belief.mean, f"{stream}.variance": belief.variance}
        if memory.block is not None:
            arrays["block"] = memory.block
        if stats.fmllr is not None and memory.transform is not None:
            arrays |= stats.fmllr.named_arrays() | {"working.transform": memory.transform}
        return arrays

    def accumulate(self, feats: Array, gaussians: Posteriors, states: Posteriors) -> PooledStats:
        system = self.system
        return PooledStats(
            first_order(feats, gaussians, system.gmm.num_gauss),
            transition_counts(states, system.transitions.num_ids),
            collect_global(system, feats, gaussians, self.settings.fmllr.silence_weight) if system.is_sat else None,
        )

    def add(self, stats: PooledStats, frames: int) -> None:
        memory, forgetting = self.memory, self._own.forgetting
        if forgetting < 1:
            self.stats.scale(forgetting)
            memory.decay *= forgetting
        if memory.block is not None:
            memory.block *= forgetting
            memory.block += stats.sums
        super().add(stats, frames)

    @functools.cached_property
    def _start(self) -> Normal:
        frames = self._own.prior_frames if self.prior is None else self.prior.frames
        return Normal(self.system.gmm.means, self.system.gmm.variances / frames)

    def _stream(self, name: str, sums: Array, block: Array) -> Normal:
        gmm, own = self.system.gmm, self._own
        if name == "hierarchical":
            hierarchy = _hierarchy(self.system, self.settings, self.prior)
            return Normal(hierarchy.means(sums), hierarchy.uncertainty(sums[:, -1]) * gmm.variances)
        if name == "mllr":
            mllr = _tree_mllr(self.system, own.mllr_form, own.mllr_leaves)
            rows = mllr.thresholded(*observed_offsets(gmm, sums), own.mllr_min_frames)
            return Normal(gmm.means + mllr.offsets(rows), mllr.mapped_variances(rows, self._start.variance))
        belief = self.memory.beliefs[name] if self.has_settled else self._start
        belief = forget(belief, float(self.memory.decay[0]), self._start if own.refresh else None)
        return quasi_bayes(belief, block, gmm.inv_vars, self.prior if name == "correlated" else None)

    def _transformed_sums(self) -> tuple[Array | None, Array, Array]:
        """The speaker's transform, and after it all the sums and those of the current block."""
        sums, block = self.stats.sums, self.memory.block
        if self.stats.fmllr is None:
            return None, sums, sums if block is None else block
        transform = map_transform(self.system, self.stats.fmllr[0], self.settings.fmllr).astype(np.float32)
        square = squared_up(transform).T.astype(np.float32)
        sums = sums @ square
        return transform, sums, sums if block is None else block @ square

    def _evolved(self, sums: Array, block: Array) -> tuple[dict[str, Normal], Normal]:
        """Each stream's posterior, and their pool."""
        own = self._own
        beliefs = {name: self._stream(name, sums, block) for name in own.streams}
        if len(beliefs) == 1:
            return beliefs, beliefs[own.streams[0]]
        weight = sigmoid_weight(sums[:, -1], own.alpha, own.beta)
        others = len(beliefs) - len(self._evolving)
        if not others or not self._evolving:
            weight = np.full_like(weight, not others)
        weights = [weight / len(self._evolving) if name in _EVOLVING else (1 - weight) / others for name in beliefs]
        return beliefs, pool(list(beliefs.values()), weights)

    def _solve(self) -> Estimate:
        own, base, transitions = self._own, self.system.gmm, self.system.transitions
        if not self.stats.sums[:, -1].any():
            return Estimate(self.system.unadapted, Report())
        transform, sums, block = self._transformed_sums()
        weight_frames = own.weight_frames if self.prior is None else self.prior.weight_frames
        weights = adapted_weights(base, sums[:, -1], weight_frames) if "weights" in own.update else base.weights
        if own.streams == ("hierarchical",):
            hierarchy = _hierarchy(self.system, self.settings, self.prior)
            means = hierarchy.means(sums) if "means" in own.update else base.means
            gmm = hierarchy.predictive(means, weights, sums[:, -1])
        else:
            means = self._evolved(sums, block)[1].mean if "means" in own.update else base.means
            gmm = base.with_means(means, weights)
        if "transitions" in own.update:
            transitions = transitions.updated(self.stats.transitions, own.transition_frames)
        report = Report(
            changed=True,
            gain_per_frame=round(gain_per_frame(base, means, sums), 4),
            choice="+".join(own.streams),
            gaussians_seen=int((sums[:, -1] >= 0.5).sum()),
        )
        return Estimate(AcousticModel(transitions, gmm, transform), report)

    def _settle(self, model: AcousticModel) -> None:
        memory = self.memory
        if memory.block is not None:
            beliefs, pooled = self._evolved(*self._transformed_sums()[1:])
            # (a) all restart from the pool, (b) none does, (c) only the first of several does.
            restarting = {"a": self._evolving, "b": [], "c": self._evolving[:1]}[self._own.architecture]
            for name, kept in memory.beliefs.items():
                belief = pooled if name in restarting else beliefs[name]
                kept.mean[:], kept.variance[:] = belief.mean, belief.variance
            memory.block[:] = 0
        memory.decay[:] = 1
        for name, values in model.gmm.arrays("working.").items():
            memory.working[name][...] = values
        if model.transform is not None:
            memory.transform = model.transform.copy()
        self._estimate = None

    def _settled_model(self) -> AcousticModel:
        gmm = self.system.gmm.with_arrays(self.memory.working, "working.")
        return AcousticModel(self.system.transitions, gmm, copy.copy(self.memory.transform))
