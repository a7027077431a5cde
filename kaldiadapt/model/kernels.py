"""Compiled inner loops of scoring."""

from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled, compiled_bare
from kaldiadapt.model.vectors import BLOCK, TILE, prefetch, score_tile, sum_in_logs

_LINE_FLOATS = 16


class Scorer(NamedTuple):
    """A model's Gaussians, each pdf's sorted by the class of their transform, and room to score one block."""

    natural: Array  # [gauss, 2 dim + 1]
    offsets: Array  # [pdfs + 1]
    classes: Array  # [gauss]
    matrices: Array  # [classes, dim, dim + 1], or none
    inputs: Array  # [classes + 1, 2 dim + 1, BLOCK]: [x, x^2, 1] after each class's transform
    scores: Array  # [largest mixture, BLOCK]
    jacobian: np.float32  # of a global transform, which `natural` does not hold


@compiled_bare
def fill_natural(weights: Array, means_invvars: Array, inv_vars: Array, natural: Array) -> None:
    """Each row gets [means_invvars, -inv_vars / 2, gconst]. One logarithm serves eight dimensions."""
    dim = inv_vars.shape[1]
    for gaussian in range(len(weights)):
        linear, precisions, row = means_invvars[gaussian], inv_vars[gaussian], natural[gaussian]
        distance, volume = np.float32(0), 0.0
        for d in range(dim):
            row[d], row[dim + d] = linear[d], np.float32(-0.5) * precisions[d]
        for d in range(dim):
            distance += linear[d] * (linear[d] / precisions[d])
        for first in range(0, dim, 8):
            product = 1.0
            for d in range(first, min(first + 8, dim)):
                product *= np.float64(precisions[d])
            volume += np.log(product)
        row[-1] = np.log(max(weights[gaussian], 1e-30)) + 0.5 * (volume - distance - dim * np.log(2 * np.pi))


@compiled_bare
def load_block(scorer: Scorer, feats: Array, start: int) -> None:
    """Past the end, the last frame repeats."""
    dim, plain = feats.shape[1], scorer.inputs[len(scorer.matrices)]
    for t in range(BLOCK):
        frame = feats[min(start + t, len(feats) - 1)]
        for d in range(dim):
            plain[d, t] = frame[d]
    for index in range(max(len(scorer.matrices), 1)):
        inputs = scorer.inputs[index]
        if len(scorer.matrices):
            for d in range(0, dim, TILE):
                score_tile(scorer.matrices[index, d], plain, inputs[d], min(TILE, dim - d), dim + 1, BLOCK, BLOCK)
        for d in range(dim):
            values, squares = inputs[d], inputs[dim + d]
            for t in range(BLOCK):
                squares[t] = values[t] * values[t]


@compiled_bare
def score_pdfs(scorer: Scorer, pdfs: Array, columns: Array, scale: np.float32, table: Array) -> None:
    """table[:, columns] = scale times the log-likelihoods of the loaded block under these pdfs."""
    natural, offsets, classes, scores = scorer.natural, scorer.offsets, scorer.classes, scorer.scores
    width = natural.shape[1]
    for index in range(len(pdfs)):
        first, end, coming = offsets[pdfs[index]], offsets[pdfs[index] + 1], pdfs[min(index + 1, len(pdfs) - 1)]
        for place in range(offsets[coming] * width, offsets[coming + 1] * width, _LINE_FLOATS):
            prefetch(natural, np.uint64(place))
        row = first
        while row < end:
            count = end - row if end - row <= TILE else min(TILE, (end - row + 1) // 2)
            own = 0
            if len(scorer.matrices) > 1:
                own = classes[row]
                while classes[row + count - 1] != own:
                    count -= 1
            score_tile(natural[row], scorer.inputs[own], scores[row - first], count, width, BLOCK, BLOCK)
            row += count
        sum_in_logs(scores, end - first, scorer.jacobian, scale)
        for t in range(BLOCK):
            table[t, columns[index]] = scores[0, t]


@compiled_bare
def score_all(scorer: Scorer, feats: Array, pdfs: Array, columns: Array, table: Array) -> None:
    """Fills these columns of `table`, whose rows are the frames rounded up to whole blocks."""
    for start in range(0, len(feats), BLOCK):
        load_block(scorer, feats, start)
        score_pdfs(scorer, pdfs, columns, np.float32(1), table[start:])


@compiled
def score_own_gaussians(
    natural: Array, offsets: Array, class_of_gauss: Array, inputs: Array, pdfs: Array
) -> tuple[Array, Array]:
    """Score entry i, whose input is inputs[class, i], against the Gaussians of pdfs[i] alone.

    Returns how far each of these lies below the entry's best, entry after entry, and each entry's best score.
    """
    room = 0
    for pdf in pdfs:
        room += offsets[pdf + 1] - offsets[pdf]
    gaps, peaks, start = np.empty(room, np.float32), np.empty(len(pdfs), np.float32), 0
    for entry in range(len(pdfs)):
        first, size, peak = offsets[pdfs[entry]], offsets[pdfs[entry] + 1] - offsets[pdfs[entry]], np.float32(-1e30)
        own = gaps[start : start + size]
        for k in range(size):
            row, values, score = natural[first + k], inputs[class_of_gauss[first + k], entry], np.float32(0)
            for d in range(len(row)):
                score += row[d] * values[d]
            own[k] = score
            peak = max(peak, score)
        for k in range(size):
            own[k] = max(own[k] - peak, np.float32(-30))  # denormal numbers are slow
        peaks[entry], start = peak, start + size
    return gaps, peaks


@compiled
def keep_shares(likes: Array, offsets: Array, pdfs: Array, floor: float) -> tuple[Array, Array, Array, Array]:
    """From exp(gaps): (entry, Gaussian, share) for those above `floor`, renormalised, and each entry's total."""
    entries, gaussians = np.empty(len(likes), np.int32), np.empty(len(likes), np.int32)
    shares, totals = np.empty(len(likes), np.float32), np.empty(len(pdfs), np.float64)
    place = used = np.uint64(0)
    for entry in range(len(pdfs)):
        start, total, kept = used, np.float32(0), np.float32(0)
        for gaussian in range(offsets[pdfs[entry]], offsets[pdfs[entry] + 1]):
            like = likes[place]
            # Write first and count afterwards, since this branch cannot be predicted.
            entries[used], gaussians[used], shares[used] = entry, gaussian, like
            total, kept = total + like, kept + like * np.float32(like >= floor)
            place, used = place + np.uint64(1), used + np.uint64(like >= floor)
        for index in range(start, used):
            shares[index] /= kept
        totals[entry] = total
    return entries[:used], gaussians[:used], shares[:used], totals
