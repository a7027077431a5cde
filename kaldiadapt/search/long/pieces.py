"""Forced alignment of the pieces between anchors. Outside the anchors a word may be skipped, and speech passed over.

Speech is passed over by a filler, which scores as the recognised path did, less a little. So it beats a wrong text
and loses to the right one, for any speaker and model. A short text has too few words to recognise other speech with,
so the filler also scores no worse than a doubtful path would.
"""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph, make_arcs
from kaldiadapt.search.aligner import Aligner
from kaldiadapt.search.engine import Beam, BestPath
from kaldiadapt.search.fit import doubtful_level
from kaldiadapt.search.lattices.boundaries import LATTICE_BEAM, boundary_shifts
from kaldiadapt.search.long.anchors import AnchorFinder, Anchors
from kaldiadapt.search.network import Network

_PIECE_WORDS = 20
_EDGE = 2  # words at either end of a run that may still be wrong
_MOST_DOUBTFUL, _KEPT_ENDS = 120, 40  # of a longer stretch of text without an anchor, only the ends are tried
_SKIP_COST, _FILLER_COST = 4.0, 8.0  # of a word, and of a stretch
_FILLER_NATS = 1.0  # for each frame
_MAX_ACTIVE = 20_000
_LEAST_MATCHED = 0.1  # of the words, as anchors


@dataclass(frozen=True, eq=False)
class Unmatched:
    frames: Array  # [stretches, 2]: speech that the text lacks; the alignment has silence there
    words: Array  # places in the transcript of words that were not spoken


def _stretches(mask: Array) -> Array:
    """[runs of true, 2]: first and end."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _is_firm(recognised: Array) -> Array:
    """[words + 1]: for the place before each word, whether it lies well inside a run."""
    follows = np.concatenate([[False], (np.diff(recognised) == 1) & (recognised[:-1] >= 0), [False]])
    return np.convolve(follows, np.ones(2 * _EDGE - 1), "full")[_EDGE - 1 :][: len(follows)] == 2 * _EDGE - 1


def _cuts(anchors: Anchors, is_firm: Array) -> list[int]:
    """The words that start a piece: firm ones, and after a pause if one comes soon."""
    cuts = [0]
    for place in np.flatnonzero(is_firm).tolist():
        has_pause = anchors.spans[anchors.recognised[place], 0] > anchors.spans[anchors.recognised[place - 1], 1]
        if place - cuts[-1] >= (_PIECE_WORDS if has_pause else 3 * _PIECE_WORDS):
            cuts.append(place)
    return cuts


class LongAligner:
    def __init__(self, aligner: Aligner, finder: AnchorFinder, pauses: frozenset[int]) -> None:
        self._aligner, self._finder, self._pauses = aligner, finder, sorted(pauses)
        transitions = aligner.transitions
        self._filler_id, self._columns = (
            transitions.num_ids + 1,
            np.append(transitions.pdf_of_id, np.int32(transitions.num_pdfs)),
        )

    def _network(self, words: Array, places: Array, is_firm: Array) -> Network:
        """Of the words at these places. It writes each word's place plus one."""
        is_open = ~is_firm[np.append(places, places[-1] + 1)]
        may_skip, states = np.flatnonzero(is_open[:-1] & is_open[1:]), np.arange(len(places))
        arcs = [make_arcs(places + 1, words[places], 0, states + 1), make_arcs(0, 0, _SKIP_COST, may_skip + 1)]
        text = Graph.from_arcs(
            np.concatenate([states, may_skip]), np.concatenate(arcs), np.append(np.full(len(places), np.inf), 0)
        )
        expansion = self._aligner.compiler.expand(text)
        graph = expansion.graph
        beside = expansion.junctions[is_open[expansion.word_states] & np.isin(expansion.last_phones, self._pauses)]
        fillers = graph.num_states + np.arange(len(beside))
        more = [
            make_arcs(self._filler_id, 0, _FILLER_COST, fillers),
            make_arcs(self._filler_id, 0, 0, fillers),
            make_arcs(0, 0, 0, beside),
        ]
        sources, finals = (
            np.concatenate([graph.sources, beside, fillers, fillers]),
            np.append(graph.finals, np.full(len(beside), np.inf)),
        )
        return Network.of(Graph.from_arcs(sources, np.concatenate([graph.arcs, *more]), finals), self._columns)

    def _piece(
        self, model: AcousticModel, feats: Array, filler: Array, network: Network, count: int, prior: Array | None
    ) -> tuple[BestPath, Array]:
        settings, begins_phone = self._aligner.settings, np.append(self._aligner.transitions.phone_begun_by_id, 0) > 0
        beam = Beam(
            settings.acwt, settings.retry_beam + _SKIP_COST * count, _MAX_ACTIVE, 0 if prior is None else LATTICE_BEAM
        )
        raw = self._aligner.engine.search(network, model, feats, beam, filler)
        if not raw.path.is_complete:  # one piece must not cost a whole recording
            raw = self._aligner.engine.search(network, model, feats, replace(beam, width=10 * beam.width), filler)
        if not raw.path.is_complete:
            raise UnusableUtteranceError("a piece between two of its anchors cannot be aligned")
        return raw.path, np.zeros(len(feats), np.float32) if prior is None else boundary_shifts(
            raw, network.graph, begins_phone, prior
        )

    def _as_silence(self, alignment: Array, stretches: Array) -> Array:
        """Each filler lies beside a pause, whose nearest state takes its frames."""
        transitions = self._aligner.transitions
        for start, end in stretches.tolist():
            if end < len(alignment) and transitions.phone_begun_by_id[alignment[end]] in self._pauses:
                alignment[start], start, end = alignment[end], start + 1, end + 1
            alignment[start:end] = transitions.loop_after_id[alignment[start - 1]]
        return alignment

    def align(
        self, model: AcousticModel, feats: Array, words: list[int], prior: Array | None = None
    ) -> tuple[BestPath, Unmatched, Array | None]:
        """With a `prior` of boundaries, also gives their shifts, as `boundary_shifts` does."""
        model, acwt, ids = self._aligner.boosted(model), self._aligner.settings.acwt, np.array(words)
        anchors = self._finder.find(model, feats, words, acwt)
        if len(words) > _PIECE_WORDS and (share := (anchors.recognised >= 0).mean()) < _LEAST_MATCHED:
            raise UnusableUtteranceError(f"its text does not fit its speech: {share:.0%} of the words were found")
        is_firm, is_tried = _is_firm(anchors.recognised), np.ones(len(words), bool)
        for first, end in _stretches(anchors.recognised < 0):
            is_tried[first + _KEPT_ENDS : max(end - _KEPT_ENDS, 0)] = end - first <= _MOST_DOUBTFUL
        level = doubtful_level(model, feats, self._aligner.transitions.pdf_mask(frozenset(self._pauses)))
        filler = np.minimum(anchors.frame_costs + acwt * _FILLER_NATS, -acwt * level).astype(np.float32)
        cuts = _cuts(anchors, is_firm)
        parts, spoken, frames, start, score = [], [], [], 0, 0.0
        shifts = np.zeros(len(feats), np.float32)
        for first, cut in zip(cuts, [*cuts[1:], None], strict=True):
            # A piece runs on for two words, so that the boundary at its cut is found in its true context.
            last = len(words) if cut is None else cut + _EDGE
            stop = len(feats) if cut is None else anchors.spans[anchors.recognised[last - 1], 1]
            places = first + np.flatnonzero(is_tried[first:last])
            network = self._network(ids, places, is_firm)
            doubtful, own_prior = int((~is_firm[places]).sum()), None if prior is None else prior[start:]
            path, own_shifts = self._piece(model, feats[start:stop], filler[start:stop], network, doubtful, own_prior)
            shifts[start + bool(start) : stop] = own_shifts[bool(start) :]  # a piece's own start is fixed
            count = len(path.words) if cut is None else int(np.searchsorted(path.words, cut + 1))
            length = len(path.alignment) if cut is None else int(path.word_frames[count])
            parts.append(path.alignment[:length])
            spoken.append(path.words[:count] - 1)
            frames.append(start + path.word_frames[:count])
            start, score = start + length, score + path.score * length / len(path.alignment)
        alignment, found = np.concatenate(parts), np.concatenate(spoken)
        unmatched = Unmatched(_stretches(alignment == self._filler_id), np.setdiff1d(np.arange(len(words)), found))
        alignment = self._as_silence(alignment, unmatched.frames)
        return (
            BestPath(alignment, ids[found], np.concatenate(frames), score, is_complete=True),
            unmatched,
            None if prior is None else shifts,
        )
