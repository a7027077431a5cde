"""The evolving normal priors of Huo and Ma: quasi-Bayes updates, and the pooling of streams."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.statistics import weighted_sums


@dataclass(frozen=True, eq=False)
class Normal:
    """What is believed of every mean. Both arrays are [gauss, dim]."""

    mean: Array
    variance: Array


def forget(belief: Normal, decay: float, start: Normal | None) -> Normal:
    """Raise the prior to the power `decay`. Refreshing gives the lost weight to `start`, so no prior goes flat."""
    if decay == 1:
        return belief
    if start is None:
        return Normal(belief.mean, np.minimum(belief.variance / max(decay, 1e-12), 1e12))
    kept, returned = decay / belief.variance, (1 - decay) / start.variance
    return Normal((kept * belief.mean + returned * start.mean) / (kept + returned), 1 / (kept + returned))


def quasi_bayes(belief: Normal, sums: Array, inv_vars: Array, correlated: SpeakerPrior | None = None) -> Normal:
    """The posterior after sums of [x, 1]. With `correlated`, each observed mean also informs its neighbours."""
    counts = sums[:, -1:]
    precision, pull = counts * inv_vars, (sums[:, :-1] - counts * belief.mean) * inv_vars
    if correlated is not None:
        seen = np.flatnonzero(counts[:, 0] > 0)
        own_precision, own_pull, own_variance = precision[seen], pull[seen], belief.variance[seen]
        for targets, rho in zip(
            correlated.neighbours[seen].T, correlated.correlations[seen].T[:, :, None], strict=True
        ):
            # The observed mean is slope times its neighbour plus noise, which is evidence about the neighbour.
            slope = rho * np.sqrt(own_variance / belief.variance[targets])
            damping = slope / (1 + own_precision * own_variance * (1 - rho**2))
            route = np.arange(len(seen)), targets, np.ones(len(seen)), len(sums)
            precision = precision + weighted_sums(damping * slope * own_precision, *route)
            pull = pull + weighted_sums(damping * own_pull, *route)
    variance = 1 / (1 / belief.variance + precision)
    return Normal(belief.mean + variance * pull, variance)


def pool(beliefs: list[Normal], weights: list[Array]) -> Normal:
    """The diagonal normal nearest in KL divergence to a mixture. Weights are [gauss] and sum to one."""
    pairs = [(belief, weight[:, None]) for belief, weight in zip(beliefs, weights, strict=True)]
    mean = np.sum([weight * belief.mean for belief, weight in pairs], axis=0)
    variance = np.sum([weight * (belief.variance + (belief.mean - mean) ** 2) for belief, weight in pairs], axis=0)
    return Normal(mean, variance)


def sigmoid_weight(counts: Array, alpha: float, beta: float) -> Array:
    """The weight of a Gaussian's own evidence: none until it has been seen."""
    return np.where(counts > 0, 0.5 + 0.5 * np.tanh(0.5 * (alpha * counts - beta)), 0)
