"""Compiled passes over all the Gaussians of a model. As array expressions, each would be half a dozen passes.

`sums` [gauss, dim + 1] are those of [x, 1], and `telling` [gauss] is how much each Gaussian's offset counts.
"""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled_bare

_LEAST_SCALE = np.float32(0.1)  # digital silence must not take a variance to zero
_LEAST_COUNT = np.float32(1e-10)


@compiled_bare
def regression_rows(seen: Array, directions: Array, sums: Array, means: Array, telling: Array, rows: Array) -> None:
    """For each Gaussian of `seen`: its directions and then its observed offset, times the root of its weight."""
    for index in range(len(seen)):
        own, total, mean = directions[seen[index]], sums[seen[index]], means[seen[index]]
        root, left, right = np.sqrt(telling[seen[index]]), rows[index], rows[index, len(own) :]
        share = root / max(total[-1], _LEAST_COUNT)
        for k in range(len(own)):
            left[k] = root * own[k]
        for d in range(len(mean)):
            right[d] = share * total[d] - root * mean[d]


@compiled_bare
def add_residuals(pdfs: Array, sums: Array, means: Array, inv_vars: Array, telling: Array, totals: Array) -> None:
    """totals [2, pdfs, dim] takes the precisions of the offsets from `means`, and the offsets times those."""
    for gaussian in range(len(pdfs)):
        weight = telling[gaussian]
        if weight > 0:
            total, mean, precision = sums[gaussian], means[gaussian], inv_vars[gaussian]
            precisions, pulls = totals[0, pdfs[gaussian]], totals[1, pdfs[gaussian]]
            share = weight / max(total[-1], _LEAST_COUNT)
            for d in range(len(mean)):
                precisions[d] += weight * precision[d]
            for d in range(len(mean)):
                pulls[d] += precision[d] * (share * total[d] - weight * mean[d])


@compiled_bare
def move_means(pdfs: Array, shifts: Array, sums: Array, prior_frames: Array, means: Array) -> None:
    """Each mean takes its pdf's shift, and is then the centre of a prior for its own frames."""
    for gaussian in range(len(pdfs)):
        total, mean, shift = sums[gaussian], means[gaussian], shifts[pdfs[gaussian]]
        share = np.float32(1) / (total[-1] + prior_frames[gaussian])
        kept = share * prior_frames[gaussian]
        for d in range(len(mean)):
            mean[d] = kept * (mean[d] + shift[d]) + share * total[d]


@compiled_bare
def spreads(sums: Array, squares: Array, means: Array, inv_vars: Array, result: Array) -> None:
    """The sums of squares about `means`, in the model's variances."""
    for gaussian in range(len(means)):
        total, square, mean, precision = sums[gaussian], squares[gaussian], means[gaussian], inv_vars[gaussian]
        out, count = result[gaussian], total[-1]
        for d in range(len(mean)):
            out[d] = max(square[d] + mean[d] * (count * mean[d] - total[d] - total[d]), np.float32(0)) * precision[d]


@compiled_bare
def shrink_spreads(phones: Array, pulls: Array, frames: Array, spread: Array) -> None:
    """Each Gaussian's, with its phone's pull added, over its frames."""
    for gaussian in range(len(phones)):
        own, pull, share = spread[gaussian], pulls[phones[gaussian]], np.float32(1) / frames[gaussian]
        for d in range(len(own)):
            own[d] = max(share * (own[d] + pull[d]), _LEAST_SCALE)


@compiled_bare
def widen(inv_vars: Array, factors: Array, scales: Array, means: Array) -> None:
    """In place, `scales` become inv_vars x factors / scales, and `means` are multiplied by those."""
    for gaussian in range(len(means)):
        precision, scale, mean, factor = inv_vars[gaussian], scales[gaussian], means[gaussian], factors[gaussian]
        for d in range(len(mean)):
            scale[d] = precision[d] * factor / scale[d]
        for d in range(len(mean)):
            mean[d] *= scale[d]


@compiled_bare
def gain(sums: Array, old: Array, new: Array, inv_vars: Array) -> float:
    """In log-likelihood, of the new means over the old."""
    total = 0.0
    for gaussian in range(len(old)):
        own, before, after, precision = sums[gaussian], old[gaussian], new[gaussian], inv_vars[gaussian]
        half, part = np.float32(0.5) * own[-1], np.float32(0)
        for d in range(len(before)):
            part += (after[d] - before[d]) * (own[d] - half * (after[d] + before[d])) * precision[d]
        total += np.float64(part)
    return total
