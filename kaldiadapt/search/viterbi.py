"""Best-path search with kaldi-decoder, over any graph whose input labels are transition-ids."""

from dataclasses import dataclass, replace

import kaldi_decoder
import kaldifst
import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.io.fsts import to_native
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.transitions import TransitionModel

NO_LIMIT = 2**31 - 1


@dataclass(frozen=True, eq=False)
class BestPath:
    alignment: Array  # [frames] transition-ids; empty if every path died
    words: Array
    word_frames: Array  # the frame at which each word's label lies
    score: float  # scaled acoustic log-likelihood minus graph cost
    is_complete: bool  # whether it ends in a final state

    @classmethod
    def along(cls, arcs: Array, score: float, is_complete: bool) -> "BestPath":
        emits, has_word = arcs["ilabel"] > 0, arcs["olabel"] > 0
        frames: Array = np.cumsum(emits) - emits
        return cls(arcs["ilabel"][emits], arcs["olabel"][has_word], frames[has_word], score, is_complete)


class Searcher:
    """The native copy of the graph reads score columns and writes arc numbers.

    So only the pdfs in use are scored, and a path still tells its transition-ids and words.
    """

    def __init__(self, graph: Graph, transitions: TransitionModel) -> None:
        self._arcs = graph.arcs
        arcs, emits = graph.arcs.copy(), graph.arcs["ilabel"] > 0
        self._pdfs, columns = np.unique(transitions.pdf_of_id[arcs["ilabel"][emits]], return_inverse=True)
        arcs["ilabel"][emits] = columns + 1
        arcs["olabel"] = np.arange(1, len(arcs) + 1)
        self._fst = to_native(replace(graph, arcs=arcs), "const")

    def search(self, model: AcousticModel, feats: Array, acwt: float, beam: float, max_active: int) -> BestPath:
        options = kaldi_decoder.FasterDecoderOptions(beam, max_active, min(20, max_active - 1))
        decoder = kaldi_decoder.FasterDecoder(self._fst, options)
        decoder.init_decoding()
        for block in model.loglike_blocks(feats, self._pdfs):
            scaled = np.multiply(block, np.float32(acwt), order="C")
            decoder.advance_decoding(kaldi_decoder.DecodableCtc(scaled, decoder.num_frames_decoded()))
        found, lattice = decoder.get_best_path()
        numbers, score = [], -np.inf
        if found:
            _, _, numbers, weight = kaldifst.get_linear_symbol_sequence(lattice)
            score = -(weight.value1 + weight.value2)
        return BestPath.along(self._arcs[np.array(numbers, np.int64) - 1], score, decoder.reached_final())
