"""Sufficient statistics of Gaussians, and the base of every record of statistics."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.methods.kernels import scatter_rows
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors


@dataclass(eq=False)
class Statistics:
    """A record whose fields add up. Each is an array, another such record, or None where a system has no use for it."""

    def _parts(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if part is not None}

    def _arrays(self) -> list[Array]:
        nested = (part._arrays() if isinstance(part, Statistics) else [part] for part in self._parts().values())
        return [array for arrays in nested for array in arrays]

    def add(self, other: Self) -> None:
        for own, more in zip(self._arrays(), other._arrays(), strict=True):
            own += more

    def scale(self, factor: float) -> None:
        for own in self._arrays():
            own *= factor

    def astype(self, dtype: type) -> Self:
        """A copy."""
        return replace(self, **{name: part.astype(dtype) for name, part in self._parts().items()})


S = TypeVar("S", bound=Statistics)


def added(total: S | None, part: S) -> S:
    """For a running total that starts as None."""
    if total is None:
        return copy.deepcopy(part)
    total.add(part)
    return total


def summed(parts: Iterable[S | None]) -> S:
    """In double precision and in the order given, so that the result does not depend on the jobs."""
    total = None
    for part in filter(None, parts):
        total = added(total, part.astype(np.float64))
    assert total is not None
    return total


@dataclass(eq=False)
class Moments(Statistics):
    sums: Array  # [gauss, dim + 1]: of [x, 1]
    squares: Array  # [gauss, dim]

    @classmethod
    def of(cls, feats: Array, gaussians: Posteriors, num_gauss: int) -> "Moments":
        return cls(first_order(feats, gaussians, num_gauss), second_order(feats, gaussians, num_gauss))


def weighted_sums(rows: Array, sources: Array, targets: Array, weights: Array, num_targets: int) -> Array:
    totals = np.zeros((num_targets, rows.shape[1]), np.float32)
    indices = targets.astype(np.int32, copy=False), sources.astype(np.int32, copy=False)
    rows, weights = np.ascontiguousarray(rows, np.float32), weights.astype(np.float32, copy=False)
    scatter_rows(totals, indices[0], rows, indices[1], weights)
    return totals


def group_sums(rows: Array, groups: Array) -> Array:
    """Row i joins the total of groups[i]."""
    return weighted_sums(rows, np.arange(len(groups)), groups, np.ones(len(groups)), groups.max(initial=-1) + 1)


def first_order(feats: Array, gaussians: Posteriors, num_gauss: int) -> Array:
    """[gauss, dim + 1]: each Gaussian's sum of [x, 1]. Times a transform's transpose, it is the sum after it."""
    return weighted_sums(with_ones(feats), gaussians.frames, gaussians.ids, gaussians.weights, num_gauss)


def second_order(feats: Array, gaussians: Posteriors, num_gauss: int) -> Array:
    """[gauss, dim]: each Gaussian's sum of x^2."""
    return weighted_sums(feats**2, gaussians.frames, gaussians.ids, gaussians.weights, num_gauss)


def transition_counts(states: Posteriors, num_ids: int) -> Array:
    return np.bincount(states.ids, states.weights, num_ids + 1).astype(np.float32)


def observed_offsets(gmm: GmmSet, sums: Array) -> tuple[Array, Array]:
    """From sums of [x, 1]: each Gaussian's count, and its observed mean less the model's (zero if unseen)."""
    counts = sums[:, -1].astype(np.float32)
    offsets = (sums[:, :-1] - counts[:, None] * gmm.means) / np.maximum(counts, 1e-10)[:, None]
    return counts, offsets.astype(np.float32, copy=False)
