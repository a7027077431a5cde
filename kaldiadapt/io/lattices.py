"""Kaldi lattices, compact or not, binary or text: read into posteriors over transition-ids, and written."""

import graphlib
import math
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array, concatenated_ranges, offsets_of
from kaldiadapt.io.fsts import FST_MAGIC, encode_fst_header, parse_fst_header
from kaldiadapt.io.tokens import Reader
from kaldiadapt.model.lattice import COMPACT_ARC, CompactLattice
from kaldiadapt.model.posteriors import Posteriors

_END = -1  # a final weight is held as an arc into this state
_NO_IDS = np.zeros(0, np.int32)


@dataclass(frozen=True)
class LatticeArc:
    source: int
    target: int
    word: int
    graph_cost: float
    acoustic_cost: float
    ids: Array


@dataclass(frozen=True)
class Lattice:
    """Arcs are in topological order, and each state has one time."""

    start: int
    arcs: list[LatticeArc]
    times: dict[int, int]

    def _costs(self, acoustic_scale: float) -> list[float]:
        return [arc.graph_cost + acoustic_scale * arc.acoustic_cost for arc in self.arcs]

    def posteriors(self, acoustic_scale: float) -> Posteriors:
        """Forward-backward, as in lattice-to-post. A lattice with no path gives no frames."""
        if _END not in self.times:
            return Posteriors.from_alignment(_NO_IDS)
        scored = list(zip(self.arcs, self._costs(acoustic_scale), strict=True))
        forward, backward = dict.fromkeys(self.times, -math.inf), dict.fromkeys(self.times, -math.inf)
        forward[self.start] = backward[_END] = 0.0
        for arc, cost in scored:
            forward[arc.target] = np.logaddexp(forward[arc.target], forward[arc.source] - cost)
        for arc, cost in reversed(scored):
            backward[arc.source] = np.logaddexp(backward[arc.source], backward[arc.target] - cost)
        logs = np.array([forward[arc.source] - cost + backward[arc.target] for arc, cost in scored]) - forward[_END]
        sizes = np.array([len(arc.ids) for arc in self.arcs])
        frames = concatenated_ranges(np.array([self.times[arc.source] for arc in self.arcs]), sizes)
        cells, cell_of = np.unique(frames << 32 | np.concatenate([arc.ids for arc in self.arcs]), return_inverse=True)
        weights = np.bincount(cell_of, np.repeat(np.exp(np.minimum(logs, 0)), sizes), len(cells)).astype(np.float32)
        cells, weights = cells[weights > 0], weights[weights > 0]
        return Posteriors(self.times[_END], (cells >> 32).astype(np.int32), cells.astype(np.int32), weights)

    def _best_path(self, acoustic_scale: float) -> list[LatticeArc]:
        best: dict[int, tuple[float, LatticeArc | None]] = {self.start: (0.0, None)}
        for arc, cost in zip(self.arcs, self._costs(acoustic_scale), strict=True):
            if best[arc.source][0] + cost < best.get(arc.target, (math.inf, None))[0]:
                best[arc.target] = best[arc.source][0] + cost, arc
        path, step = [], best.get(_END, (0.0, None))[1]
        while step is not None:
            path.append(step)
            step = best[step.source][1]
        return path[::-1]

    def best_words(self, acoustic_scale: float) -> list[int]:
        return [arc.word for arc in self._best_path(acoustic_scale) if arc.word]

    def best_alignment(self, acoustic_scale: float) -> Array:
        return np.concatenate([_NO_IDS, *(arc.ids for arc in self._best_path(acoustic_scale))])


def _binary_arcs(reader: Reader) -> tuple[int, list[LatticeArc]]:
    header = parse_fst_header(reader)
    is_lattice = header.kind == "vector" and header.arc_type in ("compactlattice44", "lattice4")
    reader.require(is_lattice, "a lattice", ascii(header.arc_type))
    is_compact = header.arc_type == "compactlattice44"

    def weight(label: int) -> tuple[float, float, Array]:
        if not is_compact:
            graph_cost, acoustic_cost = reader.unpack("<ff")
            return graph_cost, acoustic_cost, np.array([label], np.int32) if label else _NO_IDS
        graph_cost, acoustic_cost, length = reader.unpack("<ffi")
        return graph_cost, acoustic_cost, reader.array("<i4", length)

    arcs = []
    for state in range(header.num_states):
        arcs.append(LatticeArc(state, _END, 0, *weight(0)))
        for _ in range(reader.unpack("<q")[0]):
            label, word = reader.unpack("<ii")
            costs_and_ids, (target,) = weight(label), reader.unpack("<i")
            reader.require(0 <= target < header.num_states, "a state of the lattice", target)
            arcs.append(LatticeArc(state, target, word, *costs_and_ids))
    return header.start, arcs


def _text_arcs(reader: Reader) -> tuple[int, list[LatticeArc]]:
    reader.line()
    arcs = []
    while words := reader.line().split():
        parts = words.pop().split(b",") if b"," in words[-1] else [b"0", b"0"]
        numbers = reader.numbers(words, np.int32).tolist()
        reader.require(len(numbers) in (1, 3, 4) and len(parts) in (2, 3) and min(numbers) >= 0, "a lattice line")
        graph_cost, acoustic_cost = reader.numbers(parts[:2], np.float32).tolist()
        ids = reader.numbers(parts[2].split(b"_"), np.int32) if parts[2:] and parts[2] else _NO_IDS
        if len(numbers) == 4 and numbers[2]:
            ids = np.array(numbers[2:3], np.int32)
        target, word = (numbers[1], numbers[-1]) if len(numbers) > 1 else (_END, 0)
        arcs.append(LatticeArc(numbers[0], target, word, graph_cost, acoustic_cost, ids))
    return arcs[0].source if arcs else 0, arcs


def parse_lattice(reader: Reader) -> Lattice:
    is_binary = reader.data[reader.position : reader.position + 4] == FST_MAGIC
    start, arcs = _binary_arcs(reader) if is_binary else _text_arcs(reader)
    reader.require(not arcs or start >= 0, "a start state", start)
    reader.require(all(min(arc.ids.tolist(), default=1) > 0 for arc in arcs), "positive transition-ids")
    reader.require(all(arc.graph_cost + arc.acoustic_cost > -math.inf for arc in arcs), "costs that are numbers")
    arcs = [arc for arc in arcs if math.isfinite(arc.graph_cost + arc.acoustic_cost)]
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for arc in arcs:
        sorter.add(arc.target, arc.source)
    try:
        rank = {state: index for index, state in enumerate(sorter.static_order())}
    except graphlib.CycleError:
        raise reader.error("a lattice without cycles", "a cycle") from None
    times, reachable = ({start: 0} if arcs else {}), []
    for arc in sorted(arcs, key=lambda arc: rank[arc.source]):
        if arc.source in times:
            time = times[arc.source] + len(arc.ids)
            reader.require(times.setdefault(arc.target, time) == time, "paths of equal length")
            reachable.append(arc)
    return Lattice(start, reachable, times)


def encode_lattice(lattice: CompactLattice) -> bytes:
    """Kaldi's binary form, which is all 4-byte words: each state's final weight and count of arcs, then its arcs."""
    arcs, count = lattice.arcs, lattice.num_states
    inner, ends = arcs[arcs["target"] >= 0], np.zeros(count, COMPACT_ARC)
    ends["graph"] = ends["acoustic"] = np.inf
    ends[arcs["source"][arcs["target"] < 0]] = arcs[arcs["target"] < 0]
    degrees, arc_offsets, end_offsets = (
        np.bincount(inner["source"], minlength=count),
        offsets_of(inner["size"] + 6),
        offsets_of(ends["size"] + 5),
    )
    end_at, arc_at = (
        end_offsets[:-1] + arc_offsets[offsets_of(degrees)[:-1]],
        arc_offsets[:-1] + end_offsets[inner["source"] + 1],
    )
    words = np.zeros(arc_offsets[-1] + end_offsets[-1], "<i4")
    for weights, at in ((ends, end_at), (inner, arc_at + 2)):
        words.view("<f4")[at], words.view("<f4")[at + 1], words[at + 2] = (
            weights["graph"],
            weights["acoustic"],
            weights["size"],
        )
        words[concatenated_ranges(at + 3, weights["size"])] = lattice.ids[
            concatenated_ranges(weights["first"], weights["size"])
        ]
    words[end_at + 3 + ends["size"]] = degrees
    words[arc_at], words[arc_at + 1], words[arc_at + 5 + inner["size"]] = (
        inner["label"],
        inner["label"],
        inner["target"],
    )
    return encode_fst_header("vector", "compactlattice44", 0, count, len(inner)) + words.tobytes()
