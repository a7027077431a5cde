"""Whether a transcript fits its speech."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.system import System
from kaldiadapt.search.aligner import Aligner
from kaldiadapt.search.engine import Beam, BestPath, RawLattice

_QUICK_FRAMES, _QUICK_PDFS = 64, 128
_QUICKLY_FITS = 0.05  # against so few pdfs, wrong texts fall at least twice as far short
_FRAMES = 96  # enough of an utterance for a look at all pdfs
_FEW_FRAMES, _FITS_ON_FEW = 32, 0.2  # their share is within some 0.03 of that of all 96
PLAINLY_FITS = 0.25  # wrong texts fall further short than this, and so do some right ones of a mismatched speaker
PLAINLY_WRONG = 0.38  # as the median of many utterances, however short, only wrong texts fall so far short
_STRETCH_FRAMES, _STRIDE = 48, 3
DOUBTFUL = 0.3  # as the worst stretch
_FEWEST_FRAMES = 150  # a shorter utterance tells too little


@dataclass(frozen=True)
class Fit:
    """How well a text fits its speech."""

    misfit: float = 0.0  # of the whole, as `_misfit` gives it
    worst: float = 0.0  # of its worst stretch, as `_quick_fit` gives it
    frame: int = 0  # in the middle of that stretch


def _sample_of_pdfs(is_silence: Array) -> Array:
    is_taken = is_silence.copy()
    is_taken[:: max(len(is_silence) // _QUICK_PDFS, 1)] = True
    return np.flatnonzero(is_taken)


def doubtful_level(model: AcousticModel, feats: Array, is_silence: Array) -> Array:
    """[frames]: the log-likelihood below which a path counts as doubtful."""
    best, typical = [], []
    for start in range(0, len(feats), 2000):
        table = np.sort(model.loglikes(feats[start : start + 2000], _sample_of_pdfs(is_silence)), axis=1)
        best.append(table[:, -1].copy())
        typical.append(table[:, -1] - table[:, table.shape[1] // 2])
    return np.concatenate(best) - DOUBTFUL * np.concatenate(typical).mean()


def _quick_fit(
    model: AcousticModel, feats: Array, path: BestPath, loglikes: Array, is_silence: Array, *, is_dense: bool
) -> tuple[float, Fit]:
    """A path, whose frames have these `loglikes`, against the best of a sample of the pdfs.

    Gives the share that `shortfall` gives, which here can be negative. If `is_dense`, enough frames are scored to
    find the half second that falls furthest short. Its unit is how far a typical pdf does, so a wrong word nears 1.
    """
    frames = np.arange(0, len(feats), _STRIDE) if is_dense else np.arange(_QUICK_FRAMES) * len(feats) // _QUICK_FRAMES
    pdfs = _sample_of_pdfs(is_silence)
    table, own = model.loglikes(feats[frames], pdfs), model.transitions.pdf_of_id[path.alignment[frames]]
    tells = ~(is_silence[own] & is_silence[pdfs[table.argmax(axis=1)]])
    table.sort(axis=1)
    lost, typical = table[:, -1] - loglikes[frames], table[:, -1] - table[:, len(pdfs) // 2]
    share = float(lost[tells].sum() / max(typical[tells].sum(), 1e-6))
    if not is_dense:
        return share, Fit()
    window = np.ones(min(_STRETCH_FRAMES // _STRIDE, len(frames)))
    stretches = np.convolve(lost, window, "valid") / len(window) / max(float(typical.mean()), 1e-6)
    return share, Fit(0.0, float(stretches.max()), _STRIDE * (int(stretches.argmax()) + len(window) // 2))


def shortfall(
    model: AcousticModel, feats: Array, alignment: Array, is_silence: Array, count: int = _FRAMES
) -> tuple[float, float]:
    """How far the aligned pdfs fall short of each frame's best: per frame, and as a share of how far most pdfs do."""
    count = min(count, len(feats))
    frames = np.arange(count) * (len(feats) - 1) // max(count - 1, 1)
    table, pdfs = model.loglikes(feats[frames]), model.transitions.pdf_of_id[alignment[frames]]
    rows, winners = np.arange(count), table.argmax(axis=1)
    best, own = table[rows, winners], table[rows, pdfs]
    tells = ~(is_silence[pdfs] & is_silence[winners])  # true silence fits any text
    sample = np.sort(table.take(np.flatnonzero(~is_silence)[:: 1 + table.shape[1] // 200], axis=1), axis=1)
    typical = (sample[:, (sample.shape[1] - 1) // 2] + sample[:, sample.shape[1] // 2]) / 2  # np.median is slower
    return float((best - own).mean()), float((best - own)[tells].sum() / max((best - typical)[tells].sum(), 1e-6))


def _misfit(
    aligner: Aligner, model: AcousticModel, feats: Array, words: list[int], path: BestPath, is_silence: Array
) -> float:
    """The text's shortfall over that of a text that is surely wrong: near 1 if it is wrong too, and 0 for a plain fit.

    The wrong text is the same one against the speech with its halves swapped, so speaker, sounds and length all
    cancel. `is_silence` is a mask of pdfs.
    """
    if shortfall(model, feats, path.alignment, is_silence, _FEW_FRAMES)[1] < _FITS_ON_FEW:
        return 0.0
    per_frame, share = shortfall(model, feats, path.alignment, is_silence)
    if share < PLAINLY_FITS:
        return 0.0
    spoken = np.flatnonzero(~is_silence[model.transitions.pdf_of_id[path.alignment]])
    if not len(spoken):
        return 0.0
    swapped, span, acwt = feats.copy(), slice(spoken[0], spoken[-1] + 1), aligner.settings.acwt
    swapped[span] = np.roll(feats[span], len(feats[span]) // 2, axis=0)
    try:
        wrong = aligner.search(model, swapped, words, Beam(acwt, aligner.settings.retry_beam)).path
    except UnusableUtteranceError:
        return 0.0
    total = per_frame * len(feats)
    return total / max(total + (path.score - wrong.score) / acwt, total, 1e-6)


def text_fit(
    aligner: Aligner,
    model: AcousticModel,
    feats: Array,
    words: list[int],
    raw: RawLattice,
    is_silence: Array,
    *,
    with_worst: bool,
) -> Fit:
    """Of the path in `raw`. A quick look spares most texts the costly one."""
    can_misfit = len(feats) >= _FEWEST_FRAMES and bool(words)
    if not can_misfit and not with_worst:
        return Fit()
    loglikes = -raw.frame_costs() / raw.acwt
    share, fit = _quick_fit(aligner.boosted(model), feats, raw.path, loglikes, is_silence, is_dense=with_worst)
    if not can_misfit or share < _QUICKLY_FITS:
        return fit
    return replace(fit, misfit=_misfit(aligner, model, feats, words, raw.path, is_silence))


def feature_gap(system: System, feats: Array) -> tuple[float, float]:
    """Two signs of features that are not the model's, both near 0 for its own speech.

    The first is how far the frames' best pdfs score below what the model expects, in nats a dimension. The second is
    the mean logarithm of the frames' spread over the model's.
    """
    gmm, mass = system.unadapted.gmm, system.mass.astype(np.float32)
    means = gmm.means_invvars / gmm.inv_vars
    own = gmm.natural[:, -1] + 0.5 * np.einsum("gd,gd->g", means, gmm.means_invvars) - 0.5 * gmm.dim
    gap = float(mass @ own - np.median(system.unadapted.loglikes(feats).max(axis=1))) / gmm.dim
    centre = mass @ means
    spread = mass @ (1 / gmm.inv_vars + means**2) - centre**2
    return gap, float(np.log(np.maximum(((feats - centre) ** 2).mean(axis=0), 1e-20) / spread).mean())
