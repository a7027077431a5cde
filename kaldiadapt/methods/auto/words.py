"""Moving a language model's word frequencies towards those of the speech (Kneser et al., 1997, without its norm)."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.settings import AutoSettings

_RAREST = 1e-7
_FLATTENING_DEVIATION = 0.1  # of its prior around 0


def flattening(frequencies: Array, counts: Array, most: float) -> Array:
    """[words]: the logarithm of the factor that takes each frequency to the power 1 - b, and keeps their sum.

    Speech often has more rare words than the graph expects. b is one Newton step from 0 towards its MAP estimate.
    """
    logs = np.log(np.maximum(frequencies, _RAREST))
    rarity = frequencies @ logs - logs
    curvature = counts.sum() * (frequencies @ rarity**2) + _FLATTENING_DEVIATION**-2
    change = np.clip(counts @ rarity / curvature, 0, most) * rarity
    return change - np.log(frequencies @ np.exp(change))


def word_costs(frequencies: Array, own: Array, others: Array, settings: AutoSettings) -> Array:
    """[words]: what to add to the graph's cost of each, from the speaker's counts and those of other speakers.

    A count is Poisson, at the flattened rate times a ratio whose gamma prior has mean 1. Of the logarithm of that
    ratio's posterior mean, `word_share` applies.
    """
    counts, prior = own + settings.word_others_weight * others, settings.word_prior_count
    flatter = flattening(frequencies, counts, settings.word_flattening)
    ratios = (counts + prior) / (counts.sum() * frequencies * np.exp(flatter) + prior)
    gains = flatter + settings.word_share * np.log(ratios.clip(settings.word_min_ratio, settings.word_max_ratio))
    costs = (settings.word_penalty - gains).astype(np.float32)
    costs[0] = 0
    return costs
