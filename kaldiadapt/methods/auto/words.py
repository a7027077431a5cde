"""Moving a language model's word frequencies towards those of the speech (Kneser et al., 1997, without its norm)."""

import numpy as np

from kaldiadapt.arrays import Array

_ROUNDS = 30
_RAREST = 1e-7
_PRIOR_WORDS = 100.0  # that the graph is taken to have explained already
_LARGEST_RATIO = 20.0  # bounds the harm where the words that were counted are unlike those to come


def word_costs(frequencies: Array, own: Array, everyone: Array, share: float) -> Array:
    """[words]: what to add to the graph's cost of each. The counts are the speaker's, and those of all speakers.

    A word's first occurrence does not count, so that no word is evidence for itself. The weights of the three
    sources are those under which the speaker's words are most likely; the counts then get `share` of theirs.
    """
    repeats = [np.maximum(counts - 1, 0) / max(counts.sum() - 1, 1) for counts in (own, everyone)]
    sources, said = np.array([np.maximum(frequencies, _RAREST), *repeats]), np.flatnonzero(own)
    if not len(said):
        return np.zeros(len(frequencies), np.float32)
    weights = np.full(3, 1 / 3)
    for _ in range(_ROUNDS):
        parts = weights[:, None] * sources[:, said]
        weights = ((parts / parts.sum(axis=0)) @ own[said] + [_PRIOR_WORDS, 0, 0]) / (own.sum() + _PRIOR_WORDS)
    taken = share * weights[1:]
    costs = -np.log(np.minimum(1 - taken.sum() + taken @ sources[1:] / sources[0], _LARGEST_RATIO))
    costs[0] = 0
    return costs.astype(np.float32)
