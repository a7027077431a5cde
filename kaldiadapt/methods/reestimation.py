"""Maximum-likelihood training of whole mixture sets, smoothed so that no amount of data gives an invalid one."""

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.model.gmm import GmmSet

_STAYING_FRAMES = 0.01  # keeps a Gaussian without frames where it is
_VARIANCE_FLOOR = 1e-3  # of the mean variance of the model before
_SPLIT_STEP = 0.2


def reestimated(gmm: GmmSet, stats: Moments, prior_frames: float) -> GmmSet:
    """Each variance is drawn towards its whole pdf's with the weight of `prior_frames`."""
    counts = stats.sums[:, -1:] + _STAYING_FRAMES
    sums = stats.sums[:, :-1] + _STAYING_FRAMES * gmm.means
    squares = stats.squares + _STAYING_FRAMES * (gmm.variances + gmm.means.astype(np.float64) ** 2)
    typical, totals = gmm.variances.mean(axis=0), gmm.sum_by_pdf(counts)
    scatter = np.maximum(gmm.sum_by_pdf(squares) - gmm.sum_by_pdf(sums) ** 2 / totals, 0)
    whole = ((scatter + prior_frames * typical) / (totals + prior_frames))[gmm.pdf_of_gauss]
    variances = (np.maximum(squares - sums**2 / counts, 0) + prior_frames * whole) / (counts + prior_frames)
    variances = np.where(counts > 2 * _STAYING_FRAMES, np.maximum(variances, _VARIANCE_FLOOR * typical), gmm.variances)
    return GmmSet.from_moments(gmm.offsets, gmm.normalised(counts[:, 0]), sums / counts, variances)


def mixed_up(gmm: GmmSet, wanted: Array, seed: int) -> GmmSet:
    """Split each pdf's heaviest Gaussians, once at most, towards the `wanted` sizes."""
    order = np.lexsort((-gmm.weights, gmm.pdf_of_gauss))
    rank = np.arange(gmm.num_gauss) - gmm.offsets[gmm.pdf_of_gauss]
    copies = 1 + (rank < (wanted - gmm.sizes)[gmm.pdf_of_gauss])
    source = np.repeat(order, copies)
    signs = np.zeros(len(source))
    firsts = offsets_of(copies)[:-1][copies == 2]
    signs[firsts], signs[firsts + 1] = 1, -1
    steps = _SPLIT_STEP * np.sqrt(gmm.variances) * np.random.default_rng(seed).standard_normal(gmm.means.shape)
    means, weights = gmm.means[source] + signs[:, None] * steps[source], gmm.weights[source] / np.repeat(copies, copies)
    return GmmSet.from_moments(offsets_of(gmm.sum_by_pdf(copies)), weights, means, gmm.variances[source])


def collapsed(gmm: GmmSet) -> tuple[Array, Array]:
    """[pdfs, dim] twice: the mean and variance of each whole mixture."""
    weights = gmm.normalised(gmm.weights.astype(np.float64) + 1e-10)[:, None]
    means = gmm.sum_by_pdf(weights * gmm.means)
    return means, gmm.sum_by_pdf(weights * (gmm.variances + (gmm.means - means[gmm.pdf_of_gauss]) ** 2))
