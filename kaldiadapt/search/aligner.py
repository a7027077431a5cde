"""Forced alignment of a transcript."""

import kaldifst
import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.io.fsts import from_native, to_native
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PhoneticTree
from kaldiadapt.search.hmm_graph import HmmExpander
from kaldiadapt.search.viterbi import NO_LIMIT, BestPath, Searcher
from kaldiadapt.settings import AlignSettings

_CACHED_ARCS = 400_000


class Aligner:
    def __init__(
        self, lexicon: Graph, tree: PhoneticTree, transitions: TransitionModel, settings: AlignSettings
    ) -> None:
        self._lexicon = to_native(lexicon)
        kaldifst.arcsort(self._lexicon, sort_type="olabel")
        costs = transitions.costs(settings.transition_scale, settings.self_loop_scale)
        self._expander = HmmExpander(tree, transitions, costs)
        self._transitions, self._settings = transitions, settings
        self._searchers: dict[tuple[int, ...], Searcher] = {}
        self._cached_arcs = 0

    def phone_graph(self, words: list[int]) -> Graph:
        """Every pronunciation of the words, with the lexicon's optional silences."""
        composed = kaldifst.compose(self._lexicon, kaldifst.make_linear_acceptor(words))
        kaldifst.rmepsilon(composed)
        if composed.num_states == 0:
            raise UnusableUtteranceError("the lexicon has no path for its transcript")
        return from_native(composed)

    def _searcher(self, words: list[int]) -> Searcher:
        if tuple(words) not in self._searchers:
            graph = self._expander.expand(self.phone_graph(words))
            if self._cached_arcs > _CACHED_ARCS:
                self._searchers, self._cached_arcs = {}, 0
            self._searchers[tuple(words)] = Searcher(graph, self._transitions)
            self._cached_arcs += len(graph.arcs)
        return self._searchers[tuple(words)]

    def align(self, model: AcousticModel, feats: Array, words: list[int]) -> BestPath:
        searcher, settings = self._searcher(words), self._settings
        for beam in (settings.beam, settings.retry_beam):
            path = searcher.search(model, feats, settings.acwt, beam, NO_LIMIT)
            if path.is_complete and np.isfinite(path.score):
                return path
        raise UnusableUtteranceError(
            f"its {len(feats)} frames cannot be aligned to its {len(words)} words within beam {settings.retry_beam:g}"
        )
