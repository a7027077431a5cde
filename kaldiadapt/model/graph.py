"""A weighted transducer as flat arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from kaldiadapt.arrays import Array, offsets_of

ARC = np.dtype([("ilabel", "<i4"), ("olabel", "<i4"), ("weight", "<f4"), ("target", "<i4")])  # OpenFst's layout
Edge = tuple[int, int, int, float, int]  # source, ilabel, olabel, weight, target


@dataclass(frozen=True, eq=False)
class Graph:
    start: int
    finals: Array  # [states]: cost of ending here, infinite where that is not allowed
    offsets: Array  # [states + 1]: state s owns arcs[offsets[s]:offsets[s + 1]]
    arcs: Array  # of dtype ARC

    @classmethod
    def from_edges(cls, edges: Sequence[Edge] | Array, finals: Mapping[int, float]) -> "Graph":
        """State 0 is the start."""
        table = np.array(edges, np.float64).reshape(-1, 5)
        table = table[np.argsort(table[:, 0], kind="stable")]
        num_states = int(max(table[:, [0, 4]].max(initial=0), max(finals, default=0))) + 1
        arcs = np.empty(len(table), ARC)
        arcs["ilabel"], arcs["olabel"], arcs["weight"], arcs["target"] = table[:, 1:].T
        costs = np.full(num_states, np.inf, np.float32)
        costs[list(finals)] = list(finals.values())
        return cls(0, costs, offsets_of(np.bincount(table[:, 0].astype(np.int64), minlength=num_states)), arcs)

    @property
    def num_states(self) -> int:
        return len(self.finals)

    @cached_property
    def sources(self) -> Array:
        return np.repeat(np.arange(self.num_states), np.diff(self.offsets))

    def leaving(self, state: int) -> list[tuple[int, int, float, int]]:
        return self.arcs[self.offsets[state] : self.offsets[state + 1]].tolist()

    @classmethod
    def from_arcs(cls, sources: Array, arcs: Array, finals: Array, start: int = 0) -> "Graph":
        order = np.argsort(sources, kind="stable")
        return cls(
            start, finals.astype(np.float32), offsets_of(np.bincount(sources, minlength=len(finals))), arcs.take(order)
        )


def make_arcs(ilabels: npt.ArrayLike, olabels: npt.ArrayLike, weights: npt.ArrayLike, targets: Array) -> Array:
    arcs = np.empty(len(targets), ARC)
    arcs["ilabel"], arcs["olabel"], arcs["weight"], arcs["target"] = ilabels, olabels, weights, targets
    return arcs
