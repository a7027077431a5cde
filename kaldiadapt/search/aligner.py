"""Forced alignment of a transcript."""

import functools
from dataclasses import replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PhoneticTree
from kaldiadapt.search.engine import Beam, BestPath, Engine, RawLattice
from kaldiadapt.search.network import Network
from kaldiadapt.search.transcript_graph import TranscriptCompiler, word_chain
from kaldiadapt.settings import AlignSettings

_CACHED_ARCS = 1_500_000  # about 60 MB, which holds half an hour of speech


class Aligner:
    """A transcript's network is compiled once, and serves later passes while it stays among the recent ones."""

    def __init__(
        self,
        lexicon: Graph,
        tree: PhoneticTree,
        transitions: TransitionModel,
        settings: AlignSettings,
        pauses: frozenset[int] = frozenset(),
    ) -> None:
        costs = transitions.costs(settings.transition_scale, settings.self_loop_scale)
        self.compiler, self.engine = TranscriptCompiler(lexicon, tree, transitions, costs), Engine()
        self.transitions, self.settings = transitions, settings
        self._networks: dict[tuple[int, ...], Network] = {}
        self._cached_arcs, self._is_pause = 0, transitions.pdf_mask(pauses)
        self._last_boosted = functools.lru_cache(1)(self._boosted)

    def boosted(self, model: AcousticModel) -> AcousticModel:
        """As gmm-boost-silence makes it."""
        return model if self.settings.boost_silence == 1 else self._last_boosted(model)

    def _boosted(self, model: AcousticModel) -> AcousticModel:
        gmm, factors = model.gmm, np.where(self._is_pause, self.settings.boost_silence, 1).astype(np.float32)
        return replace(model, gmm=replace(gmm, weights=gmm.weights * factors[gmm.pdf_of_gauss]))

    def network(self, words: list[int]) -> Network:
        if tuple(words) not in self._networks:
            # A careful search may run on into a second copy of the words, and then fails: the speech held more.
            text = word_chain(words * 2, len(words)) if self.settings.careful else word_chain(words)
            graph = self.compiler.expand(text).graph
            if self._cached_arcs > _CACHED_ARCS:
                self._networks, self._cached_arcs = {}, 0
            self._networks[tuple(words)] = Network.of(graph, self.transitions.pdf_of_id)
            self._cached_arcs += len(graph.arcs)
        if not self._networks[tuple(words)].is_searchable:
            raise UnusableUtteranceError("the lexicon has a cycle without phones on the way through its transcript")
        return self._networks[tuple(words)]

    def search(self, model: AcousticModel, feats: Array, words: list[int], beam: Beam | None = None) -> RawLattice:
        """With the settings' beam unless one is given, and again with their retry beam if that finds no end."""
        network, settings = self.network(words), self.settings
        beam = beam or Beam(settings.acwt, settings.beam)
        for width in sorted({beam.width, max(beam.width, settings.retry_beam)}):
            raw = self.engine.search(network, self.boosted(model), feats, replace(beam, width=width))
            if raw.path.is_complete:
                return raw
        raise UnusableUtteranceError(
            f"its {len(feats)} frames cannot be aligned to its {len(words)} words within beam {width:g}"
        )

    def align(self, model: AcousticModel, feats: Array, words: list[int]) -> BestPath:
        return self.search(model, feats, words).path
