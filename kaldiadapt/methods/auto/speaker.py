"""One speaker's models under `auto`: a chain of stages, then perhaps pooled on all folds but one."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.methods.auto.chains import Chain
from kaldiadapt.methods.auto.search_form import with_noise, with_volume_weight
from kaldiadapt.methods.auto.statistics import Cohort, Enrolment, Fold, SparseMoments, SpeakerStats
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.directions import likeliest_blend
from kaldiadapt.methods.fmllr.estimation import ClassStats
from kaldiadapt.methods.fmllr.single import map_transform, prior_frame, whole_model
from kaldiadapt.methods.mdl.learner import MdlLearner
from kaldiadapt.methods.pooled.hierarchy import Hierarchy, adapted_weights, regtree_sizes
from kaldiadapt.methods.pooled.learner import PooledLearner, PooledStats
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import Start, System
from kaldiadapt.model.transforms import FeatureTransforms, identity
from kaldiadapt.settings import Settings

_Speech = list[tuple[Array, Posteriors]]  # each fold's features and Gaussian posteriors
_EMPTY = 1e-3  # a count below this is what rounding left of a subtraction
_MOST_ENROLLED_FRAMES = 10_000.0  # as a transform's prior, since the room or the microphone may have changed


@dataclass(eq=False)
class OtherSpeakers:
    """The cohort less one group of speakers, all of whom use it."""

    stats: Cohort
    gmm: GmmSet | None = None  # the system's, adapted to them, once a speaker has needed it


class SpeakerChains:
    """Fits and builds one speaker's chains.

    `others` is the cohort less this speaker's group, `profile` the speaker's node of the profile tree, and `known` the
    transforms of the training speakers, [speakers, dim, dim + 1].
    """

    def __init__(
        self,
        start: Start,
        settings: Settings,
        others: OtherSpeakers | None = None,
        profile: GmmSet | None = None,
        enrolment: Enrolment | None = None,
        known: Array | None = None,
    ) -> None:
        self._start, self.system, self._settings = start, start.system.trained, settings
        self._others, self._profile, self.enrolment, self._known = others, profile, enrolment, known

    @property
    def has_cohort(self) -> bool:
        return self._others is not None

    @property
    def candidates(self) -> list[Chain]:
        # An enrolment's statistics are kept after a global transform.
        stages = ("fmllr",) if self.enrolment else self._settings.auto.transforms
        chains = [Chain(), *(Chain(transform=stage) for stage in stages)]
        if self._others is not None:
            chains += [Chain("system", True, stage) for stage in stages]
        if self._profile is not None:
            chains += [Chain("profile"), *(Chain("profile", False, stage) for stage in stages)]
            # A SAT system's tree is built over final.alimdl, which the cohort's transformed statistics do not fit.
            if self._others is not None and not self.system.is_sat:
                chains += [Chain("profile", True, stage) for stage in stages]
        if self._start.is_adapted:
            chains += [Chain("start"), *(Chain("start", False, stage) for stage in stages)]
        return chains

    def _hierarchy(self, chain: Chain) -> Hierarchy:
        """A profile's variances already hold the spread between speakers, and are not widened again."""
        settings = self._settings.hierarchy
        return Hierarchy(
            self.system, self.gmm(chain), replace(settings, widening=0) if chain.source == "profile" else settings
        )

    def _with_cohort(self, chain: Chain, sums: Array) -> GmmSet:
        before = self._hierarchy(replace(chain, has_cohort=False))
        weights = adapted_weights(before.gmm, sums[:, -1], self._settings.pooled.weight_frames)
        return before.gmm.with_means(before.means(sums), weights)

    @cached_on_first_argument(16)
    def gmm(self, chain: Chain) -> GmmSet:
        if chain.has_cohort and self._others is not None:
            if chain.source != "system":
                return self._with_cohort(chain, self._others.stats.sums)
            self._others.gmm = self._others.gmm or self._with_cohort(chain, self._others.stats.sums)
            return self._others.gmm
        if chain.has_cohort or (chain.source == "profile" and self._profile is None):
            raise ValueError(f"it lacks what '{chain.name()}' needs")
        if chain.source == "profile" and self._profile is not None:
            return self._profile
        system = self._start.system if chain.source == "start" else self.system
        return system.gmm if chain.transform else system.unadapted.gmm

    def transforms(self, chain: Chain, folds: list[Fold], held_out: list[int | None]) -> list[FeatureTransforms]:
        """The chain's transforms for each fold that is held out, where None holds out nothing."""
        first = self._start.model.transforms if chain.source == "start" else FeatureTransforms()
        if chain.transform is None:
            return [first] * len(held_out)
        speech = [first.applied(fold.feats, fold.gaussians) for fold in folds]
        fit = self._mdl if chain.transform == "mdl" else self._fmllr
        return [own.after(first) for own in fit(chain, speech, held_out)]

    def _mdl(self, chain: Chain, speech: _Speech, held_out: list[int | None]) -> Iterator[FeatureTransforms]:
        is_sat = self.system.is_sat and chain.source == "system"
        view = replace(self.system, gmm=self.gmm(chain), origin=self.system)
        fresh = MdlLearner(view if is_sat else replace(view, unadapted_gmm=None), self._settings)
        stats = [(fresh.accumulate(feats, gaussians, gaussians), len(feats)) for feats, gaussians in speech]
        for fold in held_out:
            learner = fresh.fork()
            for part in (part for index, part in enumerate(stats) if index != fold):
                learner.add(*part)
            yield learner.estimate().model.transforms or FeatureTransforms(identity(view.gmm.dim))

    def _fmllr(self, chain: Chain, speech: _Speech, held_out: list[int | None]) -> Iterator[FeatureTransforms]:
        """The prior is centred on the enrolment's transform, on the cohort's mean one, or on the identity."""
        system, auto, centre = self.system, self._settings.auto, None
        # Only a SAT model expects a transform.
        is_sat = (self._start.system if chain.source == "start" else system).is_sat and chain.source != "profile"
        frames = auto.sat_transform_frames if is_sat else auto.transform_frames
        if self.enrolment is not None and self.enrolment.transform is not None:
            centre = self.enrolment.transform.astype(np.float64)
            frames += min(float(self.enrolment.moments.sums[:, -1].sum()), _MOST_ENROLLED_FRAMES)
        elif chain.has_cohort and self._others is not None:
            centre = self._others.stats.entry / self._others.stats.frames
        weights, whole = system.silence_weighted(auto.silence_weight), whole_model(system)
        stats = [estimation.collect(self.gmm(chain), whole, x, g.scaled(weights[g.ids])) for x, g in speech]
        settings = replace(self._settings.fmllr, prior_frames=frames, silence_weight=auto.silence_weight)
        known, nothing = self._known if is_sat and not self.enrolment else None, ClassStats.empty(1, system.gmm.dim)[0]
        for fold in held_out:
            data = sum((part[0] for index, part in enumerate(stats) if index != fold), nothing)
            # A blend of the training speakers is nearer than the identity, and earns a firmer prior.
            blend = None if known is None else likeliest_blend(data, known, centre)
            prior = settings if blend is None else replace(settings, prior_frames=auto.blend_frames)
            transform = map_transform(system, data, prior, centre if blend is None else blend)
            yield FeatureTransforms(transform.astype(np.float32))

    def statistics(self, folds: list[Fold], entry: Array, transforms: FeatureTransforms | None) -> SpeakerStats:
        moments = [SparseMoments.of(fold, transforms, self.system.gmm.num_gauss) for fold in folds]
        return SpeakerStats(moments, entry, self.enrolment.moments if self.enrolment else None)

    def model(self, chain: Chain, transforms: FeatureTransforms) -> AcousticModel:
        return AcousticModel(self.system.transitions, self.gmm(chain)).with_transforms(transforms)

    def _pooled(self, hierarchy: Hierarchy, moments: Moments) -> GmmSet:
        gmm, settings, auto, counts = hierarchy.gmm, self._settings, self._settings.auto, moments.sums[:, -1]
        if auto.streams == ("hierarchical",):
            means = hierarchy.means(moments.sums)
        else:
            view = replace(self.system, gmm=gmm, unadapted_gmm=None, origin=self.system)
            learner = PooledLearner(view, replace(settings, pooled=replace(settings.pooled, streams=auto.streams)))
            learner.add(PooledStats(moments.sums, learner.stats.transitions), 1)
            means = learner.estimate().model.gmm.means
        frames = auto.phone_variance_frames, auto.gaussian_variance_frames
        scales = hierarchy.variance_scales(moments, means, *frames) if auto.variances else None
        return hierarchy.predictive(means, adapted_weights(gmm, counts, settings.pooled.weight_frames), counts, scales)

    def fold_models(
        self, chain: Chain, transforms: FeatureTransforms, own: SpeakerStats | None, *, is_final: bool = False
    ) -> Callable[[int | None], AcousticModel]:
        """From a fold to the model whose means, weights and variances come from the other folds of `own`.

        Without `own`, all get the chain's model. `is_final` adds the changes of `search_form`, after which the scores
        are no true likelihoods.
        """
        bare, system, auto = self.model(chain, transforms), self.system, self._settings.auto
        if own is None:
            return lambda _: bare
        hierarchy = self._hierarchy(chain)

        @functools.lru_cache(1)
        def model(fold: int | None) -> AcousticModel:
            moments = own.without(fold, transforms, system.gmm)
            if not moments.sums[:, -1].any():
                return bare
            gmm = self._pooled(hierarchy, moments)
            if is_final and chain.source != "start":  # a start that `auto` made has them already
                share = min(own.frames / auto.volume_frames, 1)
                gmm = with_volume_weight(gmm, system.mass, 1 + share * (auto.volume_weight - 1))
                gmm = with_noise(gmm, system, auto)  # last, or the volume weight would favour its width
            return replace(bare, gmm=gmm)

        return model


def build_common_parts(system: System, settings: Settings) -> None:
    """They are cached. Built before a fork, they serve the jobs of every step."""
    prior_frame(system, settings.auto.silence_weight)
    Hierarchy(system, system.gmm, settings.hierarchy)


def regtree_sizes_of_auto(settings: Settings) -> list[int]:
    sizes = PooledLearner.tree_sizes(replace(settings, pooled=replace(settings.pooled, streams=settings.auto.streams)))
    of_mdl = MdlLearner.tree_sizes(settings) if "mdl" in settings.auto.transforms else []
    return [*regtree_sizes(settings.hierarchy), *sizes, *of_mdl]


def cohort_without(everyone: Cohort | None, own: Cohort) -> OtherSpeakers | None:
    """A speaker's own errors would otherwise be learned back."""
    if everyone is None:
        return None
    sums = np.subtract(everyone.sums, own.sums, out=np.empty_like(own.sums), casting="same_kind")
    others = Cohort(sums, everyone.frames - own.frames, everyone.entry - own.entry)
    others.sums[others.sums[:, -1] < _EMPTY] = 0
    return OtherSpeakers(others) if others.frames[0] >= 1 else None
