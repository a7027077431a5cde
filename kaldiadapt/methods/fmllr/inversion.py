"""Inverting the matrices of all of a transform's rows at once.

Each is too small for a matrix routine to be quick. Side by side, one vector instruction serves many of them.
"""

import functools

import numpy as np

from kaldiadapt.arrays import Array, aligned_empty
from kaldiadapt.compiling import compiled_bare
from kaldiadapt.methods.fmllr.lanes import MATRICES, ROWS, subtract_products

_NO_INVERSES = np.empty((0, 0, 0))
_ZEROS, _ONES, _MINUS_ONES = range(3)  # rows of `constants`


@compiled_bare
def _factorise(lower: Array, size: int, constants: Array) -> None:
    """Cholesky's factor takes the place of the lower triangle, with the reciprocals of its diagonal."""
    stride = lower.shape[1]
    for j in range(size):
        for i in range(j, size, ROWS):
            subtract_products(lower[i, j], lower[j], lower[i], constants[_ONES], stride, j)
        for lane in range(MATRICES):
            lower[j, j, lane] = 1 / np.sqrt(lower[j, j, lane])
        for i in range(j + 1, size, ROWS):
            subtract_products(lower[i, j], lower, lower, lower[j, j], stride, 0)


@compiled_bare
def _invert_factored(lower: Array, upper: Array, size: int, constants: Array) -> None:
    """`upper` takes the transpose of the factor's inverse. `lower` then takes the upper triangle of the inverse."""
    stride = lower.shape[1]
    for i in range(size):
        for j in range(0, i, ROWS):
            subtract_products(upper[j, i], upper, upper, constants[_ZEROS], stride, 0)
            subtract_products(upper[j, i], lower[i, j], upper[j, j], lower[i, i], stride, i - j)
        for lane in range(MATRICES):
            upper[i, i, lane] = lower[i, i, lane]
    for i in range(size):
        for j in range(0, i + 1, ROWS):
            subtract_products(lower[j, i], upper, upper, constants[_ZEROS], stride, 0)
            subtract_products(lower[j, i], upper[i, i], upper[j, i], constants[_MINUS_ONES], stride, size - i)


@compiled_bare
def _invert_all(flat_g: Array, places: Array, dim: int, size: int, inverses: Array, room: Array) -> float:
    lower, upper, constants, log_det = room[0], room[1], room[1, -1], 0.0
    for lane in range(MATRICES):
        constants[_ONES, lane], constants[_MINUS_ONES, lane] = 1, -1
    for first in range(0, dim, MATRICES):
        sources, lanes = places[first // MATRICES], min(MATRICES, dim - first)
        for i in range(size):
            for j in range(i + 1):
                for lane in range(MATRICES):
                    lower[i, j, lane] = flat_g[sources[i * (i + 1) // 2 + j, lane]]
        _factorise(lower, size, constants)
        for i in range(size):
            product = 1.0  # one logarithm serves all
            for lane in range(lanes):
                product *= lower[i, i, lane]
            log_det -= 2 * np.log(product)
        if len(inverses):
            _invert_factored(lower, upper, size, constants)
            for i in range(size):
                for lane in range(lanes):
                    row = inverses[first + lane, i]
                    for j in range(i):
                        row[j] = lower[j, i, lane]
                    for j in range(i, size):
                        row[j] = lower[i, j, lane]
                    for j in range(size, len(row)):
                        row[j] = 0
    return log_det


@functools.cache
def free_columns(dim: int, block: int) -> Array:
    """[dim, block + 1]: the columns that each row may change: its block, then the bias. Block 0 is bias only."""
    starts = np.arange(dim) // max(block, 1) * block
    return np.column_stack([starts[:, None] + np.arange(block), np.full(dim, dim)])


@functools.cache
def _places(dim: int, block: int) -> Array:
    """[groups, triangle, MATRICES]: where each item lies in g. Spare lanes repeat the last row."""
    rows = np.minimum(np.arange(-(-dim // MATRICES) * MATRICES), dim - 1)
    high, low = (free_columns(dim, block)[rows][:, side] for side in np.tril_indices(block + 1))
    places = rows[:, None] * ((dim + 1) * (dim + 2) // 2) + high * (high + 1) // 2 + low
    return np.ascontiguousarray(places.reshape(-1, MATRICES, places.shape[1]).mT, np.uint32)


def invert_rows(g: Array, block: int, inverses: Array | None = None) -> float:
    """Takes the free columns of each packed matrix g[d]. Returns the sum of their log-determinants.

    inverses [dim, block + 1, block + 1 or more] takes their inverses, and then zeros. They must be positive definite.
    """
    room = aligned_empty((2, block + ROWS + 2, (block + 4) | 1, MATRICES), np.float64)
    room[:], targets = 0, _NO_INVERSES if inverses is None else inverses
    return _invert_all(g.ravel(), _places(len(g), block), len(g), block + 1, targets, room)
