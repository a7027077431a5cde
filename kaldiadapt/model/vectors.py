"""The two innermost steps of scoring, as vector code over a block of frames.

A matrix routine would write every Gaussian's scores to memory, and needs many pdfs at once to be quick. These keep
one pdf's sums in registers, so a search can score only the pdfs that it reaches. LLVM fits them to the processor.
"""

import math
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Frames, and Gaussians whose sums for that many frames fit the registers. One sum in memory would triple the time.
BLOCK, TILE = (32, 8) if binding.get_host_cpu_features().get("avx512f") else (16, 6)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), BLOCK), ir.VectorType(ir.IntType(32), BLOCK)


class _Code:
    """Emits operations on vectors of BLOCK floats."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [  # an array stands for the address of its first item
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def row(self, base: Any, index: Any, stride: Any = None) -> Any:
        start = self.builder.gep(base, [self.builder.mul(index, index.type(BLOCK) if stride is None else stride)])
        return self.builder.bitcast(start, _FLOATS.as_pointer())

    def load(self, base: Any, index: Any, stride: Any = None) -> Any:
        return self.builder.load(self.row(base, index, stride), align=4)

    def spread(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, _FLOATS(ir.Undefined), _INTEGERS(None))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.fmuladd.v{BLOCK}f32")
        return self.builder.call(function, [a, b, c])

    def larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        total = _FLOATS(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = self.multiply_add(total, x, _FLOATS(coefficient))
        return total

    def exp(self, x: Any) -> Any:
        """Of x <= 0: a power of two from the bits, times a Taylor series of the rest."""
        b = self.builder
        x = b.fmul(self.larger(x, _FLOATS(-60.0)), _FLOATS(1 / math.log(2)))
        whole = b.fptosi(b.fsub(x, _FLOATS(0.5)), _INTEGERS)
        series = [math.log(2) ** n / math.factorial(n) for n in range(6)]
        rest, exponent = self.polynomial(b.fsub(x, b.sitofp(whole, _FLOATS)), series), b.shl(whole, _INTEGERS(23))
        return b.bitcast(b.add(b.bitcast(rest, _INTEGERS), exponent), _FLOATS)

    def log(self, x: Any) -> Any:
        """Of x > 0: the exponent from the bits, plus the series of 2 atanh for the rest."""
        b, bits = self.builder, self.builder.bitcast(x, _INTEGERS)
        exponent = b.ashr(b.sub(bits, _INTEGERS(0x3F3504F3)), _INTEGERS(23))  # leaves a rest from 0.71 to 1.41
        rest = b.bitcast(b.sub(bits, b.shl(exponent, _INTEGERS(23))), _FLOATS)
        ratio = b.fdiv(b.fsub(rest, _FLOATS(1.0)), b.fadd(rest, _FLOATS(1.0)))
        series = b.fmul(ratio, self.polynomial(b.fmul(ratio, ratio), [2.0, 2 / 3, 2 / 5, 2 / 7]))
        return self.multiply_add(b.sitofp(exponent, _FLOATS), _FLOATS(math.log(2)), series)


@intrinsic
def score_tile(
    _: Any, natural: Any, inputs: Any, scores: Any, count: Any, width: Any, stride: Any, spacing: Any
) -> Any:
    """scores[:count] = natural[:count] @ inputs, of shapes [count, width] and [width, BLOCK], with count <= TILE.

    The rows of `inputs` lie `stride` items apart, and those of `scores` `spacing`.
    """

    def emit(*call: Any) -> None:
        code = _Code(*call)
        b, (natural, inputs, scores, count, width, stride, spacing) = code.builder, code.arguments
        done = b.append_basic_block()
        switch = b.switch(count, done)
        for size in range(1, TILE + 1):
            switch.add_case(count.type(size), case := b.append_basic_block())
            b.position_at_end(case)
            sums = [cgutils.alloca_once_value(b, _FLOATS(0.0)) for _ in range(size)]
            rows = [b.gep(natural, [b.mul(width, width.type(row))]) for row in range(size)]
            with cgutils.for_range(b, width) as loop:
                values = code.load(inputs, loop.index, stride)
                for total, row in zip(sums, rows, strict=True):
                    weight = code.spread(b.load(b.gep(row, [loop.index])))
                    b.store(code.multiply_add(weight, values, b.load(total)), total)
            for row, total in enumerate(sums):
                b.store(b.load(total), code.row(scores, count.type(row), spacing), align=4)
            b.branch(done)
        b.position_at_end(done)

    return types.void(natural, inputs, scores, *[types.intp] * 4), emit


@intrinsic
def sum_in_logs(_: Any, scores: Any, count: Any, shift: Any, scale: Any) -> Any:
    """scores[0] = scale * (log(sum(exp(scores[:count]))) + shift), where `scores` is [count, BLOCK]."""

    def emit(*call: Any) -> None:
        code = _Code(*call)
        b, (scores, count, shift, scale) = code.builder, code.arguments
        peak, total = cgutils.alloca_once_value(b, _FLOATS(-1e30)), cgutils.alloca_once_value(b, _FLOATS(0.0))
        with cgutils.for_range(b, count) as loop:
            b.store(code.larger(code.load(scores, loop.index), b.load(peak)), peak)
        with cgutils.for_range(b, count) as loop:
            b.store(b.fadd(b.load(total), code.exp(b.fsub(code.load(scores, loop.index), b.load(peak)))), total)
        shifted = b.fadd(b.fadd(b.load(peak), code.log(b.load(total))), code.spread(shift))
        b.store(b.fmul(code.spread(scale), shifted), code.row(scores, count.type(0)), align=4)

    return types.void(scores, types.intp, types.float32, types.float32), emit


@intrinsic
def prefetch(_: Any, items: Any, index: Any) -> Any:
    """Start to bring items[index] into the cache. Any index is safe."""

    def emit(*call: Any) -> None:
        code, number = _Code(*call), ir.IntType(32)
        b, (items, index) = code.builder, code.arguments
        address = b.bitcast(b.gep(items, [index]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
        b.call(function, [address, number(0), number(3), number(1)])  # for reading, in every level, of data

    return types.void(items, types.uintp), emit
