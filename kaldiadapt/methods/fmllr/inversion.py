"""Inverting the matrices of all of a transform's rows at once.

Each is too small for a matrix routine to be quick. Side by side, one vector instruction serves many of them.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kaldiadapt.arrays import Array, aligned_empty
from kaldiadapt.compiling import compiled

_LANES = 40  # Kaldi's features mostly have 39 or 40 dimensions
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)
_ONES = np.ones(_LANES)


@intrinsic
def _subtract_products(_: Any, target: Any, left: Any, right: Any, scale: Any, count: Any) -> Any:
    """target = scale * (target - sum(left[:count] * right[:count])), on rows of _LANES that follow one another."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> None:
        target, left, right, scale = (
            context.make_array(kind)(context, b, value).data
            for kind, value in zip(signature.args[:4], arguments, strict=False)
        )

        def row(start: Any) -> Any:
            return b.bitcast(start, _DOUBLES.as_pointer())

        total = cgutils.alloca_once_value(b, b.load(row(target), align=8))
        with cgutils.for_range(b, arguments[4]) as loop:
            place = b.mul(loop.index, loop.index.type(_LANES))
            one, other = (b.load(row(b.gep(rows, [place])), align=8) for rows in (left, right))
            b.store(b.fsub(b.load(total), b.fmul(one, other, flags=["contract"]), flags=["contract"]), total)
        b.store(b.fmul(b.load(total), b.load(row(scale), align=8)), row(target), align=8)

    return types.void(target, left, right, scale, types.intp), emit


@compiled
def _factorise(flat_g: Array, places: Array, work: Array, ones: Array) -> None:
    """Cholesky's factor goes below the diagonal of `work`, and the reciprocals of its diagonal on it."""
    for i in range(len(work)):
        row, sources = work[i].ravel(), places[i * (i + 1) // 2 * _LANES :]
        for index in range((i + 1) * _LANES):
            row[index] = flat_g[sources[index]]
        for j in range(i):
            _subtract_products(work[i, j], work[i], work[j], work[j, j], j)
        _subtract_products(work[i, i], work[i], work[i], ones, i)
        for lane in range(_LANES):
            work[i, i, lane] = 1 / np.sqrt(work[i, i, lane])


@compiled
def _invert_factored(work: Array, minus_ones: Array, cell: Array) -> None:
    size = len(work)
    for i in range(size):  # the factor's inverse goes above the diagonal
        for j in range(i):
            for lane in range(_LANES):
                work[j, i, lane] = 0
            _subtract_products(work[j, i], work[i, j], work[j, j], work[i, i], i - j)
    for i in range(size):
        for j in range(i + 1):
            for lane in range(_LANES):
                cell[lane] = 0
            _subtract_products(cell, work[i, i], work[j, i], minus_ones, size - i)
            for lane in range(_LANES):
                work[i, j, lane] = work[j, i, lane] = cell[lane]


@functools.cache
def free_columns(dim: int, block: int) -> Array:
    """[dim, block + 1]: the columns that each row may change: its block, then the bias. Block 0 is bias only."""
    starts = np.arange(dim) // max(block, 1) * block
    return np.column_stack([starts[:, None] + np.arange(block), np.full(dim, dim)])


@functools.cache
def _places(dim: int, block: int) -> list[Array]:
    """For each group of lanes, where the items of its triangles lie in g. Spare lanes repeat the last row."""
    rows = np.minimum(np.arange(-(-dim // _LANES) * _LANES), dim - 1)
    high, low = (free_columns(dim, block)[rows][:, side] for side in np.tril_indices(block + 1))
    places = rows[:, None] * ((dim + 1) * (dim + 2) // 2) + high * (high + 1) // 2 + low
    return [group.T.ravel().astype(np.uint32) for group in np.split(places, len(rows) // _LANES)]


def invert_rows(g: Array, block: int, inverses: Array | None = None) -> float:
    """Takes the free columns of each packed matrix g[d]. Returns the sum of their log-determinants.

    inverses [dim, block + 1, block + 1] takes their inverses. They must be positive definite.
    """
    dim, size, log_det = len(g), block + 1, 0.0
    work = aligned_empty((size, size, _LANES), np.float64)
    for first, places in zip(range(0, dim, _LANES), _places(dim, block), strict=True):
        _factorise(g.ravel(), places, work, _ONES)
        log_det -= 2 * np.log(work.reshape(-1, _LANES)[:: size + 1, : dim - first]).sum()
        if inverses is not None:
            _invert_factored(work, -_ONES, np.empty(_LANES))
            inverses[first : first + _LANES] = work[:, :, : dim - first].transpose(2, 0, 1)
    return float(log_det)
