"""Sharing a budget of Gaussians among pdfs. Tables are [pdfs, rungs], and minus infinity where a rung is missing."""

import numpy as np

from kaldiadapt.arrays import Array

_BISECTIONS = 100
_LARGEST_PENALTY = 1e9


def gaussian_cost(frames: Array, dim: int) -> Array:
    """[pdfs]: what BIC charges for each Gaussian at lambda 1."""
    return (2 * dim + 1) * np.log(np.maximum(frames, 2)) / 2


def sizes_at(loglikes: Array, costs: Array, penalty: float) -> Array:
    return 1 + (loglikes - penalty * costs[:, None] * np.arange(loglikes.shape[1])).argmax(axis=1)


def sizes_for_budget(loglikes: Array, costs: Array, budget: int) -> tuple[Array, float]:
    """Sizes that sum to the budget, and the smallest lambda whose own choice stays within it."""
    low, high = -_LARGEST_PENALTY, _LARGEST_PENALTY
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if sizes_at(loglikes, costs, middle).sum() > budget else (low, middle)
    sizes, rows = sizes_at(loglikes, costs, high), np.arange(len(loglikes))
    padded = np.pad(loglikes, ((0, 0), (0, 1)), constant_values=-np.inf)
    for _ in range(budget - sizes.sum()):
        sizes[((padded[rows, sizes] - padded[rows, sizes - 1]) / costs).argmax()] += 1
    return sizes, high if budget < np.isfinite(loglikes).sum() else 0.0


def sizes_by_occupancy(frames: Array, limits: Array, power: float, budget: int) -> Array:
    """Kaldi's rule: the next Gaussian goes where frames ** power per Gaussian is highest. Power 0 is uniform."""
    pdfs, held = np.nonzero(np.arange(1, limits.max()) < limits[:, None])
    order = np.lexsort((-frames[pdfs], -(frames[pdfs] ** float(power)) / (held + 1)))
    return 1 + np.bincount(pdfs[order[: budget - len(frames)]], minlength=len(frames))
