"""The array type, and the few index tricks that several modules share."""

import math
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def offsets_of(sizes: npt.ArrayLike) -> Array:
    """Where each of some consecutive segments starts, then the end of the last."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def concatenated_ranges(starts: Array, sizes: Array) -> Array:
    """arange(start, start + size) for every pair, joined."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def unique_with_places(values: Array) -> tuple[Array, Array]:
    """As `np.unique` with its inverse, but quick where the values are sorted already."""
    steps = np.diff(values, prepend=values[:1] - 1)
    if (steps < 0).any():
        return np.unique(values, return_inverse=True)
    return values[steps > 0], np.cumsum(steps > 0) - 1


def with_ones(rows: Array) -> Array:
    """Append a column of ones, so that an affine map is one product."""
    return np.concatenate([rows, np.ones((len(rows), 1), rows.dtype)], axis=1)


def with_zero_rows(rows: Array, is_used: Array) -> Array:
    """The array that holds `rows` where `is_used` is true, and zeros elsewhere."""
    whole = np.zeros((len(is_used), *rows.shape[1:]), rows.dtype)
    whole[is_used] = rows
    return whole


def aligned_empty(shape: tuple[int, ...], dtype: type) -> Array:
    """Starting on a cache line, so that no vector load straddles two."""
    room: Array = np.empty(math.prod(shape) + 16, dtype)
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + math.prod(shape)].reshape(shape)


def windows(values: Array, size: int, shift: int) -> Array:
    """[windows, size]: a view of the overlapping stretches of a contiguous vector."""
    shape, step = ((len(values) - size) // shift + 1, size), values.itemsize
    return np.ndarray(shape, values.dtype, values, strides=(shift * step, step))
