"""A speaker's shifts of the means as one smooth function of where they lie: Gaussian-process regression."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.pooled.kernels import regression_rows
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.settings import HierarchySettings

_BLOCK_ROWS = 1024  # so many rows of directions stay in the cache


def prior_covariance(points: Array, others: Array, linear_share: float) -> Array:
    """[points, others], of the shifts at positions that are measured in units of the reach."""
    products = points @ others.T
    distances = (points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * products
    return np.exp(-distances) + linear_share * (2 * products + 1)


def positions(gmm: GmmSet, mass: Array, reach: float) -> Array:
    """The means in typical standard deviations, and then scaled so that their mean squared distance is 1 / reach."""
    points = (gmm.means - mass @ gmm.means) * np.sqrt(mass @ gmm.inv_vars)
    return points / np.sqrt(max(2 * reach * (points**2).sum(axis=1).mean(), 1e-10))


class SmoothShifts:
    """The prior is cut to its main directions, found from some landmark means (Nyström's method).

    An estimate is then a ridge regression on these, and one small system serves all dimensions.
    """

    def __init__(self, gmm: GmmSet, mass: Array, settings: HierarchySettings) -> None:
        count, wanted = settings.directions, settings.landmarks_per_direction * settings.directions
        points, ladder = positions(gmm, mass, settings.reach), np.cumsum(np.sqrt(mass))
        landmarks = points
        if len(points) > wanted:
            landmarks = points[np.unique(np.searchsorted(ladder, (np.arange(wanted) + 0.5) / wanted * ladder[-1]))]
        values, vectors = np.linalg.eigh(prior_covariance(landmarks, landmarks, settings.linear_share))
        kept = np.flatnonzero(values > 1e-6 * values[-1])[-count:]
        projection = (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)
        points, landmarks = points.astype(np.float32), landmarks.astype(np.float32)
        self._directions = np.empty((len(points), len(kept)), np.float32)
        for start in range(0, len(points), _BLOCK_ROWS):
            span = slice(start, start + _BLOCK_ROWS)
            self._directions[span] = prior_covariance(points[span], landmarks, settings.linear_share) @ projection

    def fitted(self, sums: Array, means: Array, counts: Array, prior_frames: float) -> Array:
        """[gauss, dim]: the posterior mean, where the offset of sums[g] from means[g] counts as counts[g] frames."""
        seen, size = np.flatnonzero(counts > 0), self._directions.shape[1]
        room = np.empty((_BLOCK_ROWS, size + means.shape[1]), np.float32)
        products = np.zeros((room.shape[1], room.shape[1]))
        for start in range(0, len(seen), _BLOCK_ROWS):
            rows = room[: len(seen) - start]
            regression_rows(seen[start : start + _BLOCK_ROWS], self._directions, sums, means, counts, rows)
            products += rows.T @ rows
        gram = products[:size, :size] + prior_frames * np.eye(size)
        return self._directions @ np.linalg.solve(gram, products[:size, size:]).astype(np.float32)
