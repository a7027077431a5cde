"""One speaker's models under `auto`: a basis, perhaps refined by the speaker's statistics from all folds but one."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.auto.chains import COHORT, PROFILE, PROFILE_COHORT, TRANSFORM, UNADAPTED_BASIS, Basis
from kaldiadapt.methods.auto.search_form import with_noise, with_volume_weight
from kaldiadapt.methods.auto.statistics import Cohort, Enrolment, Fold, SparseMoments, SpeakerStats
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.directions import likeliest_blend
from kaldiadapt.methods.fmllr.estimation import ClassStats, FmllrStats
from kaldiadapt.methods.fmllr.single import map_transform, prior_frame, whole_model
from kaldiadapt.methods.pooled.hierarchy import Hierarchy, adapted_weights
from kaldiadapt.methods.statistics import summed
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.settings import FmllrSettings, Settings

_EMPTY = 1e-3  # a count below this is what rounding left of a subtraction
_FRAMES_FOR_VOLUME_WEIGHT = 800  # it sets in by degrees, since it harms a model that is still far from the speaker
_MOST_ENROLLED_FRAMES = 10_000.0  # as a transform's prior, since the room or the microphone may have changed


@dataclass(frozen=True, eq=False)
class Refiner:
    """A basis with one speaker's statistics. It builds a fold's model when asked, and keeps none."""

    system: System
    settings: Settings
    hierarchy: Hierarchy
    own: SpeakerStats
    transform: Array | None

    def model(self, fold: int | None = None) -> AcousticModel:
        """Whose means, weights and variances have not heard this fold."""
        hierarchy, gmm, auto = self.hierarchy, self.hierarchy.gmm, self.settings.auto
        moments = self.own.without(fold, self.transform, self.system.gmm)
        if (counts := moments.sums[:, -1]).any():
            means, scales = hierarchy.means(moments.sums), None
            if auto.variances:
                scales = hierarchy.variance_scales(
                    moments, means, auto.phone_variance_frames, auto.gaussian_variance_frames
                )
            weights = adapted_weights(gmm, counts, self.settings.pooled.weight_frames)
            gmm = hierarchy.predictive(means, weights, counts, scales)
        return AcousticModel(self.system.transitions, gmm, self.transform)

    def final_model(self, fold: int | None = None) -> AcousticModel:
        """That model as it is stored and decodes. Its scores are no true likelihoods."""
        model, auto = self.model(fold), self.settings.auto
        if model.gmm is self.hierarchy.gmm:
            return model
        share = min(self.own.frames / _FRAMES_FOR_VOLUME_WEIGHT, 1)
        gmm = with_volume_weight(model.gmm, self.system.mass, 1 + share * (auto.volume_weight - 1))
        return replace(model, gmm=with_noise(gmm, self.system, auto.noise_weight))  # last, or its width would pay it


class SpeakerBases:
    """`others` is the cohort less this speaker, and `profile` the speaker's node of the profile tree.

    `known` holds the transforms of the training speakers.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        others: Cohort | None = None,
        profile: GmmSet | None = None,
        enrolment: Enrolment | None = None,
        known: Array | None = None,
    ) -> None:
        self.system, self._settings, self._others, self._profile = system, settings, others, profile
        self.enrolment, self._known = enrolment, known
        self._cohort_gmms: dict[Basis, GmmSet] = {}

    @property
    def bases(self) -> list[Basis]:
        """Those that can be built."""
        bases = [UNADAPTED_BASIS, TRANSFORM]
        if self._others is not None:
            bases.append(COHORT)
        if self._profile is not None:
            bases.append(PROFILE)
            # A SAT system's tree is built over final.alimdl, which the cohort's transformed statistics do not fit.
            if self._others is not None and not self.system.is_sat:
                bases.append(PROFILE_COHORT)
        return bases

    def _hierarchy(self, basis: Basis) -> Hierarchy:
        """A profile's variances already hold the spread between speakers, and are not widened again."""
        own = self._settings.hierarchy
        settings = replace(own, widening=0 if basis.is_warped else own.widening)
        return Hierarchy(self.system, self.gmm(basis), settings)

    def gmm(self, basis: Basis) -> GmmSet:
        if basis not in self.bases:
            raise ValueError(f"it lacks what the basis '{basis.name}' needs")
        if basis.has_cohort and self._others is not None:
            if basis not in self._cohort_gmms:
                start, sums = self._hierarchy(PROFILE if basis.is_warped else TRANSFORM), self._others.sums
                weights = adapted_weights(start.gmm, sums[:, -1], self._settings.pooled.weight_frames)
                self._cohort_gmms[basis] = start.gmm.with_means(start.means(sums), weights)
            return self._cohort_gmms[basis]
        if basis.is_warped and self._profile is not None:
            return self._profile
        return self.system.gmm if basis.is_transformed else self.system.unadapted.gmm

    def transforms(self, basis: Basis, folds: list[Fold], held_out: list[int | None]) -> list[Array | None]:
        """A transform into the basis for each fold that is held out, where None holds out nothing."""
        if not basis.is_transformed:
            return [None] * len(held_out)
        system, auto, centre = self.system, self._settings.auto, None
        frames = auto.sat_transform_frames if system.is_sat else auto.transform_frames
        if self.enrolment is not None and self.enrolment.transform is not None:
            centre = self.enrolment.transform.astype(np.float64)
            frames += min(float(self.enrolment.seen.sums[:, -1].sum()), _MOST_ENROLLED_FRAMES)
        elif basis.has_cohort and self._others is not None:
            centre = self._others.entry / self._others.frames
        weights, stats = system.silence_weighted(auto.silence_weight), []
        for fold in folds:
            gaussians = fold.gaussians.scaled(weights[fold.gaussians.ids])
            stats.append(estimation.collect(self.gmm(basis), whole_model(system), fold.feats, gaussians))
        settings = replace(self._settings.fmllr, prior_frames=frames, silence_weight=auto.silence_weight)
        nothing = ClassStats.empty(1, system.gmm.dim)
        rests = (summed([nothing, *(part for i, part in enumerate(stats) if i != fold)]) for fold in held_out)
        return [self._transform(rest[0], settings, centre).astype(np.float32) for rest in rests]

    def _transform(self, data: FmllrStats, settings: FmllrSettings, centre: Array | None) -> Array:
        """A centre among the training speakers is nearer than the identity, and earns a firmer prior."""
        blend = None if self._known is None or self.enrolment else likeliest_blend(data, self._known, centre)
        if blend is not None:
            centre, settings = blend, replace(settings, prior_frames=self._settings.auto.blend_frames)
        return map_transform(self.system, data, settings, centre)

    def statistics(self, folds: list[Fold], entry: Array, transform: Array | None) -> SpeakerStats:
        seen = [SparseMoments.of(fold, transform, self.system.gmm.num_gauss) for fold in folds]
        return SpeakerStats(seen, entry, self.enrolment.seen if self.enrolment else None)

    def bare(self, basis: Basis, transform: Array | None) -> AcousticModel:
        return AcousticModel(self.system.transitions, self.gmm(basis), transform)

    def refiner(self, basis: Basis, transform: Array | None, own: SpeakerStats) -> Refiner:
        return Refiner(self.system, self._settings, self._hierarchy(basis), own, transform)


def build_common_parts(system: System, settings: Settings) -> None:
    """They are cached. Built before a fork, they serve the jobs of every step."""
    prior_frame(system, settings.auto.silence_weight)
    Hierarchy(system, system.gmm, settings.hierarchy)


def cohort_without(everyone: Cohort | None, own: SpeakerStats, gmm: GmmSet) -> Cohort | None:
    """The speaker's own errors would otherwise be learned back."""
    if everyone is None:
        return None
    mine = own.contribution(gmm)
    sums = np.subtract(everyone.sums, mine.sums, out=mine.sums, casting="same_kind")
    others = Cohort(sums, everyone.frames - mine.frames, everyone.entry - mine.entry)
    others.sums[others.sums[:, -1] < _EMPTY] = 0
    return others if others.frames[0] >= 1 else None


def fold_models(
    speaker: SpeakerBases, basis: Basis, transform: Array | None, own: SpeakerStats | None, *, is_final: bool
) -> Callable[[int | None], AcousticModel]:
    """From the fold that is left out to its model. Without `own`, all get the bare basis."""
    if own is not None:
        refiner = speaker.refiner(basis, transform, own)
        return functools.lru_cache(1)(refiner.final_model if is_final else refiner.model)
    bare = speaker.bare(basis, transform)
    return lambda _: bare
