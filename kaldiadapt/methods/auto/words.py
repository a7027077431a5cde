"""Moving a language model's word frequencies towards those of the speech (Kneser et al., 1997, without its norm)."""

import numpy as np

from kaldiadapt.arrays import Array

_PRIOR_COUNT = 0.3  # words come in bursts, so a single sighting of a rare one says much
_OTHERS_WEIGHT = 0.3  # of a word that another speaker said
_RATIOS = 1 / 8, 20.0  # they bound the harm where the words that were counted are unlike those to come


def word_costs(frequencies: Array, own: Array, others: Array, share: float) -> Array:
    """[words]: what to add to the graph's cost of each, from the speaker's counts and those of other speakers.

    A count is Poisson, at the graph's rate times a ratio whose gamma prior has mean 1. Of the logarithm of that
    ratio's posterior mean, `share` applies.
    """
    counts = own + _OTHERS_WEIGHT * others
    ratios = (counts + _PRIOR_COUNT) / (counts.sum() * frequencies + _PRIOR_COUNT)
    costs = -share * np.log(np.clip(ratios, *_RATIOS), dtype=np.float32)
    costs[0] = 0
    return costs
