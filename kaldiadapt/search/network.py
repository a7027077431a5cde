"""A graph laid out for the search kernels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.compiling import compiled_bare
from kaldiadapt.model.graph import Graph

# A state's emitting arcs are first:epsilon, and its epsilon arcs epsilon:end. `token` is its latest token.
STATE = np.dtype([("first", "u4"), ("epsilon", "u4"), ("end", "u4"), ("token", "u4")])
STEP = np.dtype([("column", "u4"), ("weight", "f4"), ("target", "u4")])
_MOST_LEVELS = 30_000


class Layout(NamedTuple):
    states: Array
    steps: Array  # the arcs, each state's emitting ones first
    levels: Array  # [states]: 0 without epsilon arcs, else 1 more than the longest chain of them that ends here


@compiled_bare
def _lay_out(offsets: Array, arcs: Array, columns: Array, layout: Layout, origins: Array, work: Array) -> bool:
    """False if epsilon arcs form a cycle. `work` is [2, states] of zeros."""
    states, steps, levels = layout
    waiting, ready, place = work[0], work[1], 0
    for state in range(len(states)):
        states[state].first = place
        for kind in range(2):
            states[state].epsilon = place
            for index in range(offsets[state], offsets[state + 1]):
                arc = arcs[index]
                if (arc.ilabel == 0) == kind:
                    step, origins[place] = steps[place], index
                    step.column, step.weight, step.target = columns[arc.ilabel], min(arc.weight, 1e25), arc.target
                    waiting[arc.target] += kind
                    place += 1
        states[state].end = place
    count = 0
    for state in range(len(states)):
        if waiting[state] == 0:
            ready[count] = state
            count += 1
    for done in range(len(states)):
        if done == count or levels[ready[done]] > _MOST_LEVELS:
            return False
        state = ready[done]
        levels[state] = levels[state] + 1 if states[state].epsilon < states[state].end else 0
        for index in range(states[state].epsilon, states[state].end):
            target = steps[index].target
            levels[target] = max(levels[target], levels[state])
            waiting[target] -= 1
            if waiting[target] == 0:
                ready[count] = target
                count += 1
    return True


@dataclass(frozen=True, eq=False)
class Network:
    graph: Graph
    columns: Array  # each input label's column of acoustic costs, which is its pdf
    layout: Layout
    origins: Array  # each step's place in graph.arcs
    is_searchable: bool

    @classmethod
    def of(cls, graph: Graph, columns: Array) -> "Network":
        count, origins = graph.num_states, np.empty(len(graph.arcs), np.uint32)
        layout = Layout(np.zeros(count, STATE), np.empty(len(graph.arcs), STEP), np.zeros(count, np.int16))
        arcs, work = graph.arcs.view(), np.zeros((2, count), np.int32)
        arcs.flags.writeable = False  # one compiled form serves read and made graphs
        return cls(graph, columns, layout, origins, _lay_out(graph.offsets, arcs, columns, layout, origins, work))

    def arrays(self) -> dict[str, Array]:
        graph, head = self.graph, np.array([self.graph.start, self.is_searchable], np.int64)
        own = {"head": head, "columns": self.columns, "origins": self.origins}
        return own | {"finals": graph.finals, "offsets": graph.offsets, "arcs": graph.arcs} | self.layout._asdict()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Network":
        """A search writes to the states, and to nothing else."""
        (start, is_searchable), layout = arrays["head"].tolist(), Layout(*(arrays[name] for name in Layout._fields))
        graph = Graph(start, arrays["finals"], arrays["offsets"], arrays["arcs"])
        return cls(graph, arrays["columns"], layout, arrays["origins"], bool(is_searchable))

    def restricted(self, arcs: Array) -> "Network":
        """The part that holds these arcs of the graph alone. They are sorted."""
        graph, own = self.graph, self.graph.arcs[arcs]
        sources = np.searchsorted(graph.offsets, arcs, side="right") - 1
        states, numbers = np.unique(np.concatenate([sources, own["target"], [graph.start]]), return_inverse=True)
        own["target"] = numbers[len(arcs) : -1]
        offsets = offsets_of(np.bincount(numbers[: len(arcs)], minlength=len(states)))
        return Network.of(Graph(int(numbers[-1]), graph.finals[states], offsets, own), self.columns)
