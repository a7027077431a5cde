"""Phone boundaries finer than a frame."""

import functools

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.features.mfcc import MfccOptions, cepstral_storage
from kaldiadapt.model.graph import Graph
from kaldiadapt.search.engine import RawLattice

LATTICE_BEAM = 10.0  # a path further behind has no weight in a boundary


@functools.lru_cache(1)
def _to_plain_cepstra(options: MfccOptions) -> Array:
    return np.linalg.inv(cepstral_storage(options, options.num_ceps)).T


def boundary_prior(cepstra: Array, options: MfccOptions, power: float) -> Array:
    """[frames + 1]: the weight of a boundary before each frame, which grows with the change of the log spectrum.

    `cepstra` [frames, num_ceps] are as feats.scp holds them.
    """
    steps = np.diff(cepstra[:, : options.num_ceps], axis=0) @ _to_plain_cepstra(options)
    change = np.zeros(len(cepstra) + 1)
    np.sqrt(np.einsum("td,td->t", steps, steps), out=change[1:-1])
    return (change + 1e-3) ** power


def boundary_shifts(raw: RawLattice, graph: Graph, begins_phone: Array, prior: Array) -> Array:
    """[frames]: where the best path starts a phone, how far the posterior mean of that start lies from there.

    A phone in its context starts from one state of `graph`. The mean is over the paths through that state:

        sum_t t prior[t] P(start at t) / sum_t prior[t] P(start at t).

    `begins_phone` is a mask of input labels.
    """
    is_start, shifts = begins_phone.take(raw.arcs["ilabel"]), np.zeros(len(raw.floors), np.float32)
    starts, own = np.flatnonzero(is_start), raw.best[is_start[raw.best]]
    states, own_states = (graph.sources.take(raw.arc_numbers.take(links)) for links in (starts, own))
    frames = raw.frames.take(starts)
    weights = raw.link_posteriors(1.0, starts) * prior.take(frames)
    totals, sums = (np.bincount(states, one, graph.num_states)[own_states] for one in (weights, weights * frames))
    shifts[raw.frames[own]] = np.where(totals > 1e-30, sums / np.maximum(totals, 1e-30) - raw.frames[own], 0)
    return shifts
