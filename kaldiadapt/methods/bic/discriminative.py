"""Frame discrimination (Povey and Woodland, 1999): a small model spends its Gaussians on telling pdfs apart."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors

_BLOCK_FRAMES = 256
_LEAST_SHARE = 0.05  # of the best pdf's posterior
_DAMPING = 1.0  # the E of the extended Baum-Welch update
_KIN_COST = 5.0  # another pdf of the right phone makes no word wrong, and hardly competes


def believed_states(
    model: AcousticModel, feats: Array, right_pdfs: Array, log_priors: Array, scale: float
) -> Posteriors:
    """Each frame's posterior over all pdfs, from that frame alone. A transition-id stands for each pdf."""
    id_of_pdf = np.zeros(model.gmm.num_pdfs, np.int32)
    id_of_pdf[model.transitions.pdf_of_id[1:]] = np.arange(1, len(model.transitions.pdf_of_id))
    phones, parts = np.unique(model.transitions.pdf_owners[:, 0], return_inverse=True)[1], []
    by_phone = (log_priors - _KIN_COST * (phones == np.arange(phones.max() + 1)[:, None])).astype(np.float32)
    for start in range(0, len(feats), _BLOCK_FRAMES):
        scores, right = model.loglikes(feats[start : start + _BLOCK_FRAMES]), right_pdfs[start : start + _BLOCK_FRAMES]
        scores *= np.float32(scale)
        scores += by_phone[phones[right]]
        scores[np.arange(len(right)), right] += _KIN_COST
        scores -= scores.max(axis=1, keepdims=True)
        places = np.flatnonzero(scores > np.float32(np.log(_LEAST_SHARE)))
        (frames, pdfs), odds = np.divmod(places, scores.shape[1]), np.exp(scores.ravel()[places])
        parts.append((start + frames, id_of_pdf[pdfs], odds / np.bincount(frames, odds)[frames]))
    frames, ids, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Posteriors(len(feats), frames.astype(np.int32), ids, weights.astype(np.float32))


def discriminated(gmm: GmmSet, right: Moments, believed: Moments, anchor: GmmSet, anchor_frames: float) -> GmmSet:
    """The extended Baum-Welch update of means and variances, with `anchor_frames` of the `anchor` added to `right`."""
    means, variances = gmm.means.astype(np.float64), gmm.variances.astype(np.float64)
    counts = right.sums[:, -1:] - believed.sums[:, -1:] + anchor_frames
    sums = right.sums[:, :-1] - believed.sums[:, :-1] + anchor_frames * anchor.means
    squares = right.squares - believed.squares + anchor_frames * (anchor.variances + anchor.means**2)
    sums, squares = sums - counts * means, squares - 2 * means * sums + counts * means**2  # about the present means
    # The variance is positive where damping**2 * variances + damping * linear + constant is.
    linear, constant = squares + counts * variances, counts * squares - sums**2
    least = (np.sqrt(np.maximum(linear**2 - 4 * variances * constant, 0)) - linear) / (2 * variances)
    damping = np.maximum(2 * least.max(axis=1, keepdims=True), _DAMPING * believed.sums[:, -1:]) + 1
    steps = sums / (counts + damping)
    spreads = (squares + damping * variances) / (counts + damping) - steps**2
    return GmmSet.from_moments(gmm.offsets, gmm.weights, means + steps, spreads)


def moved_likewise(twin: GmmSet, before: GmmSet, after: GmmSet) -> GmmSet:
    """A SAT system's first-pass model, whose Gaussians are those of the final one with a little more spread."""
    means, variances = twin.means + after.means - before.means, twin.variances * after.variances / before.variances
    return GmmSet.from_moments(twin.offsets, twin.weights, means, variances)
