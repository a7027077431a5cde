"""How often a decoding graph's language model says each word. A graph dir does not hold that model itself."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled_bare
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.transitions import TransitionModel

_SWEEPS = 40  # each takes a sentence at least one arc further


@compiled_bare
def _walk(offsets: Array, targets: Array, odds: Array, waiting: Array, visits: Array) -> None:
    for _ in range(_SWEEPS):
        for state in range(len(waiting)):
            mass, waiting[state] = waiting[state], 0
            if mass > 1e-20:
                visits[state] += mass
                for arc in range(offsets[state], offsets[state + 1]):
                    waiting[targets[arc]] += mass * odds[arc]


def word_frequencies(graph: Graph, transitions: TransitionModel, size: int) -> Array:
    """[size]: the expected shares on a random walk from the start, without the HMMs' self-loops."""
    arcs, (waiting, visits) = graph.arcs, np.zeros((2, graph.num_states), np.float32)
    of_staying = (transitions.costs(1, 0.1) - transitions.costs(1, 0)).astype(np.float32)  # as utils/mkgraph.sh adds it
    of_staying[0] = 0
    odds = (
        np.exp(np.clip(of_staying[arcs["ilabel"]] - arcs["weight"], -60, 60))
        * ~transitions.is_self_loop[arcs["ilabel"]]
    )
    sizes, waiting[graph.start] = np.diff(graph.offsets), 1
    totals = np.add.reduceat(np.append(odds, 0), graph.offsets[:-1]) * (sizes > 0) + np.exp(-graph.finals)
    odds /= np.repeat(np.maximum(totals, 1e-30).astype(np.float32), sizes)
    _walk(graph.offsets, np.ascontiguousarray(arcs["target"]), odds, waiting, visits)
    has_word = arcs["olabel"] > 0
    counts = np.bincount(arcs["olabel"][has_word], (np.repeat(visits, sizes) * odds)[has_word], size)
    return counts / max(counts.sum(), 1e-30)
