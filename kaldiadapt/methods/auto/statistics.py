"""What `auto` knows of a speaker's folds, and of the cohort."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.chains import Basis
from kaldiadapt.methods.kernels import scatter_rows
from kaldiadapt.methods.statistics import Moments, Statistics, first_order, group_sums, second_order
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transforms import apply_transform, squared_up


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
    """What some speakers have said, each behind the transform through which they entered."""

    sums: Array  # [gauss, dim + 1]
    frames: Array  # [1]
    entry: Array  # [dim, dim + 1]: the sum of those transforms, each times its speaker's frames


@dataclass(frozen=True, eq=False)
class SparseMoments:
    """The moments of just the Gaussians that some speech has reached."""

    ids: Array
    sums: Array  # [ids, dim + 1]
    squares: Array | None = None  # [ids, dim]

    @classmethod
    def of(cls, fold: Fold, transform: Array | None, num_gauss: int) -> "SparseMoments":
        """Sums are of the untransformed features, which any transform can act on. Squares lie behind this one."""
        is_seen = np.bincount(fold.gaussians.ids, fold.gaussians.weights, num_gauss) > 0
        places = replace(fold.gaussians, ids=np.maximum(np.cumsum(is_seen) - 1, 0)[fold.gaussians.ids])
        ids, room = np.flatnonzero(is_seen), max(int(is_seen.sum()), 1)
        squares = second_order(apply_transform(transform, fold.feats), places, room)
        return cls(ids, first_order(fold.feats, places, room)[: len(ids)], squares[: len(ids)])

    @classmethod
    def among(cls, moments: Moments) -> "SparseMoments":
        ids = np.flatnonzero(moments.sums[:, -1] > 0)
        return cls(ids, moments.sums[ids], moments.squares[ids])

    def __add__(self, other: "SparseMoments") -> "SparseMoments":
        assert self.squares is not None and other.squares is not None
        ids, places = np.unique(np.concatenate([self.ids, other.ids]), return_inverse=True)
        sums, squares = np.concatenate([self.sums, other.sums]), np.concatenate([self.squares, other.squares])
        return SparseMoments(ids, group_sums(sums, places), group_sums(squares, places))

    def with_transform(self, transform: Array | None, gmm: GmmSet) -> Moments:
        """Where no squares were kept, the spread is taken to be the model's."""
        sums = self.sums if transform is None else self.sums @ squared_up(transform).T.astype(np.float32)
        if self.squares is not None:
            return Moments(sums, self.squares)
        return Moments(
            sums, sums[:, :-1] ** 2 / np.maximum(sums[:, -1:], 1e-10) + sums[:, -1:] * gmm.variances[self.ids]
        )


@dataclass(frozen=True, eq=False)
class Enrolment:
    """An earlier adaptation to the same speaker."""

    basis: Basis
    transform: Array | None
    seen: SparseMoments  # all behind that transform


@dataclass(frozen=True, eq=False)
class SpeakerStats:
    folds: list[SparseMoments]
    entry: Array  # the transform through which they enter the cohort
    enrolled: SparseMoments | None = None  # behind its own transform, and never left out

    @property
    def frames(self) -> float:
        return sum(float(seen.sums[:, -1].sum()) for seen in (*self.folds, self.enrolled) if seen is not None)

    def without(self, fold: int | None, transform: Array | None, gmm: GmmSet) -> Moments:
        total = Moments(
            np.zeros((gmm.num_gauss, gmm.dim + 1), np.float32), np.zeros((gmm.num_gauss, gmm.dim), np.float32)
        )
        parts = [(seen, transform) for index, seen in enumerate(self.folds) if index != fold]
        for seen, through in parts if self.enrolled is None else [*parts, (self.enrolled, None)]:
            own, places = seen.with_transform(through, gmm), np.arange(len(seen.ids), dtype=np.int32)
            for totals, rows in ((total.sums, own.sums), (total.squares, own.squares)):
                scatter_rows(
                    totals,
                    seen.ids.astype(np.int32),
                    np.ascontiguousarray(rows),
                    places,
                    np.ones(len(places), np.float32),
                )
        return total

    def contribution(self, gmm: GmmSet) -> Cohort:
        sums = replace(self, enrolled=None).without(None, self.entry, gmm).sums
        frames = sums[:, -1].sum(keepdims=True)
        return Cohort(sums, frames, frames * self.entry)
