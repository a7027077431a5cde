"""One speaker's models under `auto`: each fold's model is made without that fold, and chosen by it.

A model has a basis (the unadapted model, a node of the profile tree, a transform, or a transform into either model
as adapted to the other speakers) and may be refined by the speaker's own statistics.
"""

import functools
from dataclasses import dataclass, replace
from itertools import pairwise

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

TRANSFORMED = ("transform", "cohort", "profile+cohort")  # the bases that lie behind a transform
_LONG_UTTERANCE, _STRETCHES = 1000, 4  # frames, and the parts that it is cut into
_EMPTY = 1e-3  # a count below this is what rounding left of a subtraction


@dataclass(frozen=True, eq=False)
class Fold:
    feats: Array
    states: Posteriors
    gaussians: Posteriors

    def cut(self, count: int) -> list["Fold"]:
        bounds = np.arange(count + 1) * len(self.feats) // count
        return [
            Fold(self.feats[start:end], self.states.between(start, end), self.gaussians.between(start, end))
            for start, end in pairwise(bounds.tolist())
        ]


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
    """`shared` may hold the cohort's statistics, and `profile` is the speaker's node of the profile tree.

    `own` holds `fold_sums`, and as "entry" the transform through which they entered the cohort.
    """

    def __init__(self, system: System, settings: Settings, shared: Stats, own: Stats, profile: GmmSet | None) -> None:
        self._system, self._settings, self._shared, self._own, self._profile = system, settings, shared, own, profile
        self.gmm = functools.cache(self._gmm)
        self._hierarchy = functools.cache(self._hierarchy_over)

    def _hierarchy_over(self, basis: str) -> Hierarchy:
        """A profile's variances already hold the spread between speakers, and are not widened again."""
        settings = replace(self._settings.hierarchy, widening=0) if "profile" in basis else self._settings.hierarchy
        return Hierarchy(self._system, self.gmm(basis), settings)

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
    def families(self) -> list[list[str]]:
        """The bases that start from the system's own model, and any that start from the profile."""
        has_cohort = self._others is not None
        # A SAT system's tree is built over final.alimdl, which the cohort's transformed statistics do not fit.
        warped = ["profile"] + ["profile+cohort"] * (has_cohort and not self._system.is_sat)
        return [["unadapted", "transform"] + ["cohort"] * has_cohort] + [warped] * (self._profile is not None)

    def _gmm(self, basis: str) -> GmmSet:
        system, settings = self._system, self._settings
        if basis == "profile" and self._profile is not None:
            return self._profile
        if basis.endswith("cohort") and self._others is not None:
            start = self._hierarchy("transform" if basis == "cohort" else "profile")
            sums = self._others["cohort.sums"].astype(np.float32)
            weights = adapted_weights(start.gmm, sums[:, -1], settings.pooled.weight_frames)
            return start.gmm.with_means(start.means(sums), weights)
        return {"transform": system.gmm, "unadapted": system.unadapted.gmm}[basis]

    def transforms(self, basis: str, folds: list[Fold], held_out: list[int | None]) -> list[Array | None]:
        """A transform into the basis for each fold that is held out, where None holds out nothing."""
        if basis not in TRANSFORMED:
            return [None] * len(held_out)
        system, auto, centre = self._system, self._settings.auto, None
        if basis.endswith("cohort") and self._others is not None:
            centre = self._others["cohort.entry"] / self._others["cohort.frames"]
        weights, stats = system.silence_weighted(auto.silence_weight), []
        for fold in folds:
            gaussians = fold.gaussians.scaled(weights[fold.gaussians.ids])
            stats.append(fmllr.collect(self.gmm(basis), whole_model(system), fold.feats, gaussians))
        frames = auto.sat_transform_frames if system.is_sat else auto.transform_frames
        settings = replace(self._settings.fmllr, prior_frames=frames, silence_weight=auto.silence_weight)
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


def select(speaker: SpeakerModels, folds: list[Fold], has_transcripts: bool) -> Selection:
    frames = sum(len(fold.feats) for fold in folds)
    # A lone recording can still earn a transform, on stretches of itself.
    parts = folds[0].cut(_STRETCHES) if len(folds) == 1 and frames >= _LONG_UTTERANCE else folds
    held_out: list[int | None] = [*range(len(parts)), None]
    transforms = {basis: speaker.transforms(basis, parts, held_out) for bases in speaker.families for basis in bases}

    def tried(
        basis: str, is_refined: bool, by_fold: list[Array | None], judges: list[Fold] = folds
    ) -> tuple[float, list[AcousticModel]]:
        models = [speaker.model(basis, is_refined, by_fold[i], i) for i in range(len(judges))]
        pairs = zip(models, judges, strict=True)
        return sum(model.gaussian_posteriors(fold.feats, fold.states, 1.0)[1] for model, fold in pairs) / frames, models

    scores = {basis: tried(basis, False, by_fold, parts)[0] for basis, by_fold in transforms.items()}

    def finished(basis: str) -> tuple[float, Selection]:
        # A transform is shared by all sounds, so it cannot learn single errors back: it may come from every fold.
        transform = transforms[basis][-1]
        (plain, bare), (refined, models) = (tried(basis, flag, [transform] * len(folds)) for flag in (False, True))
        score = scores[f"{basis}+speaker"] = scores[basis] + refined - plain
        # A single utterance gives a tie. Its statistics are kept for later speech: their prior bounds the harm.
        if has_transcripts or refined >= plain:
            return score, Selection(basis, True, transform, models, {})
        return scores[basis], Selection(basis, False, transform, bare, {})

    # The profile's wide variances flatter it until the speaker's own means are known, so a win is checked after that.
    own, *warped = (max(bases, key=scores.__getitem__) for bases in speaker.families)
    finalists = [own, *(basis for basis in warped if scores[basis] > scores[own])]
    _, chosen = max(map(finished, finalists), key=lambda pair: pair[0])
    return replace(chosen, gains={name: round(score - scores["unadapted"], 4) for name, score in scores.items()})
