"""Whether a transcript fits its speech."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.acoustic import AcousticModel

_FRAMES = 96  # enough of an utterance to judge by


def misfit(model: AcousticModel, feats: Array, alignment: Array, is_silence: Array) -> float:
    """How far the aligned pdfs fall short of each frame's best, as a share of how far the average pdf does.

    A mismatched speaker lowers all the scores, and so moves this ratio far less than the likelihood itself. Frames
    of true silence tell nothing, and are left out. `is_silence` is a mask of pdfs.
    """
    pdfs, spoken = model.transitions.pdf_of_id[alignment], np.flatnonzero(~is_silence)
    frames = np.unique(np.linspace(0, len(feats) - 1, _FRAMES).astype(np.int64))
    table = model.loglikes(feats[frames])
    best, own = table.max(axis=1), table[np.arange(len(frames)), pdfs[frames]]
    tells = ~(is_silence[pdfs[frames]] & is_silence[table.argmax(axis=1)])
    return float((best - own)[tells].sum() / max((best - np.median(table[:, spoken], axis=1))[tells].sum(), 1e-6))
