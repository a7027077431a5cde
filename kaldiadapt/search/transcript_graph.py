"""From a small graph of words to one of transition-ids: lexicon, context, tree and HMMs in one compiled expansion.

A junction is a state of the words and one of the lexicon, with the last phones read. Each step between two
junctions becomes one HMM. A word's label lands on its first frame, and self-loops follow the forward arc, as in
Kaldi's graphs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled_bare, inlined
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.model.graph import ARC, Graph, make_arcs
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PhoneticTree
from kaldiadapt.search.hmms import Hmms, first_not_below, flat_hmms, hmm_fault, transition_states

_NODE, _NEXT, _WORDS, _LEXICON, _HISTORY = range(5)  # columns of a junction; history has pairs of phone and word
_NODES, _ARCS, _JUNCTIONS = range(3)  # places in `counts`
_FINISHED = -1  # as a state of the lexicon: only right context is still owed
_FULL = -9
_KNOWN_CONTEXTS = 1 << 15


class _Flat(NamedTuple):
    """A graph with each state's arcs sorted by word."""

    start: int
    finals: Array
    offsets: Array
    phones: Array
    words: Array
    weights: Array
    targets: Array


def _flat(graph: Graph) -> _Flat:
    arcs = graph.arcs[np.lexsort((graph.arcs["olabel"], graph.sources))]
    return _Flat(graph.start, graph.finals.copy(), graph.offsets, *(arcs[name].copy() for name in ARC.names or ()))


class _Work(NamedTuple):
    junctions: Array
    latest: Array  # for each state of the words, its last junction; each names the one before
    window: Array  # [pairs of phone and word]
    phones: Array
    states: Array
    counts: Array
    sources: Array
    arcs: Array
    finals: Array  # of each junction
    known: Array  # a hash table; a row has phones in context, and then their transition-states and how many


@inlined
def _add_arc(work: _Work, source: int, label: int, word: int, cost: float, target: int) -> None:
    place = min(work.counts[_ARCS], len(work.arcs) - 1)
    work.sources[place], arc = source, work.arcs[place]
    arc.ilabel, arc.olabel, arc.weight, arc.target = label, word, cost, target
    work.counts[_ARCS] += 1


@inlined
def _junction(work: _Work, words: int, lexicon: int, history: Array) -> int:
    """The node of this junction, which is made if it is new."""
    index = work.latest[words]
    while index >= 0:
        row = work.junctions[index]
        is_same = row[_LEXICON] == lexicon
        for place in range(len(history)):
            is_same &= row[_HISTORY + place] == history[place]
        if is_same:
            return row[_NODE]
        index = row[_NEXT]
    index = work.counts[_JUNCTIONS]
    work.counts[_JUNCTIONS] += 1
    if index < len(work.junctions):
        row = work.junctions[index]
        row[_NODE], row[_NEXT], row[_WORDS], row[_LEXICON] = work.counts[_NODES], work.latest[words], words, lexicon
        for place in range(len(history)):
            row[_HISTORY + place] = history[place]
        work.latest[words] = index
    work.counts[_NODES] += 1
    return work.counts[_NODES] - 1


@inlined
def _add_hmm(
    work: _Work, hmms: Hmms, costs: Array, size: int, source: int, word: int, cost: float, target: int
) -> None:
    """A node is a forward arc just taken."""
    first, node, nothing = work.counts[_NODES], work.counts[_NODES], np.int64(0)
    for state in range(size):
        low, high = hmms.first_id[work.states[state]], hmms.first_id[work.states[state] + 1]
        for taken in range(low, high):
            if hmms.target_of_id[taken] == state:
                continue
            if state == 0:
                _add_arc(work, source, taken, word, cost + costs[taken], node)
            before = first
            for other in range(size):
                for earlier in range(hmms.first_id[work.states[other]], hmms.first_id[work.states[other] + 1]):
                    if hmms.target_of_id[earlier] != other:
                        if hmms.target_of_id[earlier] == state:
                            _add_arc(work, before, taken, nothing, costs[taken], node)
                        before += 1
            for loop in range(low, high):
                if hmms.target_of_id[loop] == state:
                    _add_arc(work, node, loop, nothing, costs[loop], node)
            if hmms.target_of_id[taken] == size:
                _add_arc(work, node, nothing, nothing, 0.0, target)
            node += 1
    work.counts[_NODES] = node


@inlined
def _step(
    work: _Work, hmms: Hmms, costs: Array, row: Array, phone: int, word: int, cost: float, words: int, lexicon: int
) -> int:
    """Read one phone, or none, from the junction `row`. Returns 0 or a fault."""
    window, nothing = work.window, np.int64(0)
    if phone == 0 and lexicon != _FINISHED:
        _add_arc(work, row[_NODE], nothing, word, cost, _junction(work, words, lexicon, row[_HISTORY:]))
        return 0
    for place in range(len(window) - 2):
        window[place] = row[_HISTORY + place]
    window[-2], window[-1] = phone, word
    centre = len(window) - 2 * (hmms.width - hmms.centre)
    label, window[centre + 1] = window[centre + 1], 0  # a phone that is only context must not keep junctions apart
    target = _junction(work, words, lexicon, window[2:])
    if window[centre] == 0:
        _add_arc(work, row[_NODE], nothing, nothing, cost, target)
        return 0
    digest = nothing
    for place in range(hmms.width):
        work.phones[place] = window[len(window) - 2 * (hmms.width - place)]
        digest = digest * 40_503 + work.phones[place]
    known, is_known = work.known[digest % _KNOWN_CONTEXTS], True
    for place in range(hmms.width):
        is_known &= known[place] == work.phones[place]
        known[place] = work.phones[place]
    if not is_known:
        known[-1] = transition_states(hmms, work.phones, work.states)
        for state in range(known[-1]):
            known[hmms.width + state] = work.states[state]
    size = known[-1]
    for state in range(size):
        work.states[state] = known[hmms.width + state]
    if size > 0:
        _add_hmm(work, hmms, costs, size, row[_NODE], label, cost, target)
    return min(size, 0)


@compiled_bare
def _expand(text: _Flat, lexicon: _Flat, hmms: Hmms, costs: Array, work: _Work) -> int:
    """Returns 0 or a fault. An arc of `text` without a word is taken between words, and writes its input label."""
    nothing, index, fault = np.int64(0), 0, 0
    _junction(work, text.start, lexicon.start, work.window[2:])
    while index < work.counts[_JUNCTIONS] and fault == 0:
        if work.counts[_JUNCTIONS] > len(work.junctions) or work.counts[_ARCS] > len(work.arcs):
            return _FULL
        row = work.junctions[index]
        here, state, is_owed = row[_WORDS], row[_LEXICON], False
        final = 0.0 if state == _FINISHED else np.float64(text.finals[here] + lexicon.finals[state])
        for back in range(1, hmms.width - hmms.centre):
            is_owed |= row[len(row) - 2 * back] != 0
        work.finals[index] = np.inf if is_owed else final
        if is_owed and final < np.inf:
            fault = _step(work, hmms, costs, row, nothing, nothing, final, here, np.int64(_FINISHED))
        index += 1
        if state == _FINISHED:
            continue
        end = lexicon.offsets[state + 1]
        for choice in range(text.offsets[here] - 1, text.offsets[here + 1]):
            word, label, cost, there = nothing, nothing, 0.0, here  # first, the lexicon's arcs without a word
            if choice >= text.offsets[here]:
                word, label = np.int64(text.words[choice]), np.int64(text.phones[choice])
                cost, there = np.float64(text.weights[choice]), np.int64(text.targets[choice])
                if word == 0:
                    if lexicon.finals[state] < np.inf:
                        _step(work, hmms, costs, row, nothing, label, cost, there, state)
                    continue
            arc = first_not_below(lexicon.words, lexicon.offsets[state], end, word)
            while arc < end and lexicon.words[arc] == word:
                phone, target = np.int64(lexicon.phones[arc]), np.int64(lexicon.targets[arc])
                fault = min(
                    fault, _step(work, hmms, costs, row, phone, label, cost + lexicon.weights[arc], there, target)
                )
                arc += 1
    return _FULL if work.counts[_ARCS] > len(work.arcs) else fault


@dataclass(frozen=True, eq=False)
class Expansion:
    graph: Graph
    junctions: Array  # their states in `graph`
    word_states: Array  # of each junction
    last_phones: Array  # the one that each junction has just read


def word_chain(words: Sequence[int], final: int | None = None) -> Graph:
    finals = np.full(len(words) + 1, np.inf, np.float32)
    finals[len(words) if final is None else final] = 0
    offsets = np.minimum(np.arange(len(words) + 2), len(words))
    return Graph(0, finals, offsets, make_arcs(words, words, 0, np.arange(1, len(words) + 1)))


class TranscriptCompiler:
    def __init__(self, lexicon: Graph, tree: PhoneticTree, transitions: TransitionModel, costs: Array) -> None:
        self._lexicon, self._hmms, self._costs = _flat(lexicon), flat_hmms(tree, transitions), costs
        self._known = np.zeros((_KNOWN_CONTEXTS, tree.width + self._hmms.classes.shape[1] + 1), np.int64)

    def expand(self, text: Graph) -> Expansion:
        """`text` has words as output labels. Its input labels become the output labels of the result."""
        hmms, room, flat = self._hmms, 64 * (len(text.arcs) + 4), _flat(text)
        span = 2 * max(hmms.width, 2)  # monophones too remember their last phone
        while True:
            work = _Work(
                np.empty((room, _HISTORY + span - 2), np.int64),
                np.full(text.num_states, -1),
                np.zeros(span, np.int64),
                np.zeros(hmms.width, np.int64),
                np.zeros(hmms.classes.shape[1], np.int64),
                np.zeros(3, np.int64),
                np.empty(16 * room, np.int32),
                np.empty(16 * room, ARC),
                np.empty(room),
                self._known,
            )
            if (fault := _expand(flat, self._lexicon, hmms, self._costs, work)) != _FULL:
                break
            room *= 4
        if fault:
            raise hmm_fault(fault)
        nodes, arcs, count = work.counts
        junctions, finals = work.junctions[:count], np.full(nodes, np.inf, np.float32)
        finals[junctions[:, _NODE]] = work.finals[:count]
        if not np.isfinite(finals).any():
            raise UnusableUtteranceError("the lexicon has no path for its transcript")
        graph = Graph.from_arcs(work.sources[:arcs], work.arcs[:arcs], finals)
        return Expansion(graph, junctions[:, _NODE], junctions[:, _WORDS], junctions[:, -2])
