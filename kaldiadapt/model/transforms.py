"""Affine feature transforms, stored as Kaldi does: [A b], of shape [dim, dim + 1]."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree


@dataclass(frozen=True, eq=False)
class ClassTransforms:
    """One transform for each class of regression-tree leaves."""

    matrices: Array  # [classes, dim, dim + 1]
    class_of_leaf: Array  # [leaves]


def identity(dim: int) -> Array:
    return np.eye(dim, dim + 1)


def squared_up(transform: Array) -> Array:
    """The [dim + 1, dim + 1] matrix that maps [x, 1] to [A x + b, 1]."""
    square = np.eye(transform.shape[1])
    square[:-1] = transform
    return square


def apply_transform(transform: Array | None, feats: Array) -> Array:
    if transform is None:
        return feats
    transform = transform.astype(feats.dtype)
    return feats @ transform[:, :-1].T + transform[:, -1]


def log_jacobian(transform: Array) -> Array:
    """log |det A| of one transform or of a stack of them."""
    return np.linalg.slogdet(transform[..., :-1].astype(np.float64))[1]


@dataclass(frozen=True, eq=False)
class FeatureTransforms:
    """What a speaker's features go through: nothing, one global `transform`, or one for each class of `regtree`."""

    transform: Array | None = None
    classes: ClassTransforms | None = None
    regtree: RegressionTree | None = None

    def __bool__(self) -> bool:
        return self.transform is not None or self.classes is not None

    @cached_property
    def matrices(self) -> Array | None:
        """[classes, dim, dim + 1], where a global transform is the only class."""
        if self.classes is not None:
            return self.classes.matrices.astype(np.float32)
        return None if self.transform is None else self.transform[None].astype(np.float32)

    def class_of(self, gaussians: Array) -> Array:
        if self.classes is None or self.regtree is None:
            return np.zeros(len(gaussians), np.int64)
        return self.classes.class_of_leaf[self.regtree.leaf_of_gauss[gaussians]].astype(np.int64)

    def as_classes(self, dim: int, num_leaves: int) -> ClassTransforms:
        matrices = identity(dim)[None] if self.matrices is None else self.matrices
        return self.classes or ClassTransforms(matrices, np.zeros(num_leaves, np.int64))

    def applied(self, feats: Array, gaussians: Posteriors) -> tuple[Array, Posteriors]:
        """The features as each Gaussian sees them, and the Gaussian posteriors of those rows.

        `feats` is [frames, dim]. Under class transforms a frame becomes one row for each class that has a share of it.
        """
        if self.classes is None:
            return apply_transform(self.transform, feats), gaussians
        matrices = self.classes.matrices
        pairs = gaussians.frames.astype(np.int64) * len(matrices) + self.class_of(gaussians.ids)
        pairs, row_of_entry = np.unique(pairs, return_inverse=True)
        frames, classes = np.divmod(pairs, len(matrices))
        rows = np.empty((len(pairs), feats.shape[1]), feats.dtype)
        for number, matrix in enumerate(matrices):
            rows[classes == number] = apply_transform(matrix, feats[frames[classes == number]])
        order = np.argsort(row_of_entry, kind="stable")
        entries = row_of_entry[order].astype(np.int32), gaussians.ids[order], gaussians.weights[order]
        return rows, Posteriors(len(rows), *entries)

    def applied_to_sums(self, sums: Array, gaussians: Array) -> Array:
        """From the sums of [x, 1] of these Gaussians, [gaussians, dim + 1], to those of the transformed features."""
        if self.matrices is None:
            return sums
        if len(self.matrices) == 1:
            return sums @ squared_up(self.matrices[0]).T.astype(np.float32)
        moved, classes = sums.copy(), self.class_of(gaussians)
        for number, matrix in enumerate(self.matrices):
            moved[classes == number, :-1] = sums[classes == number] @ matrix.T
        return moved

    def after(self, first: "FeatureTransforms") -> "FeatureTransforms":
        """`first`, and then these. If both have classes, they must have the same regression tree."""
        outer, inner = self.matrices, first.matrices
        if inner is None or outer is None:
            return self or first
        tree = self.regtree or first.regtree
        if tree is None:
            return FeatureTransforms((outer[0] @ squared_up(inner[0])).astype(np.float32))
        classes = [one.as_classes(outer.shape[1], tree.num_leaves).class_of_leaf for one in (self, first)]
        pairs, class_of_leaf = np.unique(np.column_stack(classes), axis=0, return_inverse=True)
        matrices = np.array([outer[a] @ squared_up(inner[b]) for a, b in pairs], np.float32)
        return FeatureTransforms(None, ClassTransforms(matrices, class_of_leaf.ravel()), tree)
