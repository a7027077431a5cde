"""Recognition with a decoding graph."""

from dataclasses import dataclass, replace

from kaldiadapt.arrays import Array
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.search.engine import Beam, BestPath, Engine, RawLattice
from kaldiadapt.search.network import Network

_RESCORED_BEAM = 6.0


@dataclass(frozen=True, eq=False)
class Recognition:
    path: BestPath
    raw: RawLattice | None = None  # the reference search keeps none

    def states(self, transitions: TransitionModel, scale: float) -> Posteriors:
        """The path's transition-ids, each weighted by the posterior of its pdf."""
        if self.raw is None:
            return Posteriors.from_alignment(self.path.alignment)
        return self.raw.posteriors(scale).along(self.path.alignment, transitions.pdf_of_id)


class Decoder:
    def __init__(self, graph: Graph | Network, transitions: TransitionModel, backend: str = "compiled") -> None:
        self.network = Network.of(graph, transitions.pdf_of_id) if isinstance(graph, Graph) else graph
        self._engine, self._reference = Engine(), None
        if backend == "kaldi-decoder" or not self.network.is_searchable:
            from kaldiadapt.search.reference import ReferenceSearcher

            self._reference = ReferenceSearcher(self.graph, transitions)

    @property
    def keeps_lattices(self) -> bool:
        return self._reference is None

    @property
    def graph(self) -> Graph:
        return self.network.graph

    def decode(
        self,
        model: AcousticModel,
        feats: Array,
        beam: Beam,
        within: Array | None = None,
        word_costs: Array | None = None,
    ) -> Recognition:
        """`within` holds the arcs that an earlier search kept. Searching those alone is several times quicker.

        `word_costs` rescore the lattice, so the graph that all speakers share never changes.
        """
        if self._reference is not None:
            return Recognition(self._reference.search(model, feats, beam))
        if word_costs is not None:
            beam = replace(beam, lattice=max(beam.lattice, _RESCORED_BEAM))
        raw = self._engine.search(
            self.network if within is None else self.network.restricted(within), model, feats, beam
        )
        if within is not None:
            raw = replace(raw, arc_numbers=within[raw.arc_numbers])
        if word_costs is not None and len(raw.links):
            raw = raw.with_word_costs(word_costs)
        return Recognition(raw.path, raw)
