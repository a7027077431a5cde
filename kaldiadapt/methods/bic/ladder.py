"""A pdf's ladder: mixtures of 1, 2, 3 ... Gaussians, each made from its neighbour by a split or a merge, and EM."""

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


@dataclass(frozen=True, eq=False)
class Rung:
    mixture: Mixture
    fit: float  # log-likelihood per frame
    held_out_fit: float = 0.0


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


def _merged(mixture: Mixture) -> Mixture:
    """Join the two components whose union loses least likelihood."""
    first, second = np.triu_indices(len(mixture.weights), 1)
    weights, means, variances = mixture.weights, mixture.means, mixture.variances
    totals = weights[first] + weights[second]
    share = (weights[first] / totals)[:, None]
    centres = share * means[first] + (1 - share) * means[second]
    spreads = share * variances[first] + (1 - share) * (variances[second] + share * (means[first] - means[second]) ** 2)
    own = weights * np.log(variances).sum(axis=1)
    pair = int((totals * np.log(spreads).sum(axis=1) - own[first] - own[second]).argmin())
    parts = zip((weights, means, variances), (totals, centres, spreads), strict=True)
    return Mixture(*(np.append(np.delete(old, [first[pair], second[pair]], 0), new[[pair]], 0) for old, new in parts))


def climb(
    frames: Array,
    rungs: int,
    settings: BicSettings,
    spread: Array,
    held_out: Array | None = None,
    trained: Mixture | None = None,
) -> list[Rung]:
    """The mixtures of 1 to `rungs` components for `frames` [n, dim].

    `spread` [dim] is a typical variance. It stands in where the frames are few or constant. With a `trained` mixture,
    the rungs below its size come from merging it down, and those above from splitting it.
    """
    centre, prior_frames = frames.mean(axis=0, dtype=np.float64), settings.variance_frames
    variance = (len(frames) * frames.var(axis=0, dtype=np.float64) + prior_frames * spread) / (
        len(frames) + prior_frames
    )
    scale = np.sqrt(np.maximum(variance, _VARIANCE_FLOOR * spread))
    inputs, log_scale = _expanded((frames - centre) / scale), float(np.log(scale).sum())
    judged = None if held_out is None or not len(held_out) else _expanded((held_out - centre) / scale)
    ladder: dict[int, Rung] = {}

    def fitted(start: Mixture) -> tuple[Mixture, Array]:
        posteriors, _ = _expect(start, inputs)
        for _ in range(settings.ladder_iterations if len(start.weights) > 1 else 1):
            mixture = _maximise(posteriors, inputs, prior_frames)
            posteriors, loglike = _expect(mixture, inputs)
        restored = Mixture(mixture.weights, centre + scale * mixture.means, scale**2 * mixture.variances)
        other = 0.0 if judged is None else _expect(mixture, judged)[1] / len(judged) - log_scale
        ladder[len(start.weights)] = Rung(restored, loglike / len(frames) - log_scale, other)
        return mixture, posteriors

    start = Mixture(np.ones(1), np.zeros((1, len(centre))), np.ones((1, len(centre))))
    if trained is not None:
        start = Mixture(trained.weights + 1e-6, (trained.means - centre) / scale, trained.variances / scale**2)
    while len(start.weights) > rungs:
        start = _merged(start)
    lower, _ = upper = fitted(start)
    while len(lower.weights) > 1:
        lower, _ = fitted(_merged(lower))
    while len(upper[0].weights) < rungs:
        upper = fitted(_split(*upper, inputs[:, : len(centre)]))
    return [ladder[size] for size in sorted(ladder)]


def total_loglikes(ladder: list[Rung], fitted: int, frames: int) -> Array:
    """[rungs]: of all `frames`, where the ladder was fitted on `fitted` of them and held-out ones stand for the rest.

    Scaling up the fitted frames' own likelihood would scale up their overfitting too.
    """
    return np.array([fitted * rung.fit + (frames - fitted) * rung.held_out_fit for rung in ladder])


def cross_validated(frames: Array, rungs: int, settings: BicSettings, spread: Array) -> Array:
    """[rungs]: held-out log-likelihoods. Folds are stretches of the corpus, so most speakers lie in only one."""
    fold_of = np.arange(len(frames)) * settings.folds // len(frames)
    masks = [fold_of == fold for fold in range(settings.folds)]
    ladders = (climb(frames[~mask], rungs, settings, spread, frames[mask]) for mask in masks)
    return np.array([mask.sum() for mask in masks]) @ [[rung.held_out_fit for rung in ladder] for ladder in ladders]


def sampled_ladder(
    sample: Array, frames: int, settings: BicSettings, spread: Array, trained: Mixture | None = None
) -> tuple[list[Rung], Array]:
    """For a pdf with `frames` in all, of which `sample` holds all or twice the cap. Also gives `total_loglikes`."""
    is_fitted = np.zeros(len(sample), bool)
    count = len(sample) if len(sample) == frames <= settings.max_frames else min(settings.max_frames, len(sample) - 1)
    is_fitted[np.arange(count) * len(sample) // count] = True
    rungs = int(np.clip(count // settings.min_frames, 1, settings.max_components))
    ladder = climb(sample[is_fitted], rungs, settings, spread, sample[~is_fitted], trained)
    return ladder, total_loglikes(ladder, count, frames)
