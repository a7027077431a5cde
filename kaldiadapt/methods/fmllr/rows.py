"""Row-by-row fMLLR (Gales, 1998), compiled. Rows are padded with zeros to whole vectors."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled, compiled_bare
from kaldiadapt.methods.fmllr.lanes import LANES, combine, subtract_outer


def padded_width(size: int) -> int:
    return -(-size // LANES) * LANES


@compiled_bare
def _invert(matrix: Array, swaps: Array, row: Array, factors: Array) -> float:
    """Gauss-Jordan in place. Returns log |det|."""
    (size, width), log_det = matrix.shape, 0.0
    for i in range(size):
        swaps[i] = i
        for j in range(i + 1, size):
            if abs(matrix[j, i]) > abs(matrix[swaps[i], i]):
                swaps[i] = j
        if swaps[i] != i:
            for k in range(size):
                matrix[i, k], matrix[swaps[i], k] = matrix[swaps[i], k], matrix[i, k]
        scale = 1 / matrix[i, i]
        log_det -= np.log(abs(scale))
        for j in range(size):
            factors[j], matrix[j, i] = matrix[j, i], j == i
        for k in range(width):
            row[k] = matrix[i, k] * scale
        for lane in range(0, width, LANES):
            subtract_outer(matrix[0, lane:], factors, row[lane:], width, size)
        for k in range(width):
            matrix[i, k] = row[k]
    for i in range(size - 1, -1, -1):
        if swaps[i] != i:
            for k in range(size):
                matrix[k, i], matrix[k, swaps[i]] = matrix[k, swaps[i]], matrix[k, i]
    return log_det


@compiled
def update_rows(count: float, k: Array, g_inverse: Array, blocks: Array, iterations: int, tolerance: float) -> float:
    """In place, on independent blocks [n, size, size + 1]. Returns log |det| of the result.

    k is [n, size, size + 1] and g_inverse [n, size, size + 1, padded]. A block stops when a sweep gains less than
    `tolerance`. Its inverse follows each new row by a rank-one update, where Kaldi inverts afresh.
    """
    size, width, log_det = blocks.shape[1], g_inverse.shape[3], 0.0
    pulls, inverse, swaps = np.empty((size, width)), np.zeros((size, width)), np.empty(size, np.int64)
    direction, step, cofactor, stiffness = np.empty(width), np.empty(width), np.empty(width), np.empty((size, width))
    for index in range(len(blocks)):
        block = blocks[index]
        for d in range(size):
            for i in range(size):
                inverse[d, i] = block[d, i]
            for i in range(size + 1):
                stiffness[d, i] = 0.5 / g_inverse[index, d, i, i]
            for lane in range(0, width, LANES):
                combine(pulls[d, lane:], k[index, d], g_inverse[index, d, 0, lane:], width, size + 1)
        log_det += _invert(inverse, swaps, direction, cofactor)
        for _ in range(iterations):
            gain = 0.0
            for d in range(size):
                own, curvature, slope = g_inverse[index, d], 0.0, 0.0
                for i in range(size):
                    cofactor[i] = inverse[i, d]
                for lane in range(0, width, LANES):
                    combine(direction[lane:], cofactor, own[0, lane:], width, size)
                for i in range(size):
                    curvature += cofactor[i] * direction[i]
                    slope += cofactor[i] * pulls[d, i]
                # Of the two stationary points, the better lies on the side of the slope.
                root = np.sqrt(slope * slope + 4 * curvature * count)
                alpha = 2 * count / (slope + (root if slope >= 0 else -root))
                for i in range(size + 1):
                    direction[i] = alpha * direction[i] + pulls[d, i]
                for i in range(size + 1):
                    step[i] = direction[i] - block[d, i]
                    block[d, i] = direction[i]
                for i in range(size + 1):
                    gain += step[i] ** 2 * stiffness[d, i]
                shrinkage = alpha / count  # the old determinant over the new
                log_det -= np.log(abs(shrinkage))
                for i in range(size):
                    cofactor[i] *= shrinkage
                for lane in range(0, width, LANES):
                    combine(direction[lane:], step, inverse[0, lane:], width, size)
                    subtract_outer(inverse[0, lane:], cofactor, direction[lane:], width, size)
            if gain < tolerance:
                break
    return log_det
