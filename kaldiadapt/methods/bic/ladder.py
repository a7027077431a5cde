"""A pdf's ladder: mixtures of 1, 2, 3 ... Gaussians, each grown from the last by a split and some EM."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.settings import BicSettings

_SPLIT_STEP = 0.8  # in deviations along the axis of the split: the mean of half a normal
_VARIANCE_FLOOR = 1e-3  # of the pdf's own variance


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Array
    means: Array
    variances: Array

    def natural(self) -> Array:
        """[components, 2 dim + 1]: a row times [x, x^2, 1] is that component's weighted log-density."""
        pulls = self.means / self.variances
        constants = np.log(self.weights) - 0.5 * (np.log(2 * np.pi * self.variances) + pulls * self.means).sum(axis=1)
        return np.concatenate([pulls, -0.5 / self.variances, constants[:, None]], axis=1, dtype=np.float32)


def _expanded(frames: Array) -> Array:
    return np.concatenate([frames, frames**2, np.ones((len(frames), 1))], axis=1, dtype=np.float32)


def _expect(mixture: Mixture, inputs: Array) -> tuple[Array, float]:
    """Posteriors [components, frames] and the total log-likelihood."""
    scores = mixture.natural() @ inputs.T
    peaks = scores.max(axis=0)
    scores -= peaks
    np.exp(np.maximum(scores, np.float32(-30), out=scores), out=scores)  # denormal numbers are slow
    totals = scores.sum(axis=0)
    scores /= totals
    return scores, float((peaks + np.log(totals)).sum(dtype=np.float64))


def _maximise(posteriors: Array, inputs: Array, prior_frames: float) -> Mixture:
    """Frames are standardised, so the prior draws each variance towards one, which is the pdf's own."""
    stats, dim = (posteriors @ inputs).astype(np.float64), inputs.shape[1] // 2
    counts = stats[:, -1:] + 1e-3
    means = stats[:, :dim] / counts
    variances = (np.maximum(stats[:, dim:-1] - counts * means**2, 0) + prior_frames) / (counts + prior_frames)
    return Mixture(counts[:, 0] / counts.sum(), means, np.maximum(variances, _VARIANCE_FLOOR))


def _split(mixture: Mixture, posteriors: Array, frames: Array) -> Mixture:
    """Halve the component that spreads most mass, along the main axis of its frames."""
    index = int((np.log(mixture.weights) + np.log(mixture.variances).mean(axis=1)).argmax())
    own, deviation = np.flatnonzero(posteriors[index] > 0.3), np.sqrt(mixture.variances[index])
    centred = frames[own] - mixture.means[index]
    axis, spread = deviation / np.linalg.norm(deviation), deviation.max()
    if len(own) > 1:
        covariance = centred.T @ centred / len(own)
        values, axes = np.linalg.eigh(covariance)
        axis, spread = axes[:, -1], np.sqrt(max(values[-1], 1e-6))
    step, order = _SPLIT_STEP * spread * axis, [*range(len(mixture.weights)), index]
    weights, means = mixture.weights[order], mixture.means[order]
    weights[[index, -1]] /= 2
    means[index] -= step
    means[-1] += step
    return Mixture(weights, means, mixture.variances[order])


def climb(
    frames: Array, rungs: int, settings: BicSettings, spread: Array, held_out: Array | None = None
) -> Iterator[tuple[Mixture, float]]:
    """Each rung, with the log-likelihood of `held_out` if that is given, else of `frames` [n, dim].

    `spread` [dim] is a typical variance. It stands in where the frames are few or constant.
    """
    centre, prior_frames = frames.mean(axis=0, dtype=np.float64), settings.variance_frames
    variance = (len(frames) * frames.var(axis=0, dtype=np.float64) + prior_frames * spread) / (
        len(frames) + prior_frames
    )
    scale = np.sqrt(np.maximum(variance, _VARIANCE_FLOOR * spread))
    inputs = _expanded((frames - centre) / scale)
    judged = inputs if held_out is None else _expanded((held_out - centre) / scale)
    posteriors = np.ones((1, len(frames)), np.float32)
    for size in range(1, rungs + 1):
        for _ in range(settings.ladder_iterations if size > 1 else 1):
            mixture = _maximise(posteriors, inputs, prior_frames)
            posteriors, loglike = _expect(mixture, inputs)
        if held_out is not None:
            loglike = _expect(mixture, judged)[1]
        restored = Mixture(mixture.weights, centre + scale * mixture.means, scale**2 * mixture.variances)
        yield restored, loglike - len(judged) * float(np.log(scale).sum())
        if size < rungs:
            posteriors, _ = _expect(_split(mixture, posteriors, inputs[:, : len(centre)]), inputs)


def cross_validated(frames: Array, rungs: int, settings: BicSettings, spread: Array) -> Array:
    """[rungs]: held-out log-likelihoods. Folds are stretches of the corpus, so most speakers lie in only one."""
    fold_of = np.arange(len(frames)) * settings.folds // len(frames)
    masks = (fold_of == fold for fold in range(settings.folds))
    ladders = (climb(frames[~mask], rungs, settings, spread, frames[mask]) for mask in masks)
    return np.sum([[loglike for _, loglike in ladder] for ladder in ladders], axis=0)
