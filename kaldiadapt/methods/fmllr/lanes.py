"""Vector code on rows of 40 doubles, for matrices that are too small for a matrix routine to be quick.

An array stands for the address of its first item. LLVM fits the vectors to the processor.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 40  # Kaldi's features mostly have 39 or 40 dimensions
MATRICES = 8  # that are inverted side by side, so that one item of each fills a cache line
ROWS = 5  # of those matrices, whose sums stay in the registers
_DOUBLES, _FUSED = ir.VectorType(ir.DoubleType(), LANES), ["contract"]


def _values(context: Any, b: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, b, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _row(b: Any, start: Any, place: Any = None, lanes: int = LANES) -> Any:
    return b.bitcast(
        start if place is None else b.gep(start, [place]), ir.VectorType(ir.DoubleType(), lanes).as_pointer()
    )


def _spread(b: Any, items: Any, place: Any) -> Any:
    first = b.insert_element(_DOUBLES(ir.Undefined), b.load(b.gep(items, [place])), ir.IntType(32)(0))
    return b.shuffle_vector(first, _DOUBLES(ir.Undefined), ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def subtract_products(_: Any, target: Any, left: Any, right: Any, scale: Any, stride: Any, count: Any) -> Any:
    """target[r] = scale * (target[r] - sum(left[:count] * right[r, :count])), for r < ROWS.

    Each item is MATRICES numbers. The rows of `target` and `right` lie `stride` items apart.
    """

    def emit(context: Any, b: Any, *call: Any) -> None:
        target, left, right, scale, stride, count = _values(context, b, *call)

        def item(start: Any, *places: Any) -> Any:
            return functools.reduce(lambda at, place: b.gep(at, [place]), places, _row(b, start, lanes=MATRICES))

        starts = [b.mul(stride, stride.type(row)) for row in range(ROWS)]
        totals = [cgutils.alloca_once_value(b, b.load(item(target, start), align=8)) for start in starts]
        with cgutils.for_range(b, count) as loop:
            shared = b.load(item(left, loop.index), align=8)
            for start, total in zip(starts, totals, strict=True):
                product = b.fmul(shared, b.load(item(right, start, loop.index), align=8), flags=_FUSED)
                b.store(b.fsub(b.load(total), product, flags=_FUSED), total)
        factor = b.load(item(scale), align=8)
        for start, total in zip(starts, totals, strict=True):
            b.store(b.fmul(b.load(total), factor), item(target, start), align=8)

    return types.void(target, left, right, scale, types.intp, types.intp), emit


@intrinsic
def combine(_: Any, target: Any, weights: Any, rows: Any, stride: Any, count: Any) -> Any:
    """target = weights[:count] @ rows[:count], where rows lie `stride` items apart."""

    def emit(context: Any, b: Any, *call: Any) -> None:
        target, weights, rows, stride, count = _values(context, b, *call)
        total = cgutils.alloca_once_value(b, _DOUBLES(0.0))
        with cgutils.for_range(b, count) as loop:
            row = b.load(_row(b, rows, b.mul(loop.index, stride)), align=8)
            product = b.fmul(_spread(b, weights, loop.index), row, flags=_FUSED)
            b.store(b.fadd(b.load(total), product, flags=_FUSED), total)
        b.store(b.load(total), _row(b, target), align=8)

    return types.void(target, weights, rows, types.intp, types.intp), emit


@intrinsic
def subtract_outer(_: Any, rows: Any, weights: Any, vector: Any, stride: Any, count: Any) -> Any:
    """rows[:count] -= outer(weights[:count], vector), where rows lie `stride` items apart."""

    def emit(context: Any, b: Any, *call: Any) -> None:
        rows, weights, vector, stride, count = _values(context, b, *call)
        values = b.load(_row(b, vector), align=8)
        with cgutils.for_range(b, count) as loop:
            row = _row(b, rows, b.mul(loop.index, stride))
            product = b.fmul(_spread(b, weights, loop.index), values, flags=_FUSED)
            b.store(b.fsub(b.load(row, align=8), product, flags=_FUSED), row, align=8)

    return types.void(rows, weights, vector, types.intp, types.intp), emit
