"""Compiled inner loops of scoring. NumPy needs four passes over memory for what each does in one."""

import numpy as np
from numba import njit

from kaldiadapt.arrays import Array

# Not "nnan" or "ninf": a numerical failure must stay visible.
compiled = njit(cache=True, fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")


@njit(cache=True, fastmath=True)
def sum_mixtures(scores: Array, rows: Array, offsets: Array, peaks: Array, sums: Array) -> None:
    """For each pdf and frame, the best Gaussian's score and the sum of exp(score - best).

    scores is [gauss, frames], and pdf p owns rows[offsets[p]:offsets[p + 1]] of it.
    """
    frames = scores.shape[1]
    for pdf in range(len(offsets) - 1):
        peak, total = peaks[pdf], sums[pdf]
        for t in range(frames):
            peak[t] = np.float32(-1e30)
            total[t] = np.float32(0)
        for member in range(offsets[pdf], offsets[pdf + 1]):
            row = scores[rows[member]]
            for t in range(frames):
                peak[t] = max(peak[t], row[t])
        for member in range(offsets[pdf], offsets[pdf + 1]):
            row = scores[rows[member]]
            for t in range(frames):
                # exp(x) as a Taylor series of x / 16, squared four times. Unlike libm's, it vectorises.
                x = max(row[t] - peak[t], np.float32(-20)) * np.float32(1 / 16)
                y = np.float32(1 / 24) + x * (np.float32(1 / 120) + x * np.float32(1 / 720))
                y = np.float32(1) + x * (np.float32(1) + x * (np.float32(0.5) + x * (np.float32(1 / 6) + x * y)))
                y *= y
                y *= y
                y *= y
                total[t] += y * y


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
