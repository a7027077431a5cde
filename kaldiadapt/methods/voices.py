"""Grouping utterances by voice, with the number of groups chosen by BIC.

An utterance is described by how its unnormalised features differ from everyone's, in a few broad classes of sound.
Its two halves are of one voice, so their difference shows which directions of that description are mere noise.
"""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.methods.statistics import group_sums
from kaldiadapt.model.system import System

_CLASSES = 8
_CLASS_FRAMES = 10.0  # the prior that draws a class's offset towards the whole utterance's
_DIRECTIONS = 24
_LEAST_SHRINKAGE = 0.1  # of the noise's covariance, towards its diagonal
_BLOCK = 3000  # Ward's method is quadratic, so more utterances are first cut into blocks of like ones
_LEAST_GROUP_FRAMES = 1500  # on average; smaller groups gain nothing from adaptation
_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class SoundClasses:
    """One Gaussian for each broad class of the model's Gaussians."""

    natural: Array  # [classes, 2 dim + 1]: times [x, x^2, 1], the log-density

    @classmethod
    def of(cls, system: System) -> "SoundClasses":
        gmm, tree = system.unadapted.gmm, system.regtree(_CLASSES)
        moments = with_ones(np.hstack([gmm.means, gmm.variances + gmm.means**2])) * system.mass[:, None]
        sums = group_sums(moments, tree.leaf_of_gauss).astype(np.float64)
        means, squares = np.split(sums[:, :-1] / sums[:, -1:], 2, axis=1)
        precisions = 1 / np.maximum(squares - means**2, 1e-6)
        constants = np.log(sums[:, -1]) + 0.5 * (np.log(precisions) - means**2 * precisions).sum(axis=1)
        return cls(np.column_stack([means * precisions, -0.5 * precisions, constants]))

    def sums(self, feats: Array, stored: Array) -> Array:
        """[2, classes, columns + 1]: the sums of [stored, 1] in each half of an utterance. `feats` tell the classes."""
        scores = 0.5 * with_ones(np.hstack([feats, feats**2])) @ self.natural.T  # softened, as one Gaussian fits poorly
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        rows, middle = with_ones(stored), len(stored) // 2
        return np.array([shares[:middle].T @ rows[:middle], shares[middle:].T @ rows[middle:]], np.float32)


def _descriptions(sums: Array, everyone: Array) -> Array:
    """[utterances, (classes + 1) x columns]: the mean offset from `everyone`'s class means, then each class's own."""
    counts, totals = sums[:, :, -1:], np.maximum(everyone[:, -1:], 1e-3).astype(np.float32)
    offsets = sums[:, :, :-1] - counts * (everyone[:, :-1] / totals).astype(np.float32)
    common = offsets.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1e-3)
    own = (offsets - counts * common) / (counts + _CLASS_FRAMES) * np.sqrt(totals / totals.sum())
    return np.concatenate([common, own], axis=1).reshape(len(sums), -1)


def _projected(sums: Array) -> Array:
    """Onto the directions in which utterances differ most, in units of the noise."""
    from scipy.linalg import eigh

    everyone = sums.sum(axis=(0, 1), dtype=np.float64)
    points = _descriptions(sums.sum(axis=1), everyone)
    points -= points.mean(axis=0)
    gaps = (_descriptions(sums[:, 0], everyone) - _descriptions(sums[:, 1], everyone)) / 2
    noise = (gaps.T @ gaps).astype(np.float64) / len(gaps)
    share = max(_LEAST_SHRINKAGE, len(noise) / (len(noise) + len(gaps)))
    noise = (1 - share) * noise + share * np.diag(noise.diagonal() + 1e-6 * noise.diagonal().mean() + 1e-20)
    return points @ eigh((points.T @ points).astype(np.float64), noise)[1][:, -_DIRECTIONS:]


def _refined(points: Array, groups: Array) -> Array:
    """By k-means. The groups that remain are numbered from 0."""
    for _ in range(_ROUNDS):
        groups = np.unique(groups, return_inverse=True)[1]
        centres = group_sums(points, groups) / np.bincount(groups)[:, None]
        groups = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
    return np.unique(groups, return_inverse=True)[1]


def _by_bic(points: Array, most: int) -> Array:
    """Cuts Ward's tree into the k groups that maximise, for n points of dimension d with squared distances S(k),

    -n d / 2 log(S(k) / (n - k)) - k d / 2 (log n - 1).
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    count = len(points)
    if min(most, count // 2) < 2:
        return np.zeros(count, np.int64)
    tree, sizes = linkage(points, "ward"), np.arange(1, min(most, count // 2) + 1)
    squares = np.cumsum(tree[:, 2] ** 2 / 2)[::-1][: len(sizes)]
    scores = -count * np.log(squares / (count - sizes) + 1e-20) - sizes * (np.log(count) - 1)
    return _refined(points, fcluster(tree, sizes[scores.argmax()], "maxclust"))


def find_voices(sums: Array) -> Array:
    """[utterances]: each one's group, from what `SoundClasses.sums` gave for it."""
    points, frames = _projected(sums), sums[..., -1].sum(axis=(1, 2))
    groups, waiting, used = np.zeros(len(points), np.int64), [np.arange(len(points))], 0
    while waiting:
        block = waiting.pop()
        if len(block) > _BLOCK:
            centred = points[block] - points[block].mean(axis=0)
            order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
            halves = np.argsort(order) >= len(block) // 2
            sides = _refined(centred, halves) > 0
            sides = sides if 0.2 < sides.mean() < 0.8 else halves
            waiting += [block[sides], block[~sides]]
        else:
            own = _by_bic(points[block], int(frames[block].sum() // _LEAST_GROUP_FRAMES))
            groups[block], used = used + own, used + own.max() + 1
    return groups
