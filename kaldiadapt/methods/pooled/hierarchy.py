"""The hierarchical estimate of a speaker's means: a smooth shift or tree MLLR, then shifts by phone, pdf and Gaussian.

Each level has a normal prior centred on the level above, so a level moves only as far as its own data justify.
"""

from dataclasses import replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.methods.pooled import kernels
from kaldiadapt.methods.pooled.mllr import TreeMllr
from kaldiadapt.methods.pooled.smooth import SmoothShifts
from kaldiadapt.methods.statistics import Moments, group_sums, observed_offsets
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.settings import HierarchySettings


def adapted_weights(gmm: GmmSet, counts: Array, prior_frames: float) -> Array:
    """The posterior mean under a Dirichlet prior of `prior_frames` frames for each pdf."""
    return gmm.normalised(counts + prior_frames * gmm.weights.astype(np.float64))


def nested_shifts(precisions: Array, pulls: Array, levels: list[tuple[Array | None, Array]]) -> Array:
    """The posterior mean, for each item, of its own shift plus those that it shares with its groups.

    Item i observes that sum as pulls[i] / precisions[i], with precisions[i]. Each level, finest first, gives the
    group above every member, if there is one, and the prior precision of a member's own shift.
    """
    groups, prior = levels[0]
    kept = prior / (precisions + prior)
    if groups is None:
        return kept * pulls / prior
    above = nested_shifts(group_sums(kept * precisions, groups), group_sums(kept * pulls, groups), levels[1:])
    return kept * (above[groups] + pulls / prior)


def gain_per_frame(gmm: GmmSet, means: Array, sums: Array) -> float:
    """What the new means alone add to the log-likelihood of the frames that gave `sums`."""
    return kernels.gain(sums, gmm.means, np.ascontiguousarray(means), gmm.inv_vars) / max(float(sums[:, -1].sum()), 1)


def _speech_mass(system: System, settings: HierarchySettings) -> Array:
    mass = system.mass * system.silence_weighted(settings.silence_weight)
    return mass / mass.sum()


@cached_on_first_argument(2)
def _smooth_shifts(system: System, settings: HierarchySettings) -> SmoothShifts:
    """Over the trained means, whichever model is adapted: Gaussians that were near one another stay so."""
    return SmoothShifts(system.gmm, _speech_mass(system, settings), settings)


def regtree_sizes(settings: HierarchySettings) -> list[int]:
    return [] if settings.directions else [settings.leaves]


class Hierarchy:
    """Adapts `gmm`, which is the system's own or one that has been adapted to a whole cohort.

    `stiffness` [gauss] says how little each Gaussian varies among training speakers; only its ratios count.
    """

    def __init__(
        self, system: System, gmm: GmmSet, settings: HierarchySettings, stiffness: Array | None = None
    ) -> None:
        self.gmm, self._settings, mass = gmm, settings, _speech_mass(system, settings)
        relative = np.ones(gmm.num_gauss) if stiffness is None else stiffness / np.median(stiffness)
        self._own_frames = (settings.gaussian_frames * relative).astype(np.float32)
        self._top = (
            _smooth_shifts(system.trained, replace(settings, widening=0))
            if settings.directions
            else TreeMllr(gmm, system.regtree(settings.leaves), mass, gmm.dim)
        )
        self._phone_of_pdf = np.unique(system.transitions.pdf_owners[:, 0], return_inverse=True)[1]
        precision = (mass @ gmm.inv_vars).astype(np.float32)
        self._levels: list[tuple[Array | None, Array]] = [
            (self._phone_of_pdf, settings.pdf_frames * precision),
            (None, settings.phone_frames * precision),
        ]

    def _telling(self, counts: Array) -> Array:
        """A Gaussian may move by itself, so however often it is seen it tells the others only so much."""
        return counts * self._own_frames / (counts + self._own_frames)

    def _top_shifts(self, sums: Array, telling: Array) -> Array:
        top, own = self._top, self._settings
        if isinstance(top, SmoothShifts):
            # A few utterances share quirks of their own, which say nothing of the speaker.
            frames = own.smooth_frames * (1 + own.doubt_frames / max(float(telling.sum()), 1))
            return top.fitted(sums, self.gmm.means, telling, frames)
        offsets = observed_offsets(self.gmm, sums)[1]
        return top.offsets(top.shrunk(telling, offsets, own.bias_frames, own.scale_frames, own.mix_frames))

    def means(self, sums: Array) -> Array:
        """[gauss, dim]: the posterior of mean = prior mean + smooth(prior mean) + phone's + pdf's + own shift.

        `sums` [gauss, dim + 1] holds each Gaussian's weighted sum of [x, 1].
        """
        gmm, sums = self.gmm, np.ascontiguousarray(sums, np.float32)
        telling, totals = self._telling(sums[:, -1]), np.zeros((2, gmm.num_pdfs, gmm.dim), np.float32)
        means = np.ascontiguousarray(self._top_shifts(sums, telling), np.float32)
        means += gmm.means
        kernels.add_residuals(gmm.pdf_of_gauss, sums, means, gmm.inv_vars, telling, totals)
        shifts = nested_shifts(totals[0], totals[1], self._levels)
        kernels.move_means(gmm.pdf_of_gauss, shifts, sums, self._own_frames, means)
        return means

    def variance_scales(self, moments: Moments, means: Array, phone_frames: float, gaussian_frames: float) -> Array:
        """[gauss, dim]: the spread about `means` over the model's own, shrunk to the phone's, and that to 1."""
        counts, phones = moments.sums[:, -1], self._phone_of_pdf[self.gmm.pdf_of_gauss]
        spread = np.empty_like(means)
        kernels.spreads(moments.sums, moments.squares, means, self.gmm.inv_vars, spread)
        of_phone = (group_sums(spread, phones) + phone_frames) / (group_sums(counts[:, None], phones) + phone_frames)
        kernels.shrink_spreads(phones, gaussian_frames * of_phone, counts + gaussian_frames, spread)
        return spread

    def uncertainty(self, counts: Array) -> Array:
        """[gauss, 1]: about the posterior variance of each mean, as a share of the Gaussian's own variance."""
        settings, pdf_counts = self._settings, self.gmm.sum_by_pdf(self._telling(counts))
        phone_counts = np.bincount(self._phone_of_pdf, pdf_counts)[self._phone_of_pdf]
        shared = 1 / (pdf_counts + settings.pdf_frames) + 1 / (phone_counts + settings.phone_frames)
        return (1 / (counts + self._own_frames) + shared[self.gmm.pdf_of_gauss]).astype(np.float32)[:, None]

    def predictive(self, means: Array, weights: Array, counts: Array, scales: Array | None = None) -> GmmSet:
        """Each variance times its scale, plus what is still unknown about its mean. `scales` is overwritten."""
        factors = (1 / (1 + self._settings.widening * self.uncertainty(counts)[:, 0])).astype(np.float32)
        means_invvars = np.array(means, np.float32)
        inv_vars = np.ones_like(means_invvars) if scales is None else scales
        kernels.widen(self.gmm.inv_vars, factors, inv_vars, means_invvars)
        return GmmSet(self.gmm.offsets, weights.astype(np.float32), means_invvars, inv_vars)
