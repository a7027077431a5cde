"""The tree of speaker profiles. A node's model is built when it is asked for; the tree is never stored whole."""

import functools
import itertools
import math

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.methods.profile.greedy_merge import merge_greedily
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.settings import PROFILE_DIMENSIONS, ProfileSettings

Node = tuple[range, ...]  # which values of each of the four dimensions it covers
_CACHED_GAUSSIANS = 300_000
_MAX_GREEDY_LEAVES = 256


def children(node: Node) -> list[Node]:
    """Every combination of the halves of each dimension."""
    halves = [(span[: len(span) // 2], span[len(span) // 2 :]) if len(span) > 1 else (span,) for span in node]
    return list(itertools.product(*halves)) if num_leaves(node) > 1 else []


def num_leaves(node: Node) -> int:
    return math.prod(map(len, node))


def leaves(node: Node) -> list[Node]:
    return list(itertools.product(*([range(index, index + 1) for index in span] for span in node)))


def count_nodes(node: Node) -> int:
    return 1 + sum(map(count_nodes, children(node)))


def node_name(node: Node) -> str:
    return "node" + "".join(f"_{span[0]}-{span[-1]}" for span in node)


class ProfileTree:
    """Built over the model that needs no speaker transform: final.alimdl on a SAT system."""

    def __init__(self, system: System, cepstral: CepstralModel, settings: ProfileSettings) -> None:
        self.system, self.cepstral, self.settings = system, cepstral, settings
        self._base = system.unadapted.gmm
        # A dimension that is switched off has one value: no warp, no scaling, or a pole too wide to matter.
        self.values = [
            np.geomspace(*getattr(settings, name)) if name in settings.dimensions else np.array([neutral])
            for name, neutral in zip(PROFILE_DIMENSIONS, (1.0, np.inf, np.inf, 1.0), strict=True)
        ]
        self.root: Node = tuple(range(len(values)) for values in self.values)
        if settings.merge == "greedy" and num_leaves(self.root) > _MAX_GREEDY_LEAVES:
            raise KaldiAdaptError(
                f"Greedy merging builds every leaf: {num_leaves(self.root)} here, and the limit is "
                f"{_MAX_GREEDY_LEAVES}. Use fewer dimensions, or profile.merge: moments."
            )
        self._warped = functools.cache(self._warp)
        self.model = functools.lru_cache(max(2, _CACHED_GAUSSIANS // self._base.num_gauss))(self._build)

    def profile(self, node: Node) -> dict[str, float]:
        """The geometric centre of the node in each dimension that is in use."""
        centres = (np.exp(np.log(values[span]).mean()) for values, span in zip(self.values, node, strict=True))
        named = zip(PROFILE_DIMENSIONS, centres, strict=True)
        return {name: round(float(centre), 4) for name, centre in named if name in self.settings.dimensions}

    def find(self, name: str) -> Node:
        """By `node_name`, or "root"."""
        level = [self.root]
        while level:
            for node in level:
                if name in (node_name(node), "root"):
                    return node
            level = [child for node in level for child in children(node)]
        raise KaldiAdaptError(f"The tree has no node '{name}'. Write 'root', or a name from the column of choices.")

    def _warp(self, index: int) -> tuple[Array, Array, Array, Array]:
        """For one warp: means, variances, and the offsets of each training-side and test-side pole."""
        base, cepstral, system, factor = self._base, self.cepstral, self.system, self.values[0][index]
        matrix, is_silence = cepstral.warp(system, factor).astype(np.float32), system.is_silence[:, None]
        means = np.hstack([base.means, cepstral.detail_means]) @ matrix.T
        variances = np.hstack([base.variances, cepstral.detail_variances]) @ (matrix**2).T
        # Warping truncated cepstra shrinks the model, by an amount that would decide the search. So speech gets
        # its mean and total variance back. Silence has no formants, and stays as it is.
        mass = system.mass * system.silence_weighted(1e-6)
        mass = (mass / mass.sum()).astype(np.float32)
        centre, means = mass @ base.means, means - mass @ means
        ratio = mass @ ((base.means - centre) ** 2 + base.variances) / (mass @ (means**2 + variances))
        means = np.where(is_silence, base.means, centre + means * np.sqrt(ratio))
        variances = np.where(is_silence, base.variances, variances * ratio)
        removed = np.array([cepstral.slope(system, bandwidth, factor) for bandwidth in self.values[1]])
        added = np.array([cepstral.slope(system, bandwidth, 1.0) for bandwidth in self.values[2]])
        return means, variances, removed, added

    @functools.cached_property
    def _slope_share(self) -> Array:
        """[gauss, 1]. Mean normalisation cancels a slope on all frames. One on speech alone leaves this much."""
        if not self.system.pipeline.norm_means:
            return np.ones((self._base.num_gauss, 1), np.float32)
        is_speech = ~self.system.is_silence
        return (is_speech - self.system.mass @ is_speech).astype(np.float32)[:, None]

    def _moments(self, node: Node) -> tuple[Array, Array, Array]:
        """Over the leaves below, in one pass for each warp: mean of means, mean of variances, variance of means."""
        warps, train_poles, test_poles, scales = node
        first, second, within = np.zeros((3, *self._base.means.shape), np.float32)
        share = self._slope_share
        for index in warps:
            means, variances, removed, added = self._warped(index)
            offsets = means - self._base.means  # second moments about the old means lose no precision
            if len(self.values[1]) + len(self.values[2]) > 2:
                removed, added = removed[train_poles].astype(np.float32), added[test_poles].astype(np.float32)
                offsets += share * (added.mean(axis=0) - removed.mean(axis=0))
                second += share**2 * (added.var(axis=0) + removed.var(axis=0))
            first += offsets
            second += offsets**2
            within += variances
        first /= len(warps)
        within *= self.values[3][scales].mean() / len(warps)
        return self._base.means + first, within, np.maximum(second / len(warps) - first**2, 0)

    @functools.cached_property
    def _root_moments(self) -> tuple[Array, Array, Array]:
        return self._moments(self.root)

    def _merged_moments(self, node: Node) -> GmmSet:
        """No speaker's sounds all follow one profile, so a node that narrows to its own leaves recognises worse."""
        means, within, spread = self._root_moments if node == self.root else self._moments(node)
        if self.settings.merge == "moments":
            spread = spread + self.settings.spread * (self._root_moments[2] - spread)
        return GmmSet.from_moments(self._base.offsets, self._base.weights, means, within + spread)

    def _build(self, node: Node) -> AcousticModel:
        below = children(node) if self.settings.merge == "greedy" else []
        if not below:
            return AcousticModel(self.system.transitions, self._merged_moments(node))
        shares = [num_leaves(child) / num_leaves(node) for child in below]
        return AcousticModel(
            self.system.transitions, merge_greedily([self.model(child).gmm for child in below], shares)
        )
