"""One speaker's models under `auto`: each fold's model is made without that fold, and chosen by it.

A model has a basis (the unadapted model, the profile tree's root, a transform, or a transform into a model of the
other speakers) and may be refined by the speaker's own statistics.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods import fmllr
from kaldiadapt.methods.fmllr import FmllrStats
from kaldiadapt.methods.global_fmllr import map_transform, whole_model
from kaldiadapt.methods.hierarchy import Hierarchy, adapted_weights
from kaldiadapt.methods.statistics import Stats, first_order, summed
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import squared_up
from kaldiadapt.settings import Settings

_EMPTY = 1e-3  # a count below this is what rounding left of a subtraction


@dataclass(frozen=True, eq=False)
class Fold:
    feats: Array
    states: Posteriors
    gaussians: Posteriors


def fold_sums(system: System, folds: list[Fold]) -> Stats:
    return {f"sums{i}": first_order(fold.feats, fold.gaussians, system.gmm.num_gauss) for i, fold in enumerate(folds)}


def _sums_without(own: Stats, fold: int | None, transform: Array | None) -> Array:
    parts = [values * (name != f"sums{fold}") for name, values in sorted(own.items()) if name.startswith("sums")]
    sums = functools.reduce(np.add, parts)
    return sums if transform is None else sums @ squared_up(transform).T.astype(np.float32)


def contribution(own: Stats) -> Stats:
    """What a speaker adds to the cohort's statistics."""
    sums = _sums_without(own, None, own["entry"])
    frames = sums[:, -1].sum(keepdims=True)
    return {"cohort.sums": sums, "cohort.frames": frames, "cohort.entry": frames * own["entry"]}


class SpeakerModels:
    """`shared` may hold the profile tree's root and the cohort's statistics.

    `own` holds `fold_sums`, and as "entry" the transform through which they entered the cohort.
    """

    def __init__(self, system: System, settings: Settings, shared: Stats, own: Stats) -> None:
        self._system, self._settings, self._shared, self._own = system, settings, shared, own
        self.gmm = functools.cache(self._gmm)
        self._hierarchy = functools.cache(lambda basis: Hierarchy(system, self.gmm(basis), settings.hierarchy))

    @functools.cached_property
    def _others(self) -> Stats | None:
        """The cohort less this speaker, whose errors would otherwise be learned back."""
        if "cohort.sums" not in self._shared:
            return None
        mine = contribution(self._own)
        others = {name: self._shared[name] - values for name, values in mine.items()}
        others["cohort.sums"][others["cohort.sums"][:, -1] < _EMPTY] = 0
        return others if others["cohort.frames"][0] >= 1 else None

    @property
    def bases(self) -> list[str]:
        profile = ["profile"] * ("root.weights" in self._shared)
        return ["unadapted", *profile, "transform"] + ["cohort"] * (self._others is not None)

    def _gmm(self, basis: str) -> GmmSet:
        system, settings = self._system, self._settings
        if basis == "profile":
            return system.gmm.with_arrays(self._shared, "root.")
        if basis == "cohort" and self._others is not None:
            sums = self._others["cohort.sums"].astype(np.float32)
            means = Hierarchy(system, system.gmm, settings.hierarchy).means(sums)
            return system.gmm.with_means(means, adapted_weights(system.gmm, sums[:, -1], settings.pooled.weight_frames))
        return {"transform": system.gmm, "unadapted": system.unadapted.gmm}[basis]

    def transforms(self, basis: str, folds: list[Fold], held_out: list[int | None]) -> list[Array | None]:
        """A transform into the basis for each fold that is held out, where None holds out nothing."""
        if basis not in ("transform", "cohort"):
            return [None] * len(held_out)
        system, auto, centre = self._system, self._settings.auto, None
        if basis == "cohort" and self._others is not None:
            centre = self._others["cohort.entry"] / self._others["cohort.frames"]
        weights, stats = system.silence_weighted(auto.silence_weight), []
        for fold in folds:
            gaussians = fold.gaussians.scaled(weights[fold.gaussians.ids])
            stats.append(fmllr.collect(self.gmm(basis), whole_model(system), fold.feats, gaussians))
        settings = replace(self._settings.fmllr, prior_frames=auto.transform_frames, silence_weight=auto.silence_weight)
        nothing = fmllr.empty_stats(1, system.gmm.dim)
        rests = (summed([nothing, *(part for i, part in enumerate(stats) if i != fold)]) for fold in held_out)
        return [map_transform(system, FmllrStats.at(rest, 0), settings, centre).astype(np.float32) for rest in rests]

    def model(self, basis: str, is_refined: bool, transform: Array | None, fold: int | None) -> AcousticModel:
        gmm = self.gmm(basis)
        if is_refined and (sums := _sums_without(self._own, fold, transform))[:, -1].any():
            gmm = self._hierarchy(basis).adapted(sums, self._settings.pooled.weight_frames)
        return AcousticModel(self._system.transitions, gmm, transform)


@dataclass(frozen=True, eq=False)
class Selection:
    basis: str
    is_refined: bool
    transform: Array | None
    models: list[AcousticModel]  # for each fold
    gains: dict[str, float]  # held-out log-likelihood per frame, over the unadapted model's


def select(speaker: SpeakerModels, folds: list[Fold]) -> Selection:
    held_out: list[int | None] = [*range(len(folds)), None]
    frames = sum(len(fold.feats) for fold in folds)
    transforms = {basis: speaker.transforms(basis, folds, held_out) for basis in speaker.bases}

    def tried(basis: str, is_refined: bool, by_fold: list[Array | None]) -> tuple[float, list[AcousticModel]]:
        models = [speaker.model(basis, is_refined, by_fold[i], i) for i in range(len(folds))]
        pairs = zip(models, folds, strict=True)
        return sum(model.gaussian_posteriors(fold.feats, fold.states, 1.0)[1] for model, fold in pairs) / frames, models

    scores = {basis: tried(basis, False, transforms[basis])[0] for basis in speaker.bases}
    basis = max(scores, key=scores.__getitem__)
    # A transform is shared by all sounds, so it cannot learn single errors back: it may come from every fold.
    transform = transforms[basis][-1]
    (plain, plain_models), (refined, models) = (tried(basis, flag, [transform] * len(folds)) for flag in (False, True))
    scores["refined"] = scores[basis] + refined - plain
    # A single utterance gives a tie. Its statistics are kept for later speech: their prior bounds the harm.
    is_refined = refined >= plain
    gains = {name: round(score - scores["unadapted"], 4) for name, score in scores.items()}
    return Selection(basis, is_refined, transform, models if is_refined else plain_models, gains)
