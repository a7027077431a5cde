"""The `kaldiadapt-state` files: what all speakers share, and each one's statistics."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from kaldiadapt.arrays import Array, with_zero_rows
from kaldiadapt.io.bundles import Bundle
from kaldiadapt.io.mfcc_conf import mfcc_options
from kaldiadapt.methods.auto.statistics import Cohort, SparseMoments, SpeakerStats
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import Start, System
from kaldiadapt.settings import Settings

STATE_KIND = "kaldiadapt-state"
_ROWS = ".rows"
_CEPSTRAL = ("to_stacked", "detail_means", "detail_variances", "scales")
Arrays = dict[str, Array]


def packed(arrays: Arrays) -> Arrays:
    """Without the rows that are zero, which is most of them for one speaker."""
    stored = {}
    for name, values in arrays.items():
        is_used = np.asarray(values.reshape(len(values), -1).any(axis=1))
        stored[name], stored[name + _ROWS] = values[is_used], is_used
    return stored


def unpacked(stored: Arrays, most_rows: int) -> Arrays:
    names = [name for name in stored if not name.endswith(_ROWS)]
    if len(stored) != 2 * len(names) or any(len(stored[name + _ROWS]) > most_rows for name in names):
        raise ValueError("its arrays do not fit this model and these settings")
    return {name: with_zero_rows(stored[name], stored[name + _ROWS]) for name in names}


def prefixed(arrays: Arrays, prefix: str) -> Arrays:
    return {prefix + name: values for name, values in arrays.items()}


def under(arrays: Arrays, prefix: str) -> Arrays:
    """The inverse of `prefixed`, leaving out the rest."""
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def restore_learner(learner: Learner, stored: Arrays) -> None:
    learner.restore(unpacked(stored, max(map(len, learner.saved().values()))))


def _moment_arrays(moments: SparseMoments, suffix: str, num_gauss: int) -> Arrays:
    is_used = np.zeros(num_gauss, bool)
    is_used[moments.ids] = True
    arrays = {f"sums{suffix}": moments.sums} | (
        {} if moments.squares is None else {f"squares{suffix}": moments.squares}
    )
    return arrays | {name + _ROWS: is_used for name in arrays}


def _moments(stored: Arrays, suffix: str, gmm: GmmSet) -> SparseMoments:
    is_used, sums, squares = stored[f"sums{suffix}{_ROWS}"], stored[f"sums{suffix}"], stored.get(f"squares{suffix}")
    if is_used.shape != (gmm.num_gauss,) or sums.shape != (is_used.sum(), gmm.dim + 1):
        raise ValueError("its arrays do not fit this model")
    return SparseMoments(np.flatnonzero(is_used), sums, squares)


def speaker_arrays(own: SpeakerStats, num_gauss: int) -> Arrays:
    arrays = packed({"entry": own.entry})
    for fold, moments in enumerate(own.folds):
        arrays |= _moment_arrays(moments, str(fold), num_gauss)
    return arrays if own.enrolled is None else arrays | _moment_arrays(own.enrolled, "_enrolled", num_gauss)


def speaker_stats(stored: Arrays, system: System) -> SpeakerStats:
    count, gmm = sum(re.fullmatch(r"sums\d+", name) is not None for name in stored), system.gmm
    folds, entry = (
        [_moments(stored, str(fold), gmm) for fold in range(count)],
        with_zero_rows(stored["entry"], stored["entry" + _ROWS]),
    )
    return SpeakerStats(folds, entry, _moments(stored, "_enrolled", gmm) if "sums_enrolled" in stored else None)


def group_arrays(own: Cohort) -> Arrays:
    return prefixed(packed(vars(own)), "group.")


def group_stats(stored: Arrays, gmm: GmmSet) -> Cohort:
    return Cohort(**unpacked(under(stored, "group."), max(gmm.num_gauss, gmm.dim)))


def _prior(arrays: Arrays, gmm: GmmSet) -> SpeakerPrior:
    frames, neighbours, correlations = arrays["frames"], arrays["neighbours"], arrays["correlations"]
    fits = frames.shape == gmm.means.shape and neighbours.shape == correlations.shape
    fits = fits and len(neighbours) == gmm.num_gauss and bool((frames > 0).all() & (np.abs(correlations) < 1).all())
    if not fits or not ((neighbours >= 0) & (neighbours < gmm.num_gauss)).all():
        raise ValueError("its prior does not fit this model")
    return SpeakerPrior(frames, float(arrays["weight_frames"][0]), neighbours, correlations)


def _cepstral(bundle: Bundle, system: System) -> CepstralModel:
    cepstral = CepstralModel(mfcc_options(bundle.meta["mfcc"]), *(bundle.arrays[name] for name in _CEPSTRAL))
    detail = (system.gmm.num_gauss, cepstral.to_stacked.shape[1] - system.gmm.dim)
    fits = cepstral.detail_means.shape == cepstral.detail_variances.shape == detail and not cepstral.mfcc.fault()
    if not fits or len(cepstral.to_stacked) != system.pipeline.num_blocks * len(cepstral.scales):
        raise ValueError("its tree does not fit this model")
    return cepstral


@dataclass(frozen=True, eq=False)
class SharedState:
    """What all the speakers of one run have in common."""

    regtrees: dict[int, RegressionTree] = field(default_factory=dict)  # by the number of leaves asked for
    prior: SpeakerPrior | None = None
    cepstral: CepstralModel | None = None  # of the profile tree
    cohort: Cohort | None = None

    @classmethod
    def with_trees(cls, system: System, sizes: Iterable[int]) -> "SharedState":
        return cls({size: system.regtree(size) for size in sizes})

    def lend_trees(self, system: System) -> None:
        for size, tree in self.regtrees.items():
            system.adopt_regtree(size, tree)

    def new_learner(self, kind: type[Learner], start: Start, settings: Settings) -> Learner:
        if not set(kind.tree_sizes(settings)) <= set(self.regtrees):
            raise ValueError("it lacks a regression tree")
        self.lend_trees(start.system)
        return kind.starting_at(start, settings, self.prior)

    def to_bundle(self) -> Bundle:
        bundle = Bundle()
        for size, tree in self.regtrees.items():
            bundle.arrays |= prefixed({"parents": tree.parents, "leaf_of_gauss": tree.leaf_of_gauss}, f"regtree{size}.")
        if self.prior is not None:
            bundle.arrays |= {f"prior.{name}": np.atleast_1d(value) for name, value in vars(self.prior).items()}
        if self.cepstral is not None:
            bundle.meta["mfcc"] = vars(self.cepstral.mfcc)
            bundle.arrays |= {name: getattr(self.cepstral, name) for name in _CEPSTRAL}
        if self.cohort is not None:
            bundle.arrays |= prefixed(vars(self.cohort), "cohort.")
        return bundle

    @classmethod
    def from_bundle(cls, bundle: Bundle, system: System) -> "SharedState":
        """Call it under `damaged_if_odd`."""
        sizes = {int(name.partition(".")[0]) for name in under(bundle.arrays, "regtree")}
        prior, cohort = under(bundle.arrays, "prior."), under(bundle.arrays, "cohort.")
        return cls(
            {size: RegressionTree(**under(bundle.arrays, f"regtree{size}.")) for size in sorted(sizes)},
            _prior(prior, system.gmm) if prior else None,
            _cepstral(bundle, system) if "mfcc" in bundle.meta else None,
            Cohort(**cohort) if cohort else None,
        )
