"""Sufficient statistics of Gaussians. All statistics are dicts of arrays, so they add up and store alike."""

from collections.abc import Iterable

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.methods.kernels import scatter_rows
from kaldiadapt.model.posteriors import Posteriors

Stats = dict[str, Array]
_ROWS = ".rows"


def add_into(total: Stats, part: Stats) -> Stats:
    for name, values in part.items():
        if name in total:
            total[name] += values
        else:
            total[name] = values.copy()
    return total


def summed(parts: Iterable[Stats]) -> Stats:
    """In double precision and in the order given, so that the result does not depend on the jobs."""
    total: Stats = {}
    for part in parts:
        add_into(total, {name: values.astype(np.float64, copy=False) for name, values in part.items()})
    return total


def weighted_sums(rows: Array, sources: Array, targets: Array, weights: Array, num_targets: int) -> Array:
    totals = np.zeros((num_targets, rows.shape[1]), np.float32)
    indices = targets.astype(np.int32, copy=False), sources.astype(np.int32, copy=False)
    rows, weights = np.ascontiguousarray(rows, np.float32), weights.astype(np.float32, copy=False)
    scatter_rows(totals, indices[0], rows, indices[1], weights)
    return totals


def first_order(feats: Array, gaussians: Posteriors, num_gauss: int) -> Array:
    """[gauss, dim + 1]: each Gaussian's sum of [x, 1]. Times a transform's transpose, it is the sum after it."""
    return weighted_sums(with_ones(feats), gaussians.frames, gaussians.ids, gaussians.weights, num_gauss)


def second_order(feats: Array, gaussians: Posteriors, num_gauss: int) -> Array:
    """[gauss, dim]: each Gaussian's sum of x^2."""
    return weighted_sums(feats**2, gaussians.frames, gaussians.ids, gaussians.weights, num_gauss)


def transition_counts(states: Posteriors, num_ids: int) -> Array:
    return np.bincount(states.ids, states.weights, num_ids + 1).astype(np.float32)


def packed(stats: Stats) -> Stats:
    """For storage: without the rows that are zero, which is most of them for one speaker."""
    stored = {}
    for name, values in stats.items():
        is_used = np.asarray(values.reshape(len(values), -1).any(axis=1))
        stored[name], stored[name + _ROWS] = values[is_used], is_used
    return stored


def unpacked(stored: Stats) -> Stats:
    stats = {}
    for name, rows in stored.items():
        if not name.endswith(_ROWS):
            is_used = stored[name + _ROWS]
            values = stats[name] = np.zeros((len(is_used), *rows.shape[1:]), rows.dtype)
            values[is_used] = rows
    return stats


def prefixed(stats: Stats, prefix: str) -> Stats:
    return {prefix + name: values for name, values in stats.items()}


def under(stats: Stats, prefix: str) -> Stats:
    """The inverse of `prefixed`, leaving out the rest."""
    return {name.removeprefix(prefix): values for name, values in stats.items() if name.startswith(prefix)}
