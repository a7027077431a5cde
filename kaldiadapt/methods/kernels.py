"""Compiled inner loops of the estimators: scattered sums, and many small dense systems.

No loop both sums and stores. The compiler would pick its vector or scalar form by the distance between the arrays,
and the rounding would change from run to run.
"""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled, compiled_bare
from kaldiadapt.model.vectors import BLOCK, TILE, score_tile


@compiled
def scatter_rows(totals: Array, targets: Array, rows: Array, sources: Array, weights: Array) -> None:
    """totals[targets[i]] += weights[i] * rows[sources[i]]"""
    for index in range(len(targets)):
        total, row, weight = totals[targets[index]], rows[sources[index]], weights[index]
        for d in range(len(row)):
            total[d] += weight * row[d]


@compiled_bare
def add_weighted_outer(totals: Array, weights: Array, rows: Array, packed: Array, columns: Array, tile: Array) -> None:
    """totals[d] += sum over t of weights[t, d] times the packed lower triangle of the outer product of rows[t].

    The rest is room: `packed` [frames at a time, triangle], `columns` [dim x that many] and `tile` [TILE, BLOCK].
    `packed` is padded to whole blocks. Its last two rows take what overruns, and the frame.
    """
    dim, width, step, row = len(totals), packed.shape[1], len(packed) - 2, packed[-1]
    for first in range(0, len(rows), step):
        count = min(step, len(rows) - first)
        for t in range(count):
            for i in range(rows.shape[1]):
                row[i] = rows[first + t, i]
            for i in range(rows.shape[1]):
                for j in range(0, i + 1, BLOCK):  # whole blocks, whose excess the next line overwrites
                    score_tile(row[i:], row[j:], packed[t, i * (i + 1) // 2 + j :], 1, 1, BLOCK, BLOCK)
            for d in range(dim):
                columns[d * count + t] = weights[first + t, d]
        for column in range(0, width, BLOCK):
            for d in range(0, dim, TILE):
                score_tile(columns[d * count :], packed[0, column:], tile, min(TILE, dim - d), count, width, BLOCK)
                for i in range(min(TILE, dim - d)):
                    total = totals[d + i, column:]
                    for j in range(min(BLOCK, len(total))):
                        total[j] += tile[i, j]


@compiled
def packed_quadratic(g: Array, rows: Array) -> float:
    """The sum over d of rows[d]' g[d] rows[d], where each g[d] is a packed lower triangle."""
    total = 0.0
    for d in range(len(rows)):
        row, start = rows[d], 0
        for i in range(len(row)):
            if row[i] != 0:
                lower, partial = g[d, start : start + i + 1], 0.0
                for j in range(i):
                    partial += lower[j] * row[j]
                total += row[i] * (2 * partial + lower[i] * row[i])
            start += i + 1
    return total


@compiled_bare
def unpack_side_by_side(g: Array, whole: Array) -> None:
    """whole[i, j * dim + d] = item (i, j) of the packed matrix g[d]."""
    dim = len(g)
    for i in range(dim + 1):
        for j in range(i + 1):
            items, below, above = g[:, i * (i + 1) // 2 + j], whole[i, j * dim :], whole[j, i * dim :]
            for d in range(dim):
                below[d] = above[d] = items[d]


@compiled_bare
def map_side_by_side(square: Array, whole: Array, halfway: Array, tile: Array, g: Array) -> None:
    """g[d] = square @ whole[d] @ square', packed. The rows of `whole` are padded to blocks, with one to spare.

    The rest is room: `halfway` is TILE such rows, and `tile` is [size, BLOCK].
    """
    size, dim, width = len(square), len(g), whole.shape[1]
    for top in range(0, size, TILE):
        for column in range(0, width, BLOCK):
            score_tile(square[top], whole[0, column:], halfway[0, column:], min(TILE, size - top), size, width, width)
        for i in range(top, min(top + TILE, size)):
            for first in range(0, dim, BLOCK):
                for j in range(0, i + 1, TILE):
                    score_tile(square[j], halfway[i - top, first:], tile[j], min(TILE, i + 1 - j), size, dim, BLOCK)
                for d in range(min(BLOCK, dim - first)):
                    row = g[first + d, i * (i + 1) // 2 :]
                    for j in range(i + 1):
                        row[j] = tile[j, d]


@compiled
def solve_side_by_side(packed: Array, ridge: Array, targets: Array) -> None:
    """Solve (g + diag(ridge)) x = target for many small systems at once, by LDL'. x replaces `targets`.

    packed [triangle, n] holds each g and is used up; the others are [size, n]. The systems lie along the last axis,
    so that the inner loops vectorise.
    """
    size, count = targets.shape
    scaled, total = np.empty((size, count)), np.empty(count)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for n in range(count):
                total[n] = packed[row + j, n]
            for k in range(j):
                for n in range(count):
                    total[n] -= scaled[k, n] * packed[other + k, n]
            if j == i:
                for n in range(count):
                    packed[row + i, n] = 1 / (total[n] + ridge[i, n])
            else:
                for n in range(count):
                    scaled[j, n] = total[n]
                    packed[row + j, n] = total[n] * packed[other + j, n]
                    targets[i, n] -= packed[row + j, n] * targets[j, n]
    for i in range(size - 1, -1, -1):
        for n in range(count):
            total[n] = targets[i, n] * packed[i * (i + 3) // 2, n]
        for j in range(i + 1, size):
            for n in range(count):
                total[n] -= packed[j * (j + 1) // 2 + i, n] * targets[j, n]
        for n in range(count):
            targets[i, n] = total[n]
