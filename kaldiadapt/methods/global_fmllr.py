"""One transform for all of a speaker's frames: plain, as gmm-est-fmllr gives it, or under a prior."""

import functools

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods import fmllr
from kaldiadapt.methods.fmllr import FmllrStats
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.statistics import Stats
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import identity
from kaldiadapt.settings import FmllrSettings

_RIDGE_FRAMES = 1e-6  # keeps constant features from making the plain estimate singular
_SWEEPS, _TOLERANCE = 20, 1.0


def block_size(form: str, system: System) -> int | None:
    """None where the form does not exist: only deltas come in blocks."""
    dim, pipeline = system.gmm.dim, system.pipeline
    has_blocks = pipeline.matrix is None and 1 < pipeline.num_blocks < dim
    return {"bias": 0, "diagonal": 1, "block": dim // pipeline.num_blocks if has_blocks else None, "full": dim}[form]


@functools.lru_cache(maxsize=2)
def whole_model(system: System) -> RegressionTree:
    return RegressionTree.single(system.gmm.num_gauss)


def collect_global(system: System, feats: Array, gaussians: Posteriors, silence_weight: float) -> Stats:
    weighted = gaussians.scaled(np.where(system.is_silence[gaussians.ids], silence_weight, 1.0))
    return fmllr.collect(system.gmm, whole_model(system), feats, weighted)


@functools.lru_cache(maxsize=4)
def prior_frame(system: System, silence_weight: float) -> FmllrStats:
    mass = system.mass * system.silence_weighted(max(silence_weight, 1e-6))
    return FmllrStats.at(fmllr.expected_stats(system.gmm, whole_model(system), mass / mass.sum()), 0)


def map_transform(system: System, data: FmllrStats, settings: FmllrSettings, centre: Array | None = None) -> Array:
    """The full transform under a prior at `centre`, the identity by default. It is safe for any amount of data."""
    prior = prior_frame(system, settings.silence_weight).scaled(settings.prior_frames)
    if centre is not None:
        prior = prior.centred_on(centre)
    return fmllr.solve(data + prior, system.gmm.dim, centre, _SWEEPS, _TOLERANCE)[0]


class GlobalFmllrLearner(Learner):
    """Kaldi's maximum-likelihood estimate, with its minimum count."""

    group_frames = 20_000

    def __init__(self, system: System, settings: FmllrSettings) -> None:
        super().__init__(system, 0)
        self._settings = settings
        self.state |= fmllr.empty_stats(1, system.gmm.dim) | {"transform": identity(system.gmm.dim)}

    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> Stats:
        gaussians, _ = model.gaussian_posteriors(feats, states, floor=1e-5)
        return collect_global(self.system, feats, gaussians, self._settings.silence_weight)

    def _solve(self) -> Estimate:
        system, settings, data = self.system, self._settings, FmllrStats.at(self.state, 0)
        form, transform = "unchanged", identity(system.gmm.dim)
        if data.count > settings.min_frames:
            form, block = settings.form, block_size(settings.form, system)
            ridge = prior_frame(system, settings.silence_weight).scaled(_RIDGE_FRAMES)
            transform = fmllr.solve(data + ridge, system.gmm.dim if block is None else block)[0]
        gain = (data.objective(transform) - data.objective(identity(system.gmm.dim))) / max(data.count, 1)
        report = {"changed": form != "unchanged", "gain_per_frame": round(gain, 4), "choice": form}
        return Estimate(system.behind(transform.astype(np.float32)), report)

    def _settle(self) -> None:
        self.state["transform"] = np.array(self.estimate().model.transform)

    def _settled_model(self) -> AcousticModel:
        return self.system.behind(self.state["transform"])
