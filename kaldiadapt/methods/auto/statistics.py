"""What `auto` knows of a speaker's folds, and of the cohort."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kaldiadapt.arrays import Array, with_ones
from kaldiadapt.methods.kernels import scatter_rows
from kaldiadapt.methods.statistics import Moments, Statistics, first_order, group_sums, second_order
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transforms import FeatureTransforms, apply_transform


@dataclass(frozen=True, eq=False)
class Fold:
    feats: Array
    states: Posteriors
    gaussians: Posteriors

    @classmethod
    def joined(cls, folds: list["Fold"]) -> "Fold":
        states, gaussians = (
            Posteriors.joined(list(parts)) for parts in zip(*((f.states, f.gaussians) for f in folds), strict=True)
        )
        return cls(np.concatenate([fold.feats for fold in folds]), states, gaussians)

    def cut(self, count: int) -> list["Fold"]:
        bounds = np.arange(count + 1) * len(self.feats) // count
        return [
            Fold(self.feats[start:end], self.states.between(start, end), self.gaussians.between(start, end))
            for start, end in pairwise(bounds.tolist())
        ]


@dataclass(eq=False)
class Cohort(Statistics):
    """What some speakers have said, each after the transform through which they entered."""

    sums: Array  # [gauss, dim + 1]
    frames: Array  # [1]
    entry: Array  # [dim, dim + 1]: the sum of those transforms, each times its speaker's frames

    @classmethod
    def empty(cls, gmm: GmmSet) -> "Cohort":
        sums = np.zeros((gmm.num_gauss, gmm.dim + 1), np.float32)
        return cls(sums, np.zeros(1), np.zeros((gmm.dim, gmm.dim + 1)))

    def enter(self, speech: Fold, entry: Array) -> None:
        """Add speech, through its speaker's transform."""
        gaussians, rows = speech.gaussians, with_ones(apply_transform(entry, speech.feats))
        scatter_rows(self.sums, gaussians.ids, rows, gaussians.frames, gaussians.weights)
        self.frames += (frames := gaussians.weights.sum(dtype=np.float64))
        self.entry += frames * entry


@dataclass(frozen=True, eq=False)
class SparseMoments:
    """The moments of just the Gaussians that some speech has reached."""

    ids: Array
    sums: Array  # [ids, dim + 1]
    squares: Array | None = None  # [ids, dim]

    @classmethod
    def of(cls, fold: Fold, transforms: FeatureTransforms | None, num_gauss: int) -> "SparseMoments":
        """Sums are of the untransformed features, which any transform can act on. Squares are taken after these.

        With None for `transforms`, no squares are kept.
        """
        is_seen = np.bincount(fold.gaussians.ids, fold.gaussians.weights, num_gauss) > 0
        place_of, ids = np.maximum(np.cumsum(is_seen) - 1, 0), np.flatnonzero(is_seen)
        places, room = replace(fold.gaussians, ids=place_of[fold.gaussians.ids]), max(len(ids), 1)
        sums = first_order(fold.feats, places, room)[: len(ids)]
        if transforms is None:
            return cls(ids, sums)
        rows, gaussians = transforms.applied(fold.feats, fold.gaussians)
        return cls(ids, sums, second_order(rows, replace(gaussians, ids=place_of[gaussians.ids]), room)[: len(ids)])

    @classmethod
    def among(cls, moments: Moments) -> "SparseMoments":
        ids = np.flatnonzero(moments.sums[:, -1] > 0)
        return cls(ids, moments.sums[ids], moments.squares[ids])

    def __add__(self, other: "SparseMoments") -> "SparseMoments":
        assert self.squares is not None and other.squares is not None
        ids, places = np.unique(np.concatenate([self.ids, other.ids]), return_inverse=True)
        sums, squares = np.concatenate([self.sums, other.sums]), np.concatenate([self.squares, other.squares])
        return SparseMoments(ids, group_sums(sums, places), group_sums(squares, places))

    def transformed(self, transforms: FeatureTransforms, gmm: GmmSet) -> Moments:
        """Where no squares were kept, the spread about the observed mean is that which the model expects."""
        sums = transforms.applied_to_sums(self.sums, self.ids)
        if self.squares is not None:
            return Moments(sums, self.squares)
        counts = sums[:, -1:]
        spread = np.maximum(counts - 1, 0) * gmm.variances[self.ids]
        return Moments(sums, sums[:, :-1] ** 2 / np.maximum(counts, 1e-10) + spread)


@dataclass(frozen=True, eq=False)
class Enrolment:
    """An earlier adaptation to the same speaker."""

    transform: Array | None
    moments: SparseMoments  # after that transform


@dataclass(frozen=True, eq=False)
class SpeakerStats:
    folds: list[SparseMoments]
    entry: Array  # the transform through which they enter the cohort
    enrolled: SparseMoments | None = None  # after its own transform, and never left out

    @property
    def frames(self) -> float:
        return sum(float(part.sums[:, -1].sum()) for part in (*self.folds, self.enrolled) if part is not None)

    def without(self, fold: int | None, transforms: FeatureTransforms, gmm: GmmSet) -> Moments:
        """The moments of all other folds, after `transforms`."""
        total = Moments(*(np.zeros((gmm.num_gauss, width), np.float32) for width in (gmm.dim + 1, gmm.dim)))
        parts = [(part, transforms) for index, part in enumerate(self.folds) if index != fold]
        for part, through in parts if self.enrolled is None else [*parts, (self.enrolled, FeatureTransforms())]:
            moments, ids = part.transformed(through, gmm), part.ids.astype(np.int32)
            places, ones = np.arange(len(ids), dtype=np.int32), np.ones(len(ids), np.float32)
            scatter_rows(total.sums, ids, np.ascontiguousarray(moments.sums), places, ones)
            scatter_rows(total.squares, ids, np.ascontiguousarray(moments.squares), places, ones)
        return total

    def contribution(self, gmm: GmmSet) -> Cohort:
        sums = replace(self, enrolled=None).without(None, FeatureTransforms(self.entry), gmm).sums
        frames = sums[:, -1].sum(keepdims=True)
        return Cohort(sums, frames, frames * self.entry)
