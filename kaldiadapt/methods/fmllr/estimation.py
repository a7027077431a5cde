"""fMLLR: its statistics, its prior, and the best transform of each form."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array, aligned_empty, unique_with_places, with_ones
from kaldiadapt.methods.fmllr.inversion import free_columns, invert_rows
from kaldiadapt.methods.fmllr.rows import padded_width, update_rows
from kaldiadapt.methods.kernels import add_weighted_outer, map_side_by_side, packed_quadratic, unpack_side_by_side
from kaldiadapt.methods.statistics import Statistics, weighted_sums
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import identity, log_jacobian, squared_up
from kaldiadapt.model.vectors import BLOCK, TILE

KALDI_ITERATIONS = 40
_BLOCK_ROWS = 128  # the outer products of this many frames stay in the cache


@functools.cache
def _triangle(size: int) -> Array:
    rows, columns = np.indices((size, size))
    return np.maximum(rows, columns) * (np.maximum(rows, columns) + 1) // 2 + np.minimum(rows, columns)


def weighted_scatter(weights: Array, rows: Array, totals: Array | None = None) -> Array:
    """[dim, packed]: for each column d of weights [n, dim], the sum of weight times outer product of rows [n, m].

    It is added to `totals`, if they are given.
    """
    dim, triangle = weights.shape[1], rows.shape[1] * (rows.shape[1] + 1) // 2
    totals = np.zeros((dim, triangle)) if totals is None else totals
    packed = aligned_empty((_BLOCK_ROWS + 2, -(-triangle // BLOCK) * BLOCK), np.float32)
    packed[-1], packed[:, triangle:], tile = 0, 0, aligned_empty((TILE, BLOCK), np.float32)
    weights, rows = (np.require(one, np.float32, ["C", "W"]) for one in (weights, rows))
    add_weighted_outer(totals, weights, rows, packed, np.empty(dim * _BLOCK_ROWS, np.float32), tile)
    return totals


@dataclass(frozen=True, eq=False)
class FmllrStats:
    """The log-likelihood of W = [A b] is count log|A| + sum_d (w_d . k_d - w_d' g_d w_d / 2), plus a constant."""

    count: float
    k: Array  # [dim, dim + 1]
    g: Array  # [dim, triangle]: the lower one of each g_d

    def __add__(self, other: "FmllrStats") -> "FmllrStats":
        return FmllrStats(self.count + other.count, self.k + other.k, self.g + other.g)

    def scaled(self, factor: float) -> "FmllrStats":
        return FmllrStats(factor * self.count, factor * self.k, factor * self.g)

    def whole_g(self) -> Array:
        """[dim, dim + 1, dim + 1]"""
        return self.g.take(_triangle(self.k.shape[1]), axis=1)

    @functools.cached_property
    def _side_by_side(self) -> Array:
        """Kept, since a prior is mapped again for every speaker. g was collected in no higher precision."""
        dim, size = self.k.shape
        whole = aligned_empty((size, (size * dim // BLOCK + 2) * BLOCK), np.float32)
        whole[:, size * dim :] = 0
        unpack_side_by_side(self.g, whole)
        return whole

    def mapped(self, square: Array) -> "FmllrStats":
        """The statistics that the frames would give after the [dim + 1, dim + 1] map."""
        whole, g, tile = self._side_by_side, np.empty(self.g.shape), np.empty((len(square), BLOCK), np.float32)
        single = np.ascontiguousarray(square, np.float32)
        map_side_by_side(single, whole, aligned_empty((TILE, whole.shape[1]), np.float32), tile, g)
        return FmllrStats(self.count, self.k @ square.T, g)

    def centred_on(self, transform: Array) -> "FmllrStats":
        """Of statistics whose best transform is the identity: those whose best is `transform`."""
        return self.mapped(np.linalg.inv(squared_up(transform)))

    def objective(self, transform: Array, jacobian: float | None = None) -> float:
        """`jacobian` is log |A|, if that is known."""
        rows = np.ascontiguousarray(transform, np.float64)
        of_volume = self.count * float(log_jacobian(rows) if jacobian is None else jacobian)
        return of_volume + float(np.vdot(rows, self.k)) - 0.5 * packed_quadratic(self.g, rows)


@dataclass(eq=False)
class ClassStats(Statistics):
    """`FmllrStats` for each leaf or node of a regression tree."""

    count: Array  # [classes]
    k: Array  # [classes, dim, dim + 1]
    g: Array  # [classes, dim, triangle]

    @classmethod
    def empty(cls, classes: int, dim: int) -> "ClassStats":
        triangle = (dim + 1) * (dim + 2) // 2
        return cls(np.zeros(classes), np.zeros((classes, dim, dim + 1)), np.zeros((classes, dim, triangle)))

    def __getitem__(self, index: int) -> FmllrStats:
        return FmllrStats(float(self.count[index]), self.k[index], self.g[index])

    def of_nodes(self, tree: RegressionTree) -> "ClassStats":
        return ClassStats(tree.summed(self.count), tree.summed(self.k), tree.summed(self.g))

    def named_arrays(self) -> dict[str, Array]:
        return {"fmllr_count": self.count, "fmllr_k": self.k, "fmllr_g": self.g}


def collect(gmm: GmmSet, tree: RegressionTree, feats: Array, gaussians: Posteriors) -> ClassStats:
    """Statistics of each leaf. The Gaussians of a leaf that share a frame are summed before the costly product."""
    dim, extended, gaussians = gmm.dim, with_ones(feats), gaussians.without_zeros()
    leaves = tree.leaf_of_gauss[gaussians.ids]
    cells, cell_of = unique_with_places(leaves.astype(np.int64) * len(feats) + gaussians.frames)
    mixed = weighted_sums(gmm.natural, gaussians.ids, cell_of, gaussians.weights, len(cells))
    stats = ClassStats.empty(tree.num_leaves, dim)
    stats.count += np.bincount(leaves, gaussians.weights, tree.num_leaves)
    bounds = np.searchsorted(cells, np.arange(tree.num_leaves + 1) * len(feats))
    for leaf in np.flatnonzero(np.diff(bounds)):
        span = slice(bounds[leaf], bounds[leaf + 1])
        frames = extended.take(cells[span] - leaf * len(feats), axis=0)
        stats.k[leaf] = mixed[span, :dim].T @ frames
        weighted_scatter(-2 * mixed[span, dim:-1], frames, stats.g[leaf])
    return stats


def expected_stats(gmm: GmmSet, tree: RegressionTree, mass: Array) -> ClassStats:
    """What each leaf would collect from speech drawn from the model itself, with `mass` frames of each Gaussian."""
    stats, diagonal = ClassStats.empty(tree.num_leaves, gmm.dim), np.diagonal(_triangle(gmm.dim + 1))[:-1]
    for leaf, members in enumerate(tree.members):
        precisions, means = mass[members, None] * gmm.inv_vars[members], with_ones(gmm.means[members])
        stats.count[leaf] = mass[members].sum()
        stats.k[leaf] = (precisions * means[:, :-1]).T @ means
        weighted_scatter(precisions, means, stats.g[leaf])
        stats.g[leaf][:, diagonal] += precisions.T @ gmm.variances[members]
    return stats


class Solution(NamedTuple):
    transform: Array
    jacobian: float  # log |A|
    information: float  # as `log_information`
    objective: float


def log_information(stats: FmllrStats, block: int) -> float:
    """log det of the information matrix of the free parameters, leaving out the Jacobian's curvature."""
    return invert_rows(stats.g, block)


@functools.cache
def _free_places(dim: int, block: int) -> Array:
    """[blocks, block, block + 1]: of the free parameters in a flattened transform."""
    return (free_columns(dim, block) + np.arange(dim)[:, None] * (dim + 1)).reshape(-1, max(block, 1), block + 1)


def solve(
    stats: FmllrStats, block: int, start: Array | None = None, iterations: int = KALDI_ITERATIONS, tolerance: float = 0
) -> Solution:
    """The best transform whose A has square blocks of this size."""
    dim = len(stats.k)
    places, transform = _free_places(dim, block), identity(dim)
    g_inverse = aligned_empty((dim, block + 1, padded_width(block + 1)), np.float64)
    information = invert_rows(stats.g, block, g_inverse)
    if block == 0:
        transform[:, -1] = (stats.k[:, -1] - np.diagonal(stats.g[:, -dim - 1 :])) * g_inverse[:, 0, 0]
        return Solution(transform, 0.0, information, stats.objective(transform, 0.0))
    blocks, sweeps = (transform if start is None or block < dim else start).take(places), iterations if block > 1 else 1
    g_inverse = g_inverse.reshape(*places.shape, -1)
    jacobian = update_rows(stats.count, stats.k.take(places), g_inverse, blocks, sweeps, float(tolerance))
    transform.put(places, blocks)
    # A row that has been updated has w' g w = count + w . k, whatever the other rows have done since.
    objective = stats.count * (jacobian - dim / 2) + 0.5 * float(np.vdot(transform, stats.k))
    return Solution(transform, jacobian, information, objective)
