"""Starting priors of the means and weights: from the model alone, or from how its training speakers differ."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.statistics import observed_offsets
from kaldiadapt.model.gmm import GmmSet

MAX_SPEAKERS = 100  # the correlations need every speaker's offsets in memory at once
_PSEUDO_SPEAKERS = 10  # how strongly each Gaussian's spread is drawn towards the common one
_MAX_CORRELATION = 0.9
_BLOCK_ROWS = 512


@dataclass(frozen=True, eq=False)
class SpeakerPrior:
    frames: Array  # [gauss, dim]: a mean's prior variance is the Gaussian's variance over this
    weight_frames: float  # the strength of each pdf's Dirichlet prior
    neighbours: Array  # [gauss, k]
    correlations: Array  # [gauss, k]


def _most_correlated(offsets: Array, count: int) -> tuple[Array, Array]:
    """offsets is [gauss, speakers x dim]. One coefficient serves all dimensions: speakers are too few for more."""
    unit = offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-10)
    neighbours, correlations = [], []
    for start in range(0, len(unit), _BLOCK_ROWS):
        table = unit[start : start + _BLOCK_ROWS] @ unit.T
        np.fill_diagonal(table[:, start:], 0)
        neighbours.append(np.argpartition(-np.abs(table), count - 1, axis=1)[:, :count].astype(np.int32))
        correlations.append(np.take_along_axis(table, neighbours[-1], axis=1))
    return np.concatenate(neighbours), np.clip(np.concatenate(correlations), -_MAX_CORRELATION, _MAX_CORRELATION)


def estimate_prior(gmm: GmmSet, speakers: Iterable[Array], num_neighbours: int) -> SpeakerPrior:
    """The method of moments, from each training speaker's sums of [x, 1]."""
    excess, trust, shrunk = np.zeros(gmm.means.shape), np.zeros(gmm.num_gauss), []
    dispersion = freedom = pdf_frames = 0.0
    for sums in speakers:
        counts, offsets = observed_offsets(gmm, sums)
        offsets = offsets * np.sqrt(gmm.inv_vars)
        share = counts / (counts + 10)
        # A squared offset is the spread between speakers plus sampling noise of 1 / count.
        excess += share[:, None] ** 2 * (offsets**2 - 1 / np.maximum(counts, 1)[:, None])
        trust += share**2
        shrunk.append((share[:, None] * offsets).astype(np.float32))
        totals = gmm.sum_by_pdf(counts)
        expected = totals[gmm.pdf_of_gauss] * gmm.weights
        dispersion += float(((counts - expected) ** 2 / np.maximum(expected, 1e-3)).sum())
        freedom += float((gmm.sizes - 1) @ (totals > 0))
        pdf_frames += float((gmm.sizes - 1) @ totals)
    common = np.maximum(excess.sum(axis=0) / max(trust.sum(), 1e-10), 0.01)
    pseudo = _PSEUDO_SPEAKERS * 0.25
    spread = np.clip((excess + pseudo * common) / (trust[:, None] + pseudo), 0.01, 1.0)
    # Under a Dirichlet of strength a, Pearson's statistic over its degrees of freedom is (n + a) / (1 + a).
    ratio, typical = dispersion / max(freedom, 1), pdf_frames / max(freedom, 1)
    weight_frames = float(np.clip((typical - ratio) / max(ratio - 1, 1e-3), 5, 1000))
    neighbours = _most_correlated(np.concatenate(shrunk, axis=1), min(num_neighbours, gmm.num_gauss))
    return SpeakerPrior((1 / spread).astype(np.float32), weight_frames, *neighbours)
