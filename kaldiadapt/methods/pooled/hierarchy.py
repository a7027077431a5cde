"""The hierarchical estimate of a speaker's means: tree MLLR, then shifts by phone, by pdf and by Gaussian.

Each level has a normal prior centred on the level above, so a level moves only as far as its own data justify.
"""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.pooled.mllr import TreeMllr
from kaldiadapt.methods.statistics import Moments, observed_offsets, weighted_sums
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.settings import HierarchySettings

_SILENCE_SHARE = 0.1  # silence must not set the scale of the priors for speech
_LEAST_SCALE = 0.1  # digital silence must not take a variance to zero


def adapted_weights(gmm: GmmSet, counts: Array, prior_frames: float) -> Array:
    """The posterior mean under a Dirichlet prior of `prior_frames` frames for each pdf."""
    return gmm.normalised(counts + prior_frames * gmm.weights.astype(np.float64))


def _group_sums(values: Array, groups: Array) -> Array:
    return weighted_sums(values, np.arange(len(groups)), groups, np.ones(len(groups)), groups.max() + 1)


def nested_shifts(precisions: Array, residuals: Array, levels: list[tuple[Array, Array]]) -> Array:
    """The posterior mean, for each item, of the shifts that it shares with its groups.

    Item i observes the sum of its groups' shifts as residuals[i], with precisions[i]. Each level, finest first,
    gives the group of every member of the level below and each group's prior precision.
    """
    groups, prior = levels[0]
    total = _group_sums(precisions, groups)
    mean = _group_sums(precisions * residuals, groups) / np.maximum(total, 1e-30)
    share = total / (total + prior)
    above = nested_shifts(share * prior, mean, levels[1:]) if levels[1:] else 0
    return (above + share * (mean - above))[groups]


def gain_per_frame(before: GmmSet, after: GmmSet, sums: Array) -> float:
    """What the new means alone add to the log-likelihood of the frames behind `sums`."""
    counts, old, new = sums[:, -1:], before.means, after.means
    gain = ((new - old) * (sums[:, :-1] - 0.5 * counts * (new + old)) * before.inv_vars).sum(dtype=np.float64)
    return float(gain / max(counts.sum(), 1))


class Hierarchy:
    """Adapts `gmm`, which is the system's own or one that has been adapted to a whole cohort.

    `stiffness` [gauss] says how little each Gaussian varies among training speakers; only its ratios count.
    """

    def __init__(
        self, system: System, gmm: GmmSet, settings: HierarchySettings, stiffness: Array | None = None
    ) -> None:
        self.gmm, self._settings = gmm, settings
        mass = system.mass * system.silence_weighted(_SILENCE_SHARE)
        mass /= mass.sum()
        relative = np.ones(gmm.num_gauss) if stiffness is None else stiffness / np.median(stiffness)
        self._own_frames = (settings.gaussian_frames * relative).astype(np.float32)
        self._mllr = TreeMllr(gmm, system.regtree(settings.leaves), mass, gmm.dim)
        self._phone_of_pdf = np.unique(system.transitions.pdf_owners[:, 0], return_inverse=True)[1]
        precision = (mass @ gmm.inv_vars).astype(np.float32)
        self._levels = [
            (gmm.pdf_of_gauss, settings.pdf_frames * precision),
            (self._phone_of_pdf, settings.phone_frames * precision),
        ]

    def _telling(self, counts: Array) -> Array:
        """A Gaussian may move by itself, so however often it is seen it tells the others only so much."""
        return counts * self._own_frames / (counts + self._own_frames)

    def means(self, sums: Array) -> Array:
        settings, (counts, offsets) = self._settings, observed_offsets(self.gmm, sums)
        telling, frames = self._telling(counts), (settings.bias_frames, settings.scale_frames, settings.mix_frames)
        moved = self._mllr.offsets(self._mllr.shrunk(telling, offsets, *frames))
        moved = moved + nested_shifts(telling[:, None] * self.gmm.inv_vars, offsets - moved, self._levels)
        return self.gmm.means + moved + (telling / self._own_frames)[:, None] * (offsets - moved)

    def variance_scales(self, moments: Moments, means: Array, phone_frames: float, gaussian_frames: float) -> Array:
        """[gauss, dim]: the spread about `means` over the model's own, shrunk to the phone's, and that to 1."""
        counts, phones = moments.sums[:, -1:], self._phone_of_pdf[self.gmm.pdf_of_gauss]
        spread = (
            np.maximum(moments.squares + means * (counts * means - 2 * moments.sums[:, :-1]), 0) * self.gmm.inv_vars
        )
        of_phone = (_group_sums(spread, phones) + phone_frames) / (_group_sums(counts, phones) + phone_frames)
        return np.maximum((spread + gaussian_frames * of_phone[phones]) / (counts + gaussian_frames), _LEAST_SCALE)

    def uncertainty(self, counts: Array) -> Array:
        """[gauss, 1]: about the posterior variance of each mean, as a share of the Gaussian's own variance."""
        settings, pdf_counts = self._settings, self.gmm.sum_by_pdf(self._telling(counts))
        phone_counts = np.bincount(self._phone_of_pdf, pdf_counts)[self._phone_of_pdf]
        shared = 1 / (pdf_counts + settings.pdf_frames) + 1 / (phone_counts + settings.phone_frames)
        return (1 / (counts + self._own_frames) + shared[self.gmm.pdf_of_gauss]).astype(np.float32)[:, None]

    def widened(self, gmm: GmmSet, counts: Array, scales: Array | None = None) -> GmmSet:
        """The predictive model: each variance times its scale, plus what is still unknown about its mean."""
        factor = 1 / (1 + self._settings.widening * self.uncertainty(counts))
        factor = factor if scales is None else factor / scales
        return GmmSet(gmm.offsets, gmm.weights, gmm.means_invvars * factor, gmm.inv_vars * factor)
