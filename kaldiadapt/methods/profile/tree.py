"""The tree of speaker profiles. A node's model is built when it is asked for; the tree is never stored whole."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.methods.profile.greedy_merge import merge_greedily
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.settings import PROFILE_DIMENSIONS, ProfileSettings

Node = tuple[range, ...]  # which values of each of the four dimensions it covers
_CACHED_GAUSSIANS = 110_000
_MAX_GREEDY_LEAVES = 256


class _Warp(NamedTuple):
    of_means: Array  # [dim, coordinates + 1]
    of_variances: Array  # [dim, coordinates]
    removed: Array  # [training-side poles, dim]: their offsets
    added: Array  # [test-side poles, dim]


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

    def node_model(self, name: str) -> AcousticModel:
        return self.model(self.find(name))

    def _coordinates(self) -> tuple[Array, Array]:
        """Each Gaussian's mean with a 1 after it, and its variances."""
        base, cepstral = self._base, self.cepstral
        means = np.hstack([base.means, cepstral.detail_means], dtype=np.float32)
        return with_ones(means), np.hstack([base.variances, cepstral.detail_variances], dtype=np.float32)

    @functools.cached_property
    def _speech(self) -> tuple[Array, Array, Array]:
        """Over all speech: the mean of the coordinates, the covariance of the Gaussians' means, and their variance."""
        means, variances = self._coordinates()
        mass = self.system.mass * self.system.silence_weighted(1e-6)
        mass = (mass / mass.sum()).astype(np.float32)
        centre = mass @ means[:, :-1]
        offsets = means[:, :-1] - centre
        return centre, (offsets.T * mass) @ offsets, mass @ variances

    def _warp(self, index: int) -> _Warp:
        cepstral, system, factor, dim = self.cepstral, self.system, self.values[0][index], self._base.dim
        matrix, (centre, between, within) = cepstral.warp(system, factor), self._speech
        # Warping truncated cepstra shrinks the model, by an amount that would decide the search. So speech gets
        # its mean and total variance back.
        warped_total = ((matrix @ between) * matrix).sum(axis=1) + matrix**2 @ within
        matrix = matrix * np.sqrt((between.diagonal() + within)[:dim] / warped_total)[:, None]
        return _Warp(
            np.column_stack([matrix, centre[:dim] - matrix @ centre]).astype(np.float32),
            (matrix**2).astype(np.float32),
            np.array([cepstral.slope(system, bandwidth, factor) for bandwidth in self.values[1]], np.float32),
            np.array([cepstral.slope(system, bandwidth, 1.0) for bandwidth in self.values[2]], np.float32),
        )

    @functools.cached_property
    def _slope_share(self) -> Array:
        """[gauss, 1]. Mean normalisation cancels a slope on all frames. One on speech alone leaves this much."""
        if not self.system.pipeline.norm_means:
            return np.ones((self._base.num_gauss, 1), np.float32)
        is_speech = ~self.system.is_silence
        return (is_speech - self.system.mass @ is_speech).astype(np.float32)[:, None]

    def _means(self, node: Node, coordinates: Array) -> Array:
        """Averaged over the leaves below. Silence has no formants, and is not warped."""
        warps, train_poles, test_poles, _ = node
        own, is_silence = [self._warped(index) for index in warps], self.system.is_silence
        means = coordinates @ np.mean([warp.of_means for warp in own], axis=0).T
        means[is_silence] = self._base.means[is_silence]
        if len(self.values[1]) + len(self.values[2]) > 2:
            slopes = [warp.added[test_poles].mean(axis=0) - warp.removed[train_poles].mean(axis=0) for warp in own]
            means += self._slope_share * np.mean(slopes, axis=0)
        return means

    def _spread(self, node: Node) -> Array:
        """The variance of the means of the leaves below."""
        (warps, train_poles, test_poles, _), (coordinates, _) = node, self._coordinates()
        centre, own = self._means(node, coordinates), [self._warped(index) for index in warps]
        of_warps = sum((self._means((range(at, at + 1), *node[1:]), coordinates) - centre) ** 2 for at in warps)
        of_poles = sum(warp.added[test_poles].var(axis=0) + warp.removed[train_poles].var(axis=0) for warp in own)
        return (of_warps + self._slope_share**2 * of_poles) / len(warps)

    @functools.cached_property
    def _root_spread(self) -> Array:
        return self._spread(self.root)

    def _merged_moments(self, node: Node) -> GmmSet:
        """No speaker's sounds all follow one profile, so a node that narrows to its own leaves recognises worse."""
        base, is_silence, (coordinates, variances) = self._base, self.system.is_silence, self._coordinates()
        variances = variances @ np.mean([self._warped(index).of_variances for index in node[0]], axis=0).T
        variances[is_silence] = base.variances[is_silence]
        variances *= self.values[3][node[3]].mean()
        of_root = self.settings.spread if self.settings.merge == "moments" else 0.0
        if of_root:
            variances += of_root * self._root_spread
        if of_root != 1:
            variances += (1 - of_root) * self._spread(node)
        return GmmSet.from_moments(base.offsets, base.weights, self._means(node, coordinates), variances)

    def _build(self, node: Node) -> AcousticModel:
        below = children(node) if self.settings.merge == "greedy" else []
        if not below:
            return AcousticModel(self.system.transitions, self._merged_moments(node))
        shares = [num_leaves(child) / num_leaves(node) for child in below]
        return AcousticModel(
            self.system.transitions, merge_greedily([self.model(child).gmm for child in below], shares)
        )
