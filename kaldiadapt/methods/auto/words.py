"""Moving a language model's word frequencies towards those of the speech (Kneser et al., 1997, without its norm)."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.settings import AutoSettings


def word_costs(frequencies: Array, own: Array, others: Array, settings: AutoSettings) -> Array:
    """[words]: what to add to the graph's cost of each, from the speaker's counts and those of other speakers.

    A count is Poisson, at the graph's rate times a ratio whose gamma prior has mean 1. Of the logarithm of that
    ratio's posterior mean, `word_share` applies.
    """
    counts, prior = own + settings.word_others_weight * others, settings.word_prior_count
    ratios = (counts + prior) / (counts.sum() * frequencies + prior)
    costs = -settings.word_share * np.log(
        ratios.clip(settings.word_min_ratio, settings.word_max_ratio), dtype=np.float32
    )
    costs[0] = 0
    return costs
