"""Choosing the acoustic scale without transcripts."""

import numpy as np

# The best scale on transcribed sets, against the mean posterior. docs/methods.md says which sets.
_POSTERIORS, _SCALES = (0.45, 0.65), (0.03, 0.067)
_PRIOR_FRAMES = 1000.0


def acoustic_scale(confidence: float, frames: int, usual: float) -> float:
    """The less sure the adapted models are of their own best path, the more the language model should count.

    `confidence` is the sum, over that path's `frames` of speech, of the lattice posterior of its pdf. Little speech
    leaves the scale near the `usual` one.
    """
    best, share = np.interp(confidence / max(frames, 1), _POSTERIORS, _SCALES), frames / (frames + _PRIOR_FRAMES)
    return round(float(share * best + (1 - share) * usual), 3)
