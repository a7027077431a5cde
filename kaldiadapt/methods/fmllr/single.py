"""One transform for all of a speaker's frames: its statistics, and its estimate under a prior."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.estimation import ClassStats, FmllrStats
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.settings import FmllrSettings

_SWEEPS, _TOLERANCE = 20, 1.0


def block_size(form: str, system: System) -> int | None:
    """None where the form does not exist: only deltas come in blocks."""
    dim, pipeline = system.gmm.dim, system.pipeline
    has_blocks = pipeline.matrix is None and 1 < pipeline.num_blocks < dim
    return {"bias": 0, "diagonal": 1, "block": dim // pipeline.num_blocks if has_blocks else None, "full": dim}[form]


@cached_on_first_argument(2)
def whole_model(system: System) -> RegressionTree:
    return RegressionTree.single(system.gmm.num_gauss)


def collect_global(system: System, feats: Array, gaussians: Posteriors, silence_weight: float) -> ClassStats:
    weighted = gaussians.scaled(np.where(system.is_silence[gaussians.ids], silence_weight, 1.0))
    return estimation.collect(system.gmm, whole_model(system), feats, weighted)


@cached_on_first_argument(4)
def prior_frame(system: System, silence_weight: float) -> FmllrStats:
    mass = system.mass * system.silence_weighted(max(silence_weight, 1e-6))
    return estimation.expected_stats(system.gmm, whole_model(system), mass / mass.sum())[0]


def map_transform(
    system: System, data: FmllrStats, settings: FmllrSettings, centre: Array | None = None, block: int | None = None
) -> Array:
    """The transform, full by default, under a prior at `centre` or the identity. It is safe for any amount of data."""
    prior = prior_frame(system, settings.silence_weight).scaled(settings.prior_frames)
    if centre is not None:
        prior = prior.centred_on(centre)
    return estimation.solve(data + prior, system.gmm.dim if block is None else block, centre, _SWEEPS, _TOLERANCE)[0]
