"""Inverting the matrices of all of a transform's rows at once.

Each is too small for a matrix routine to be quick. Side by side, one vector instruction serves many of them.
"""

import functools

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled
from kaldiadapt.methods.fmllr.lanes import MATRICES, subtract_products

_NO_INVERSES = np.empty((0, 0, 0))


@compiled
def _factorise(flat_g: Array, places: Array, work: Array, ones: Array) -> None:
    """Cholesky's factor goes below the diagonal of `work`, and the reciprocals of its diagonal on it."""
    for i in range(len(work)):
        row, sources = work[i].ravel(), places[i * (i + 1) // 2 * MATRICES :]
        for index in range((i + 1) * MATRICES):
            row[index] = flat_g[sources[index]]
        for j in range(i):
            subtract_products(work[i, j], work[i], work[j], work[j, j], j)
        subtract_products(work[i, i], work[i], work[i], ones, i)
        for lane in range(MATRICES):
            work[i, i, lane] = 1 / np.sqrt(work[i, i, lane])


@compiled
def _invert_factored(work: Array, minus_ones: Array, cell: Array) -> None:
    size = len(work)
    for i in range(size):  # the factor's inverse goes above the diagonal
        for j in range(i):
            for lane in range(MATRICES):
                work[j, i, lane] = 0
            subtract_products(work[j, i], work[i, j], work[j, j], work[i, i], i - j)
    for i in range(size):
        for j in range(i + 1):
            for lane in range(MATRICES):
                cell[lane] = 0
            subtract_products(cell, work[i, i], work[j, i], minus_ones, size - i)
            for lane in range(MATRICES):
                work[i, j, lane] = work[j, i, lane] = cell[lane]


@compiled
def _invert_group(g: Array, first: int, places: Array, size: int, inverses: Array) -> float:
    room, ones = np.empty(size * size * MATRICES + 8), np.ones(MATRICES)
    start = (64 - np.int64(room.ctypes.data) % 64) // 8  # no vector may straddle two cache lines
    work, lanes = (
        room[start : start + size * size * MATRICES].reshape(size, size, MATRICES),
        min(MATRICES, len(g) - first),
    )
    _factorise(g.ravel(), places, work, ones)
    log_det = 0.0
    for i in range(size):
        for lane in range(lanes):
            log_det -= 2 * np.log(work[i, i, lane])
    if len(inverses):
        _invert_factored(work, np.full(MATRICES, -1.0), np.empty(MATRICES))
        for i in range(size):
            for lane in range(lanes):
                row = inverses[first + lane, i]
                for j in range(size):
                    row[j] = work[i, j, lane]
    return log_det


@functools.cache
def free_columns(dim: int, block: int) -> Array:
    """[dim, block + 1]: the columns that each row may change: its block, then the bias. Block 0 is bias only."""
    starts = np.arange(dim) // max(block, 1) * block
    return np.column_stack([starts[:, None] + np.arange(block), np.full(dim, dim)])


@functools.cache
def _places(dim: int, block: int) -> list[Array]:
    """For each group of lanes, where the items of its triangles lie in g. Spare lanes repeat the last row."""
    rows = np.minimum(np.arange(-(-dim // MATRICES) * MATRICES), dim - 1)
    high, low = (free_columns(dim, block)[rows][:, side] for side in np.tril_indices(block + 1))
    places = rows[:, None] * ((dim + 1) * (dim + 2) // 2) + high * (high + 1) // 2 + low
    return [group.T.ravel().astype(np.uint32) for group in np.split(places, len(rows) // MATRICES)]


def invert_rows(g: Array, block: int, inverses: Array | None = None) -> float:
    """Takes the free columns of each packed matrix g[d]. Returns the sum of their log-determinants.

    inverses [dim, block + 1, block + 1 or more] takes their inverses. They must be positive definite.
    """
    room = _NO_INVERSES if inverses is None else inverses
    groups = enumerate(_places(len(g), block))
    return sum(_invert_group(g, n * MATRICES, places, block + 1, room) for n, places in groups)
