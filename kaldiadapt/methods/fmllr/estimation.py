"""fMLLR: its statistics, its prior, and the best transform of each form."""

import functools
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.methods.kernels import invert_each, packed_outer, update_rows
from kaldiadapt.methods.statistics import Statistics, weighted_sums
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import identity, log_jacobian, squared_up

KALDI_ITERATIONS = 40
_BLOCK_ROWS = 256  # the outer products of this many frames stay in the cache


@functools.cache
def _triangle(size: int) -> Array:
    rows, columns = np.indices((size, size))
    return np.maximum(rows, columns) * (np.maximum(rows, columns) + 1) // 2 + np.minimum(rows, columns)


def weighted_scatter(weights: Array, rows: Array) -> Array:
    """[dim, packed]: for each column d of weights [n, dim], the sum of weight times outer product of rows [n, m]."""
    total = np.zeros((weights.shape[1], rows.shape[1] * (rows.shape[1] + 1) // 2))
    for start in range(0, len(rows), _BLOCK_ROWS):
        span = slice(start, start + _BLOCK_ROWS)
        total += weights[span].T @ packed_outer(np.ascontiguousarray(rows[span], np.float32))
    return total


def unpack_scatter(packed: Array, size: int) -> Array:
    return np.take(packed, _triangle(size), axis=-1)


@dataclass(frozen=True, eq=False)
class FmllrStats:
    """The log-likelihood of W = [A b] is count log|A| + sum_d (w_d . k_d - w_d' g_d w_d / 2), plus a constant."""

    count: float
    k: Array  # [dim, dim + 1]
    g: Array  # [dim, dim + 1, dim + 1]

    def __add__(self, other: "FmllrStats") -> "FmllrStats":
        return FmllrStats(self.count + other.count, self.k + other.k, self.g + other.g)

    def scaled(self, factor: float) -> "FmllrStats":
        return FmllrStats(factor * self.count, factor * self.k, factor * self.g)

    def mapped(self, square: Array) -> "FmllrStats":
        """The statistics that the frames would give after the [dim + 1, dim + 1] map."""
        return FmllrStats(self.count, self.k @ square.T, square @ self.g @ square.T)

    def centred_on(self, transform: Array) -> "FmllrStats":
        """Of statistics whose best transform is the identity: those whose best is `transform`."""
        return self.mapped(np.linalg.inv(squared_up(transform)))

    def objective(self, transform: Array) -> float:
        curvature = (self.g @ transform[:, :, None])[:, :, 0]
        return float(self.count * log_jacobian(transform) + (transform * (self.k - 0.5 * curvature)).sum())


@dataclass(eq=False)
class ClassStats(Statistics):
    """`FmllrStats` for each leaf or node of a regression tree, with each g as its lower triangle."""

    count: Array  # [classes]
    k: Array  # [classes, dim, dim + 1]
    g: Array  # [classes, dim, triangle]

    @classmethod
    def empty(cls, classes: int, dim: int) -> "ClassStats":
        triangle = (dim + 1) * (dim + 2) // 2
        return cls(np.zeros(classes), np.zeros((classes, dim, dim + 1)), np.zeros((classes, dim, triangle)))

    def __getitem__(self, index: int) -> FmllrStats:
        return FmllrStats(float(self.count[index]), self.k[index], unpack_scatter(self.g[index], self.k.shape[2]))

    def of_nodes(self, tree: RegressionTree) -> "ClassStats":
        return ClassStats(tree.summed(self.count), tree.summed(self.k), tree.summed(self.g))

    def named_arrays(self) -> dict[str, Array]:
        return {"fmllr_count": self.count, "fmllr_k": self.k, "fmllr_g": self.g}


def collect(gmm: GmmSet, tree: RegressionTree, feats: Array, gaussians: Posteriors) -> ClassStats:
    """Statistics of each leaf. The Gaussians of a leaf that share a frame are summed before the costly product."""
    dim, extended = gmm.dim, with_ones(feats)
    cells, cell_of = np.unique(
        tree.leaf_of_gauss[gaussians.ids].astype(np.int64) * len(feats) + gaussians.frames, return_inverse=True
    )
    mixed = weighted_sums(gmm.natural, gaussians.ids, cell_of, gaussians.weights, len(cells))
    stats = ClassStats.empty(tree.num_leaves, dim)
    stats.count += np.bincount(tree.leaf_of_gauss[gaussians.ids], gaussians.weights, tree.num_leaves)
    bounds = np.searchsorted(cells, np.arange(tree.num_leaves + 1) * len(feats))
    for leaf in np.flatnonzero(np.diff(bounds)):
        span = slice(bounds[leaf], bounds[leaf + 1])
        frames = extended[cells[span] % len(feats)]
        stats.k[leaf] = mixed[span, :dim].T @ frames
        stats.g[leaf] = -2 * weighted_scatter(mixed[span, dim:-1], frames)
    return stats


def expected_stats(gmm: GmmSet, tree: RegressionTree, mass: Array) -> ClassStats:
    """What each leaf would collect from speech drawn from the model itself, with `mass` frames of each Gaussian."""
    stats, diagonal = ClassStats.empty(tree.num_leaves, gmm.dim), np.diagonal(_triangle(gmm.dim + 1))[:-1]
    for leaf, members in enumerate(tree.members):
        precisions, means = mass[members, None] * gmm.inv_vars[members], with_ones(gmm.means[members])
        stats.count[leaf] = mass[members].sum()
        stats.k[leaf] = (precisions * means[:, :-1]).T @ means
        stats.g[leaf] = weighted_scatter(precisions, means)
        stats.g[leaf][:, diagonal] += precisions.T @ gmm.variances[members]
    return stats


@functools.cache
def free_columns(dim: int, block: int) -> Array:
    """[dim, block + 1]: the columns that each row may change: its block, then the bias. Block 0 is bias only."""
    starts = np.arange(dim) // max(block, 1) * block
    return np.column_stack([starts[:, None] + np.arange(block), np.full(dim, dim)])


def restricted(g: Array, block: int) -> Array:
    """A copy of the part of g [dim, dim + 1, dim + 1] that concerns the free columns."""
    if block == len(g):
        return g.copy()
    columns = free_columns(len(g), block)
    return g[np.arange(len(g))[:, None, None], columns[:, :, None], columns[:, None, :]]


def log_information(stats: FmllrStats, block: int) -> float:
    """log det of the information matrix of the free parameters, leaving out the Jacobian's curvature."""
    return invert_each(restricted(stats.g, block))


def solve(
    stats: FmllrStats, block: int, start: Array | None = None, iterations: int = KALDI_ITERATIONS, tolerance: float = 0
) -> tuple[Array, float]:
    """The best transform whose A has square blocks of this size, and `log_information`."""
    dim = len(stats.k)
    rows, columns, transform = np.arange(dim)[:, None], free_columns(dim, block), identity(dim)
    g_inverse = restricted(stats.g, block)
    information = invert_each(g_inverse)
    if block == 0:
        transform[:, -1] = (stats.k[:, -1] - np.diagonal(stats.g[:, :, -1])) * g_inverse.ravel()
        return transform, information
    shape = (dim // block, block, block + 1)
    blocks = (transform if start is None or block < dim else start)[rows, columns].reshape(shape)
    k = stats.k[rows, columns].reshape(shape)
    update_rows(stats.count, k, g_inverse.reshape(*shape, -1), blocks, iterations if block > 1 else 1, float(tolerance))
    transform[rows, columns] = blocks.reshape(dim, -1)
    return transform, information
