"""Greedy merging of mixture components: the control for second-moment merging."""

import itertools

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled
from kaldiadapt.model.gmm import GmmSet


@compiled
def _merge_cost(weights: Array, means: Array, variances: Array, log_dets: Array, i: int, j: int) -> float:
    share, log_det = weights[i] / (weights[i] + weights[j]), 0.0
    for d in range(means.shape[1]):
        gap = share * (1 - share) * (means[i, d] - means[j, d]) ** 2
        log_det += np.log(share * variances[i, d] + (1 - share) * variances[j, d] + gap)
    return weights[i] * (log_det - log_dets[i]) + weights[j] * (log_det - log_dets[j])


@compiled
def _merge_down(weights: Array, means: Array, variances: Array, target: int) -> None:
    """Merge the pair that loses least likelihood until `target` are left. The merged-away get weight zero."""
    size, log_dets = len(weights), np.log(variances).sum(axis=1)
    costs = np.full((size, size), np.inf)
    for i in range(size):
        for j in range(i + 1, size):
            costs[i, j] = _merge_cost(weights, means, variances, log_dets, i, j)
    for _ in range(size - target):
        i, j = divmod(int(costs.argmin()), size)
        share = weights[i] / (weights[i] + weights[j])
        gap = share * (1 - share) * (means[i] - means[j]) ** 2
        variances[i] = share * variances[i] + (1 - share) * variances[j] + gap
        means[i] = share * means[i] + (1 - share) * means[j]
        weights[i], weights[j], log_dets[i] = weights[i] + weights[j], 0, np.log(variances[i]).sum()
        costs[j, :] = costs[:, j] = np.inf
        for other in range(size):
            if other != i and weights[other] > 0:
                costs[min(i, other), max(i, other)] = _merge_cost(weights, means, variances, log_dets, i, other)


def merge_greedily(models: list[GmmSet], shares: list[float]) -> GmmSet:
    """A mixture of the models, brought back to their common size pdf by pdf."""
    offsets, count = models[0].offsets, len(models)
    order = np.argsort(np.tile(models[0].pdf_of_gauss, count), kind="stable")
    weights = np.concatenate([(model.weights + 1e-10) * share for model, share in zip(models, shares, strict=True)])
    weights = weights[order].astype(np.float64)
    means = np.concatenate([model.means for model in models], dtype=np.float64)[order]
    variances = np.concatenate([model.variances for model in models], dtype=np.float64)[order]
    for start, end in itertools.pairwise(offsets):
        span = slice(count * start, count * end)
        _merge_down(weights[span], means[span], variances[span], end - start)
    kept = weights > 0
    return GmmSet.from_moments(offsets, weights[kept], means[kept], variances[kept])
