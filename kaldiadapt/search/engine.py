"""The one search engine: decoding, alignment and lattices are all a beam search of some network."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.vectors import BLOCK
from kaldiadapt.search import kernels
from kaldiadapt.search.kernels import FRAMES, FRONT, LINK, LINKS, TOKENS, Block, Limits, Trellis
from kaldiadapt.search.network import Network
from kaldiadapt.settings import SearchSettings

NO_LIMIT = 2**31 - 1
_DECODER_MIN_ACTIVE = 200  # that of Kaldi's lattice decoders
_FIRST_ROOM = 1 << 19  # links between two prunings; so few stay in the cache
_SAME_WORD_FRAMES = 40  # how far apart a graph may put the labels of one spoken word
_NO_FILLER = np.zeros(0, np.float32)


@dataclass(frozen=True)
class Beam:
    acwt: float
    width: float
    max_active: int = NO_LIMIT
    lattice: float = 0.0  # how far behind the best a path may be and still be kept
    min_active: int = 20  # that of Kaldi's best-path decoder

    @classmethod
    def of(cls, search: SearchSettings, *, lattice: bool = False) -> "Beam":
        kept = search.lattice_beam if lattice else 0.0
        return cls(search.acwt, search.beam, search.max_active or NO_LIMIT, kept, _DECODER_MIN_ACTIVE)


@dataclass(frozen=True, eq=False)
class BestPath:
    alignment: Array  # [frames] transition-ids; empty if every path died
    words: Array
    word_frames: Array  # the frame at which each word's label lies
    score: float  # scaled acoustic log-likelihood minus graph cost
    is_complete: bool  # whether it ends in a final state

    @classmethod
    def along(cls, arcs: Array, score: float, is_complete: bool) -> "BestPath":
        emits, labelled = arcs["ilabel"] > 0, np.flatnonzero(arcs["olabel"] > 0)
        frames = np.searchsorted(np.flatnonzero(emits), labelled)
        return cls(arcs["ilabel"][emits], arcs["olabel"][labelled], frames, score, is_complete)


def _best(links: Array, arcs: Array, end_costs: Array, floors: Array, is_complete: bool) -> tuple[BestPath, Array]:
    """The best path through a lattice, and its links."""
    lowest, found = np.empty(len(end_costs)), np.empty(len(links), np.int64)
    length = kernels.best_links(links, end_costs, lowest, np.empty(len(end_costs), np.int64), found)
    best = found[:length][::-1].copy()
    return BestPath.along(arcs.take(best), -float(floors.sum() + (lowest + end_costs).min()), is_complete), best


@dataclass(frozen=True, eq=False)
class RawLattice:
    """What a search kept. Token 0 is the start, and links are in topological order."""

    path: BestPath
    links: Array  # their costs hold the graph's, the scaled acoustic cost, and minus the frame's floor
    arc_numbers: Array  # [links]: places in the graph's arcs
    arcs: Array  # [links]
    end_costs: Array  # [tokens]
    floors: Array  # [frames]
    acwt: float
    best: Array  # the links of the best path

    @cached_property
    def frames(self) -> Array:
        """[links]: the frame that each one consumes, or stands before."""
        times = np.zeros(len(self.end_costs), np.int32)
        kernels.link_times(self.links, self.arcs["ilabel"] > 0, times)
        return times[self.links["source"]]

    def with_word_costs(self, costs: Array) -> "RawLattice":
        """`costs` [words] join the graph's."""
        links, arcs, extra = self.links.copy(), self.arcs.copy(), costs[self.arcs["olabel"]]
        links["cost"] += extra
        arcs["weight"] += extra
        path, best = _best(links, arcs, self.end_costs, self.floors, self.path.is_complete)
        return replace(self, path=path, links=links, arcs=arcs, best=best)

    def at_scale(self, factor: float) -> "RawLattice":
        """With the acoustic scale times `factor`. The path stays."""
        links = self.links.copy()
        links["cost"] = self.arcs["weight"] + np.float32(factor) * (links["cost"] - self.arcs["weight"])
        return replace(self, links=links, floors=factor * self.floors, acwt=factor * self.acwt)

    def with_path_under(self, extra: Array) -> "RawLattice":
        """The path that would be best with `extra` [links] added to the costs, which stay as they are."""
        links = self.links.copy()
        links["cost"] += extra
        path, best = _best(links, self.arcs, self.end_costs, self.floors, self.path.is_complete)
        return replace(self, path=replace(path, score=path.score + float(extra[best].sum())), best=best)

    def acoustic_costs(self) -> Array:
        """[links], unscaled."""
        floors = self.floors[np.minimum(self.frames, len(self.floors) - 1)]
        return np.where(self.arcs["ilabel"] > 0, (self.links["cost"] - self.arcs["weight"] + floors) / self.acwt, 0)

    def frame_costs(self) -> Array:
        """[frames]: the scaled acoustic costs along the best path."""
        emitting = self.best[self.arcs["ilabel"][self.best] > 0]
        return self.links["cost"][emitting] - self.arcs["weight"][emitting] + self.floors

    def link_posteriors(self, scale: float, chosen: Array | None = None) -> Array:
        """With every cost times `scale`. `chosen` are the numbers of the links, if not all are wanted."""
        forward, backward = np.full(len(self.end_costs), -1e30), np.maximum(-scale * self.end_costs, -1e30)
        forward[0], links = 0, self.links if chosen is None else self.links.take(chosen)
        kernels.forward_backward(self.links, scale, forward, backward)
        return np.exp(forward[links["source"]] - scale * links["cost"] + backward[links["target"]] - backward[0])

    def posteriors(self, scale: float) -> Posteriors:
        """Of transition-ids, in frame order."""
        emits, weights = self.arcs["ilabel"] > 0, self.link_posteriors(scale).astype(np.float32)
        return Posteriors(len(self.floors), self.frames[emits], self.arcs["ilabel"][emits], weights[emits])

    def word_confidences(self, scale: float) -> Array:
        """For each word of the best path, the posterior of that word's labels that lie nearest to it."""
        if not len(self.path.words):
            return np.zeros(0)
        has_word = self.arcs["olabel"] > 0
        keys = self.arcs["olabel"][has_word].astype(np.int64) << 32 | self.frames[has_word]
        own = self.path.words.astype(np.int64) << 32 | self.path.word_frames
        order = np.argsort(own)
        nearest = order[np.searchsorted((own[order][1:] + own[order][:-1]) // 2, keys)]
        weights = self.link_posteriors(scale)[has_word] * (np.abs(own[nearest] - keys) <= _SAME_WORD_FRAMES)
        return np.minimum(np.bincount(nearest, weights, len(own)), 1)


class Engine:
    """Holds the buffers, which one search after another reuses."""

    def __init__(self) -> None:
        self._trellis = self._new_trellis(0)

    @staticmethod
    def _new_trellis(size: int) -> Trellis:
        tokens = np.empty(size, np.uint32), np.empty(size, np.float32)
        return Trellis(*tokens, np.empty(size, LINK), np.zeros(4, np.int64), np.empty((3, size), np.uint32))

    def _reserve(self, size: int) -> Trellis:
        """Pages that are never touched take no memory, so there can be room for the worst frame."""
        old = self._trellis
        if size > len(old.links):
            new, tokens, links = self._new_trellis(size + size // 2), old.used[TOKENS], old.used[LINKS]
            new.states[:tokens], new.costs[:tokens] = old.states[:tokens], old.costs[:tokens]
            new.links[:links], new.used[:] = old.links[:links], old.used
            self._trellis = new
        return self._trellis

    def _prune(self, front_excess: Array | float, keep: float) -> None:
        used = self._trellis.used
        excess = np.full(used[TOKENS], np.inf, np.float32)
        excess[used[FRONT] :] = front_excess
        kernels.prune(self._trellis, excess, np.float32(keep))

    def _run(self, network: Network, model: AcousticModel, feats: Array, beam: Beam, filler: Array) -> Array:
        layout, room, pdfs = network.layout, _FIRST_ROOM, model.gmm.num_pdfs
        fewest = min(beam.min_active, beam.max_active)
        limits = Limits(
            np.float32(beam.acwt), np.float32(beam.width), np.float32(beam.lattice), fewest, beam.max_active
        )
        block = Block(np.empty((BLOCK, pdfs + 1), np.float32), np.zeros(pdfs + 2, bool), np.empty(pdfs + 1, np.uint32))
        floors = np.zeros(len(feats))
        trellis = self._reserve(room + len(layout.steps) + 2)
        trellis.used[:] = 0, 1, 0, 0
        trellis.states[0], trellis.costs[0], layout.states["token"][network.graph.start] = network.graph.start, 0, 0
        kernels.close_frame(layout, trellis, np.float32(1e20), limits.keep)
        while True:
            kernels.advance(layout, trellis, model.scorer, block, feats, filler, floors, limits, room)
            if trellis.used[FRAMES] == len(feats) or trellis.used[FRONT] == trellis.used[TOKENS]:
                return floors
            self._prune(0.0, beam.lattice)
            room = max(room, 3 * int(max(trellis.used[TOKENS], trellis.used[LINKS])))
            trellis = self._reserve(room + len(layout.steps) + 2)

    def search(
        self, network: Network, model: AcousticModel, feats: Array, beam: Beam, filler: Array = _NO_FILLER
    ) -> RawLattice:
        """`filler` [frames] is the scaled cost of the column after the pdfs. Without a final state, any may end."""
        floors = self._run(network, model, np.require(feats, np.float32, ["C", "W"]), beam, filler)
        graph, (states, costs, all_links, used, _) = network.graph, self._trellis
        finals = graph.finals[states[used[FRONT] : used[TOKENS]]]
        is_complete = bool(np.isfinite(finals).any())
        finals = finals if is_complete else np.zeros_like(finals)
        totals = costs[used[FRONT] : used[TOKENS]] + finals
        if not np.isfinite(totals).any():
            nothing, path = graph.arcs[:0], BestPath.along(graph.arcs[:0], -np.inf, is_complete=False)
            return RawLattice(
                path,
                all_links[:0],
                network.origins[:0],
                nothing,
                np.full(1, np.inf),
                floors,
                beam.acwt,
                np.zeros(0, np.int64),
            )
        self._prune(totals - totals.min(), beam.lattice)
        links = all_links[: used[LINKS]].copy()
        numbers = network.origins.take(links["step"])
        arcs, end_costs = graph.arcs.take(numbers), np.concatenate([np.full(used[FRONT], np.inf), finals])
        path, best = _best(links, arcs, end_costs, floors, is_complete)
        return RawLattice(path, links, numbers, arcs, end_costs, floors, beam.acwt, best)
