"""From a lexicon and a grammar to a decoding graph, by the steps of Kaldi's utils/mkgraph.sh."""

import itertools
from dataclasses import replace
from typing import Any

import kaldifst
import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.io.fsts import from_native, to_native
from kaldiadapt.model.graph import Edge, Graph, make_arcs
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PhoneticTree
from kaldiadapt.search.hmms import Hmms, flat_hmms, hmm_fault, transition_states_of_all

TRANSITION_SCALE, SELF_LOOP_SCALE = 1.0, 0.1  # the defaults of utils/mkgraph.sh


def _compacted(left: Any, right: Any) -> Any:
    kaldifst.arcsort(left, sort_type="olabel")
    kaldifst.arcsort(right, sort_type="ilabel")
    composed = kaldifst.compose(left, right)
    if composed.num_states:
        kaldifst.determinize_star(composed, use_log=True)
    return composed


def _distinct_hmms(hmms: Hmms, windows: list[list[int]]) -> tuple[Array, Array]:
    """Contexts that the tree does not tell apart share one HMM. Gives each window's, and their transition states."""
    found = np.full((len(windows), hmms.classes.shape[1]), -1)
    if fault := transition_states_of_all(hmms, np.array(windows, np.int64).reshape(-1, hmms.width), found):
        raise hmm_fault(fault)
    distinct, numbers = np.unique(found, axis=0, return_inverse=True)
    return numbers.ravel(), distinct


def _hmm_transducer(transitions: TransitionModel, costs: Array, hmms: Array, markers: int) -> Graph:
    """Forward transition-ids in, and HMM number + 1 out. Markers pass through, numbered after either."""
    free = 1
    edges: list[Edge] = [(0, transitions.num_ids + 1 + n, len(hmms) + 1 + n, 0.0, 0) for n in range(markers)]
    for number, states in enumerate(row[row >= 0].tolist() for row in hmms):
        nodes = [*range(free, free + len(states)), 0]
        for index, state in enumerate(states):
            for taken in range(transitions.first_id[state], transitions.first_id[state + 1]):
                if (target := transitions.target_of_id[taken]) != index:
                    edges.append((nodes[index], taken, 0, costs[taken], nodes[target]))
                    if index == 0:
                        edges.append((0, taken, number + 1, costs[taken], nodes[target]))
        free += len(states)
    return Graph.from_edges(edges, {0: 0.0})


def _without_idle_epsilons(graph: Graph) -> Graph:
    """An arc into a state whose only way on is an empty arc may take that arc at once."""
    arcs, firsts = graph.arcs.copy(), graph.arcs[np.minimum(graph.offsets[:-1], len(graph.arcs) - 1)]
    is_idle = (np.diff(graph.offsets) == 1) & (firsts["ilabel"] == 0) & (firsts["olabel"] == 0) & np.isinf(graph.finals)
    moved = is_idle[arcs["target"]]
    onward = firsts[arcs["target"][moved]]
    arcs["weight"][moved] += onward["weight"]
    arcs["target"][moved] = onward["target"]
    return replace(graph, arcs=arcs)


def _with_self_loops(graph: Graph, transitions: TransitionModel, costs: Array) -> Graph:
    """A loop follows its state's forward arc. A state that several kinds of arc enter gets an entrance for each."""
    arcs, count, kinds = graph.arcs.copy(), graph.num_states, transitions.num_ids + 1
    wanted = transitions.loop_after_id[arcs["ilabel"]]
    pairs, pair_of_arc = np.unique(
        np.append(arcs["target"].astype(np.int64) * kinds + wanted, graph.start * kinds), return_inverse=True
    )
    states, ids = np.divmod(pairs, kinds)
    is_new = (ids > 0) & (np.bincount(states, minlength=count)[states] > 1)
    homes = np.where(is_new, count + np.cumsum(is_new) - 1, states)
    arcs["target"], looping = homes[pair_of_arc[:-1]], homes[ids > 0]
    added = make_arcs(ids[ids > 0], 0, costs[ids[ids > 0]], looping), make_arcs(0, 0, 0, states[is_new])
    finals = np.concatenate([graph.finals, np.full(is_new.sum(), np.inf)])
    sources = np.concatenate([graph.sources, looping, homes[is_new]])
    return Graph.from_arcs(sources, np.concatenate([arcs, *added]), finals, graph.start)


def compile_graph(
    lexicon: Graph,
    grammar: Graph,
    disambig: frozenset[int],
    tree: PhoneticTree,
    transitions: TransitionModel,
    scales: tuple[float, float] = (TRANSITION_SCALE, SELF_LOOP_SCALE),
) -> Graph | None:
    """`lexicon` has disambiguation symbols. None if the two have no sentence in common."""
    costs = transitions.costs(*scales)
    words = _compacted(to_native(lexicon), to_native(grammar))
    if not words.num_states:
        return None
    kaldifst.minimize_encoded(words)
    in_context, windows = kaldifst.compose_context(sorted(disambig), tree.width, tree.centre, words)
    is_phone = np.array([len(window) == tree.width and window[tree.centre] > 0 for window in windows])
    numbers, hmms = _distinct_hmms(flat_hmms(tree, transitions), list(itertools.compress(windows, is_phone)))
    labels, markers = np.zeros(len(windows), np.int32), np.flatnonzero(~is_phone)[1:]  # label 0 stays epsilon
    labels[is_phone], labels[markers] = numbers + 1, len(hmms) + 1 + np.arange(len(markers))
    right = _relabelled(from_native(in_context), labels)
    composed = _compacted(to_native(_hmm_transducer(transitions, costs, hmms, len(markers))), to_native(right))
    unmarked = np.pad(np.arange(transitions.num_ids + 1), (0, len(markers)))
    result = to_native(_without_idle_epsilons(_relabelled(from_native(composed), unmarked)))
    kaldifst.connect(result)
    kaldifst.minimize_encoded(result)
    return _with_self_loops(from_native(result), transitions, costs)


def _relabelled(graph: Graph, labels: Array) -> Graph:
    arcs = graph.arcs.copy()
    arcs["ilabel"] = labels[arcs["ilabel"]]
    return replace(graph, arcs=arcs)
