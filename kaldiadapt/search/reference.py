"""Best-path search with kaldi-decoder: the reference for our engine, and the way out for epsilon cycles."""

from dataclasses import replace

import kaldi_decoder
import kaldifst
import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.io.fsts import to_native
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.search.engine import Beam, BestPath

_BLOCK_FRAMES = 256


class ReferenceSearcher:
    """The native copy of the graph reads score columns and writes arc numbers.

    So a path still tells its transition-ids and words.
    """

    def __init__(self, graph: Graph, transitions: TransitionModel) -> None:
        self._arcs = graph.arcs
        arcs, emits = graph.arcs.copy(), graph.arcs["ilabel"] > 0
        self._pdfs, columns = np.unique(transitions.pdf_of_id[arcs["ilabel"][emits]], return_inverse=True)
        arcs["ilabel"][emits] = columns + 1
        arcs["olabel"] = np.arange(1, len(arcs) + 1)
        self._fst = to_native(replace(graph, arcs=arcs), "const")

    def search(self, model: AcousticModel, feats: Array, beam: Beam) -> BestPath:
        options = kaldi_decoder.FasterDecoderOptions(
            beam.width, beam.max_active, min(beam.min_active, beam.max_active - 1)
        )
        decoder = kaldi_decoder.FasterDecoder(self._fst, options)
        decoder.init_decoding()
        for start in range(0, len(feats), _BLOCK_FRAMES):
            block = model.loglikes(feats[start : start + _BLOCK_FRAMES], self._pdfs)
            scaled = np.multiply(block, np.float32(beam.acwt), order="C")
            decoder.advance_decoding(kaldi_decoder.DecodableCtc(scaled, decoder.num_frames_decoded()))
        found, lattice = decoder.get_best_path()
        numbers, score = [], -np.inf
        if found:
            _, _, numbers, weight = kaldifst.get_linear_symbol_sequence(lattice)
            score = -(weight.value1 + weight.value2)
        return BestPath.along(self._arcs[np.array(numbers, np.int64) - 1], score, decoder.reached_final())
