"""Anchors: runs of words on which a transcript and a recognition of its speech agree."""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.fsts import read_fst
from kaldiadapt.io.lang import Lang
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph, make_arcs
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PhoneticTree
from kaldiadapt.search.decoder import Decoder
from kaldiadapt.search.engine import Beam
from kaldiadapt.search.word_times import spans_from_lexicon

_RUN = 3  # words that must agree in a row
_MOST_PLACES = 100  # a run that the transcript has more often tells nothing
_BACK_OFF = 0.1  # the share of probability that the bigram leaves to unseen pairs
_BEAM, _MAX_ACTIVE = 16.0, 1500


@dataclass(frozen=True, eq=False)
class Anchors:
    recognised: Array  # [words of the transcript]: each one's place among the recognised words, or -1
    spans: Array  # [recognised words, 2]: first and end frame
    frame_costs: Array  # [frames]: scaled acoustic costs along the recognised path


def _bigram(words: Sequence[int], back_off: int) -> Graph:
    """State 0 knows no history, and may start and end."""
    vocabulary, numbers, counts = np.unique(words, return_inverse=True, return_counts=True)
    (before, after), pairs = np.unique([numbers[:-1], numbers[1:]], axis=1, return_counts=True)
    states = np.arange(1, len(vocabulary) + 1)
    arcs = [
        make_arcs(vocabulary, vocabulary, -np.log(counts / len(words)), states),
        make_arcs(vocabulary[after], vocabulary[after], -np.log((1 - _BACK_OFF) * pairs / counts[before]), after + 1),
        make_arcs(back_off, 0, -np.log(_BACK_OFF), 0 * states),
    ]
    return Graph.from_arcs(
        np.concatenate([0 * states, before + 1, states]), np.concatenate(arcs), np.zeros(len(states) + 1)
    )


def agreeing_runs(text: Sequence[int], recognised: Sequence[int]) -> Array:
    """[text]: places in `recognised`, or -1. The longest common subsequence of runs, by Hunt and Szymanski's method."""
    places: dict[tuple[int, ...], list[int]] = {}
    for place in range(len(text) - _RUN, -1, -1):
        places.setdefault(tuple(text[place : place + _RUN]), []).append(place)
    ends: list[int] = []  # for each length, the earliest place in the text at which a subsequence so long ends
    chains: list[Any] = [None]  # and that subsequence, as nested (text place, recognised place, the rest)
    for start in range(len(recognised) - _RUN + 1):
        found = places.get(tuple(recognised[start : start + _RUN]), [])
        for place in found if len(found) <= _MOST_PLACES else ():
            length = bisect.bisect_left(ends, place)
            if length == len(ends) or place < ends[length]:
                ends[length : length + 1], chains[length + 1 : length + 2] = [place], [(place, start, chains[length])]
    matched, chain, text_limit, heard_limit = np.full(len(text), -1), chains[-1], len(text), len(recognised)
    while chain:
        place, start, chain = chain
        count = min(_RUN, text_limit - place, heard_limit - start)
        matched[place : place + count], text_limit, heard_limit = np.arange(start, start + count), place, start
    return matched


class AnchorFinder:
    """Recognises with a bigram of the transcript alone, so its cost for a frame hardly grows with the length."""

    def __init__(self, lang: Lang, tree: PhoneticTree, transitions: TransitionModel) -> None:
        self._lang, self._tree, self._transitions = lang, tree, transitions
        self._decoder = functools.lru_cache(1)(self._new_decoder)

    def _new_decoder(self, words: tuple[int, ...]) -> Decoder:
        from kaldiadapt.search.decoding_graph import compile_graph

        lang, path = self._lang, self._lang.folder / "L_disambig.fst"
        if not path.exists() or "#0" not in lang.word_ids:
            fault = "lacks L_disambig.fst or the word #0, which long recordings need"
            raise bad_input(lang.folder, fault, "Rebuild it, or raise text.long_seconds")
        grammar = _bigram(words, lang.word_ids["#0"])
        graph = compile_graph(read_fst(path), grammar, lang.phone_list("disambig"), self._tree, self._transitions)
        if graph is None:
            raise UnusableUtteranceError("the lexicon has no path for its transcript")
        return Decoder(graph, self._transitions)

    def find(self, model: AcousticModel, feats: Array, words: list[int], acwt: float) -> Anchors:
        found = self._decoder(tuple(words)).decode(model, feats, Beam(acwt, _BEAM, _MAX_ACTIVE))
        if found.raw is None or len(found.path.alignment) != len(feats):
            raise UnusableUtteranceError("it cannot be recognised with its own words")
        spans = np.array(spans_from_lexicon(found.path, self._transitions, self._lang.pronunciations)).reshape(-1, 2)
        return Anchors(agreeing_runs(words, found.path.words.tolist()), spans, found.raw.frame_costs())
