"""Sharing a budget of Gaussians among pdfs. Tables are [pdfs, rungs], and minus infinity where a rung is missing."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kaldiadapt.arrays import Array

_BISECTIONS = 100
_NEAR_PDFS = 100
_LARGEST_PENALTY = 1e9


def gaussian_cost(frames: Array, dim: int) -> Array:
    """[pdfs]: what BIC charges for each Gaussian at lambda 1."""
    return (2 * dim + 1) * np.log(np.maximum(frames, 2)) / 2


def sizes_at(loglikes: Array, costs: Array, penalty: float) -> Array:
    return 1 + (loglikes - penalty * costs[:, None] * np.arange(loglikes.shape[1])).argmax(axis=1)


def _best_sizes(worth: Array, budget: int) -> Array:
    """The sizes with this sum and the most worth, by dynamic programming over the pdfs."""
    rungs, spare = worth.shape[1], budget - len(worth)
    best, steps = np.append(0, np.full(spare, -np.inf)), np.zeros((len(worth), spare + 1), np.int16)
    for pdf, own in enumerate(worth):
        totals = sliding_window_view(np.append(np.full(rungs - 1, -np.inf), best), rungs)[:, ::-1] + own
        steps[pdf] = totals.argmax(axis=1)
        best = totals[np.arange(spare + 1), steps[pdf]]
    sizes = np.ones(len(worth), np.int64)
    for pdf in reversed(range(len(worth))):
        sizes[pdf] += steps[pdf, spare]
        spare -= int(steps[pdf, spare])
    return sizes


def sizes_for_budget(loglikes: Array, costs: Array, budget: int) -> tuple[Array, float]:
    """Sizes that sum to the budget, and the smallest lambda whose own choice stays within it.

    A ladder may dip, so the last Gaussians are settled exactly, among the pdfs that are nearest to another size.
    """
    low, high = -_LARGEST_PENALTY, _LARGEST_PENALTY
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if sizes_at(loglikes, costs, middle).sum() > budget else (low, middle)
    sizes, worth = sizes_at(loglikes, costs, high), loglikes / costs[:, None]
    if missing := budget - sizes.sum():
        rows, values = np.arange(len(sizes)), worth - high * np.arange(worth.shape[1])
        losses = values[rows, sizes - 1, None] - values
        losses[rows, sizes - 1] = np.inf
        upward = np.where(np.arange(worth.shape[1]) < sizes[:, None], np.inf, losses)
        near = np.union1d(*(np.argsort(one.min(axis=1), kind="stable")[:_NEAR_PDFS] for one in (losses, upward)))
        if np.isfinite(worth[near]).sum() < sizes[near].sum() + missing:
            near = rows
        sizes[near] = _best_sizes(worth[near], sizes[near].sum() + missing)
    return sizes, high if budget < np.isfinite(loglikes).sum() else 0.0


def sizes_by_occupancy(frames: Array, limits: Array, power: float, budget: int) -> Array:
    """Kaldi's rule: the next Gaussian goes where frames ** power per Gaussian is highest. Power 0 is uniform."""
    pdfs, held = np.nonzero(np.arange(1, limits.max()) < limits[:, None])
    order = np.lexsort((-frames[pdfs], -(frames[pdfs] ** float(power)) / (held + 1)))
    return 1 + np.bincount(pdfs[order[: budget - len(frames)]], minlength=len(frames))
