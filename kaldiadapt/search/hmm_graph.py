"""From a graph of phones to a graph of transition-ids: context, tree and HMMs in one expansion."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.model.graph import Edge, Graph
from kaldiadapt.model.transitions import NO_PDF, TransitionModel
from kaldiadapt.model.tree import PhoneticTree

_ENTRY = -1
_FINISHED = -1
_EDGE_OF_SPEECH = (0, 0)  # history holds pairs: a phone, and the word that starts with it


class HmmExpander:
    """A word's label lands on its first frame. Self-loops follow the forward arc, as in Kaldi's graphs."""

    def __init__(self, tree: PhoneticTree, transitions: TransitionModel, costs: Array) -> None:
        self._tree, self._transitions, self._costs = tree, transitions, costs
        self._templates: dict[tuple[int, ...], tuple[list[tuple[int, int, float, int]], list[int], int]] = {}

    def _ids(self, window: tuple[int, ...]) -> list[range]:
        """The transition-ids that leave each HMM state of the window's central phone."""
        phone, model = window[self._tree.centre], self._transitions
        if phone not in model.topology.entry_of_phone:
            raise KaldiAdaptError(f"The lexicon has phone {phone}, which the model lacks. Use the model's lang dir.")
        ids = []
        for index, state in enumerate(model.topology.states(phone)[:-1]):
            if state.forward_class == NO_PDF:
                raise KaldiAdaptError(f"Phone {phone} has an inner state that emits nothing. Align with stock Kaldi.")
            pdfs = [self._tree.pdf(window, pdf_class) for pdf_class in (state.forward_class, state.self_loop_class)]
            number = model.state_of_tuple.get((phone, index, *(NO_PDF if pdf is None else pdf for pdf in pdfs)))
            if number is None:
                raise KaldiAdaptError(f"tree and final.mdl disagree on phone {phone}. Use the model's own tree.")
            ids.append(range(model.first_id[number], model.first_id[number + 1]))
        return ids

    def _template(self, window: tuple[int, ...]) -> tuple[list[tuple[int, int, float, int]], list[int], int]:
        """One phone's arcs (from, id, cost, to), exit nodes and size. A node is a forward arc just taken."""
        if window not in self._templates:
            ids, model = self._ids(window), self._transitions
            forward = [(state, i) for state, leaving in enumerate(ids) for i in leaving if not model.is_self_loop[i]]
            arcs = []
            for node, (state, taken) in enumerate(forward):
                sources = [n for n, (_, before) in enumerate(forward) if model.target_of_id[before] == state]
                if state == 0:
                    sources.append(_ENTRY)
                arcs += [(source, taken, float(self._costs[taken]), node) for source in sources]
                arcs += [(node, i, float(self._costs[i]), node) for i in ids[state] if model.is_self_loop[i]]
            exits = [node for node, (_, taken) in enumerate(forward) if model.ends_phone[taken]]
            self._templates[window] = arcs, exits, len(forward)
        return self._templates[window]

    def expand(self, phones: Graph) -> Graph:
        """A junction is a state of `phones` with the last phones read. Each arc between two becomes one HMM."""
        centre = self._tree.centre
        first = (phones.start, (_EDGE_OF_SPEECH,) * (self._tree.width - 1))
        junctions, waiting = {first: 0}, [first]
        edges: list[Edge] = []
        finals: dict[int, float] = {}
        num_nodes = 1
        while waiting:
            state, history = junction = waiting.pop()
            source = junctions[junction]
            steps = [] if state == _FINISHED else phones.leaving(state)
            final_cost = 0.0 if state == _FINISHED else float(phones.finals[state])
            if final_cost < np.inf and any(phone for phone, _ in history[centre:]):
                steps.append((0, 0, final_cost, _FINISHED))  # phones still wait for their right context
            elif final_cost < np.inf:
                finals[source] = final_cost
            for phone, word, cost, target in steps:
                is_epsilon = phone == 0 and target != _FINISHED
                window = (*history, (phone, word))
                kept = history if is_epsilon else window[1:]
                # A phone that has been emitted is only context: its word must not keep junctions apart.
                following = (target, tuple((p, w * (i >= centre)) for i, (p, w) in enumerate(kept)))
                if following not in junctions:
                    junctions[following] = num_nodes
                    num_nodes += 1
                    waiting.append(following)
                if is_epsilon or not window[centre][0]:
                    edges.append((source, 0, word * is_epsilon, cost, junctions[following]))
                    continue
                arcs, exits, size = self._template(tuple(phone for phone, _ in window))
                for start, label, arc_cost, end in arcs:
                    if start == _ENTRY:
                        edges.append((source, label, window[centre][1], cost + arc_cost, num_nodes + end))
                    else:
                        edges.append((num_nodes + start, label, 0, arc_cost, num_nodes + end))
                edges += [(num_nodes + node, 0, 0, 0.0, junctions[following]) for node in exits]
                num_nodes += size
        return Graph.from_edges(edges, finals)
