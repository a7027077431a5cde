"""A compact lattice as flat arrays."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array

_FIELDS = {"source": "i8", "target": "i8", "label": "i8", "graph": "f8", "acoustic": "f8", "first": "i8", "size": "i8"}
COMPACT_ARC = np.dtype(list(_FIELDS.items()))


@dataclass(frozen=True, eq=False)
class CompactLattice:
    """Arcs are sorted by source, and states are in topological order. A final weight is its state's last arc, to -1."""

    arcs: Array  # each owns ids[first : first + size]; acoustic costs are not scaled
    ids: Array

    @property
    def num_states(self) -> int:
        return int(self.arcs["source"][-1]) + 1
