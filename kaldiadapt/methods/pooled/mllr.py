"""Tree MLLR on means, in two ways: by a count threshold, or with each node shrunk towards its parent."""

import functools

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.methods.fmllr.estimation import weighted_scatter
from kaldiadapt.methods.fmllr.inversion import free_columns
from kaldiadapt.methods.kernels import solve_side_by_side
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.regtree import RegressionTree


class TreeMllr:
    """Fits offsets from a model's means as affine functions of those means, block by block.

    The means are standardised first, so that a prior's strength can be given in frames.
    """

    def __init__(self, gmm: GmmSet, tree: RegressionTree, mass: Array, block: int) -> None:
        self._gmm, self._tree, self._block = gmm, tree, block
        centred = gmm.means - mass @ gmm.means
        self._precision = mass @ gmm.inv_vars
        self._spread = np.sqrt(mass @ centred**2 + 1e-3 / self._precision)
        self._inputs = with_ones((centred / self._spread).astype(np.float32))
        self._columns = free_columns(gmm.dim, block)

    def _leaf_stats(self, counts: Array, offsets: Array, members: Array) -> tuple[Array, Array]:
        """k [dim, block + 1] and g [dim, packed] of one leaf."""
        seen = members[counts[members] > 0]
        weights = (counts[seen, None] * self._gmm.inv_vars[seen]).astype(np.float32)
        k, g = [], []
        for first in range(0, self._gmm.dim, self._block):
            span, inputs = slice(first, first + self._block), self._inputs[seen][:, self._columns[first]]
            k.append((weights[:, span] * offsets[seen, span]).T @ inputs)
            g.append(weighted_scatter(weights[:, span], inputs))
        return np.concatenate(k), np.concatenate(g)

    def _node_stats(self, counts: Array, offsets: Array) -> tuple[Array, Array, Array]:
        tree = self._tree
        k, g = zip(*(self._leaf_stats(counts, offsets, members) for members in tree.members), strict=True)
        leaf_counts = np.bincount(tree.leaf_of_gauss, counts, tree.num_leaves)
        return tree.summed(leaf_counts), tree.summed(np.array(k, np.float64)), tree.summed(np.array(g))

    def _step(self, k: Array, g: Array, centre: Array, ridge: Array) -> Array:
        """The rows [dim, block + 1] that fit best under a prior of precision `ridge` at `centre`."""
        rows = (k + ridge * centre).T.copy()
        solve_side_by_side(g.T.copy(), ridge.T.copy(), rows)
        return rows.T

    @functools.cached_property
    def _is_own_column(self) -> Array:
        return self._columns == np.arange(self._gmm.dim)[:, None]

    def shrunk(
        self, counts: Array, offsets: Array, bias_frames: float, scale_frames: float, mix_frames: float
    ) -> Array:
        """[leaves, dim, block + 1]. offsets [gauss, dim] are the observed means less the model's."""
        frames = np.where(self._is_own_column, scale_frames, mix_frames)
        frames[:, -1] = bias_frames
        return self._descend(counts, offsets, frames, 1.0, inherit=True)

    def thresholded(self, counts: Array, offsets: Array, min_frames: float) -> Array:
        """Maximum likelihood at the deepest node with enough frames. One frame of ridge keeps it solvable."""
        return self._descend(counts, offsets, np.ones(self._columns.shape), min_frames, inherit=False)

    def _descend(self, counts: Array, offsets: Array, frames: Array, min_frames: float, inherit: bool) -> Array:
        tree, (node_counts, k, g) = self._tree, self._node_stats(counts, offsets)
        ridge, rows = frames * self._precision[:, None], np.zeros_like(k)
        for node in reversed(range(tree.num_nodes)):
            rows[node] = rows[tree.parents[node]]
            if node_counts[node] >= min_frames:
                rows[node] = self._step(k[node], g[node], rows[node] * inherit, ridge)
        return rows[: tree.num_leaves]

    def _dense(self, rows: Array) -> Array:
        dense = np.zeros((self._gmm.dim, self._gmm.dim + 1), np.float32)
        np.put_along_axis(dense, self._columns, rows, axis=1)
        return dense

    def offsets(self, leaf_rows: Array) -> Array:
        """[gauss, dim]: what the transforms add to each mean."""
        moved = np.empty_like(self._gmm.means)
        for members, rows in zip(self._tree.members, leaf_rows, strict=True):
            moved[members] = self._inputs[members] @ self._dense(rows).T
        return moved

    def mapped_variances(self, leaf_rows: Array, variances: Array) -> Array:
        """The diagonal of A U A' for each Gaussian's diagonal U."""
        mapped = np.empty_like(variances)
        for members, rows in zip(self._tree.members, leaf_rows, strict=True):
            matrix = np.eye(self._gmm.dim) + self._dense(rows)[:, :-1] / self._spread
            mapped[members] = variances[members] @ (matrix**2).T
        return mapped
