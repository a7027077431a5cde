"""Affine feature transforms, stored as Kaldi does: [A b], of shape [dim, dim + 1]."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array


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
