"""Pruned determinisation of a raw lattice: one path for each sequence of labels, with its best alignment.

A state of the result is a set of elements: tokens, each with the costs and transition-ids that it is still owed
(Povey et al., 2012). Tokens are numbered in topological order, and an arc always leads to a set with a later first
token. So states are finished in the order of their first tokens, and each one's best cost is known by then.
"""

from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array, concatenated_ranges, offsets_of
from kaldiadapt.compiling import compiled_bare
from kaldiadapt.model.lattice import COMPACT_ARC, CompactLattice
from kaldiadapt.search.engine import RawLattice

_ELEMENT = np.dtype([("token", "i8"), ("graph", "f8"), ("acoustic", "f8"), ("first", "i8"), ("size", "i8")])
_STATE = np.dtype([("first", "i8"), ("size", "i8"), ("hash", "i8"), ("next", "i8"), ("cost", "f8"), ("rank", "i8")])
_TRACE = np.dtype([("stamp", "i8"), ("graph", "f8"), ("acoustic", "f8"), ("link", "i8"), ("seed", "i8")])
_LINK = np.dtype(
    [("source", "i4"), ("target", "i4"), ("id", "i4"), ("label", "i4"), ("graph", "f4"), ("acoustic", "f4")]
)
_STATES, _ELEMENTS, _IDS, _ARCS, _STAMP = range(5)  # places in `counts`
_DELTA = 1 / 512  # sets whose costs differ by less are one
_MOST_GROWTH = 64  # of the first room; a lattice that needs more gets a narrower beam


class _Raw(NamedTuple):
    links: Array  # sorted by source; acoustic costs are scaled
    offsets: Array
    end_costs: Array
    to_end: Array  # each token's best cost to the end


class _Work(NamedTuple):
    traces: Array  # [tokens]: the best way to each within the set that is being made
    heads: Array  # [tokens]: the last state with this first token; each names the one before
    best: Array  # [labels]: the best total by way of each label
    states: Array
    elements: Array
    ids: Array
    arcs: Array
    counts: Array


@compiled_bare
def _offer(work: _Work, token: int, graph: float, acoustic: float, link: int, seed: int) -> None:
    trace = work.traces[token]
    if trace.stamp != work.counts[_STAMP] or graph + acoustic < trace.graph + trace.acoustic:
        trace.stamp, trace.graph, trace.acoustic, trace.link, trace.seed = (
            work.counts[_STAMP],
            graph,
            acoustic,
            link,
            seed,
        )


@compiled_bare
def _spell(raw: _Raw, work: _Work, token: int) -> int:
    """Append the transition-ids on the best way to the token. Returns their number, or -1 without room."""
    start = end = work.counts[_IDS]
    trace = work.traces[token]
    while trace.link >= 0 and end < len(work.ids):
        work.ids[end] = raw.links[trace.link].id
        end += work.ids[end] > 0
        if trace.seed >= 0:
            break
        trace = work.traces[raw.links[trace.link].source]
    owed, first = (work.elements[trace.seed].size, work.elements[trace.seed].first) if trace.seed >= 0 else (0, 0)
    if end + owed >= len(work.ids):
        return -1
    for place in range(owed):
        work.ids[end + place] = work.ids[first + owed - 1 - place]
    end += owed
    for place in range((end - start) // 2):
        work.ids[start + place], work.ids[end - 1 - place] = work.ids[end - 1 - place], work.ids[start + place]
    work.counts[_IDS] = end
    return end - start


@compiled_bare
def _close(raw: _Raw, work: _Work, low: int, high: int, bound: float) -> bool:
    """Follow unlabelled links from the offered tokens, and append those that have labels or end as elements."""
    token = low
    while token <= high:
        trace = work.traces[token]
        if trace.stamp == work.counts[_STAMP]:
            is_element = raw.end_costs[token] < np.inf
            for index in range(raw.offsets[token], raw.offsets[token + 1]):
                link = raw.links[index]
                graph, acoustic = trace.graph + link.graph, trace.acoustic + link.acoustic
                if graph + acoustic + raw.to_end[link.target] > bound:
                    continue
                if link.label:
                    is_element = True
                else:
                    _offer(work, np.int64(link.target), graph, acoustic, index, np.int64(-1))
                    high = max(high, link.target)
            if is_element:
                first, size = work.counts[_IDS], _spell(raw, work, token)
                if size < 0 or work.counts[_ELEMENTS] == len(work.elements):
                    return False
                one = work.elements[work.counts[_ELEMENTS]]
                one.token, one.graph, one.acoustic, one.first, one.size = (
                    token,
                    trace.graph,
                    trace.acoustic,
                    first,
                    size,
                )
                work.counts[_ELEMENTS] += 1
        token += 1
    return True


@compiled_bare
def _settle(work: _Work, first: int, source: int, label: int, so_far: float) -> None:
    """Move what the newest elements share onto an arc, and lead that to their state, which may be known."""
    new, arc = work.elements[first : work.counts[_ELEMENTS]], work.arcs[work.counts[_ARCS]]
    shared, best, digest = new[0].size, new[0], 0
    for one in new:
        best = one if one.graph + one.acoustic < best.graph + best.acoustic else best
        agreed = 0
        while agreed < min(shared, one.size) and work.ids[one.first + agreed] == work.ids[new[0].first + agreed]:
            agreed += 1
        shared = agreed
    arc.source, arc.label, arc.graph, arc.acoustic = source, label, best.graph, best.acoustic
    arc.first, arc.size = new[0].first, shared
    for one in new:
        one.graph, one.acoustic = one.graph - arc.graph, one.acoustic - arc.acoustic
        one.first, one.size = one.first + shared, one.size - shared
        digest = digest * 1_000_003 + one.token
        for place in range(one.first, one.first + one.size):
            digest = digest * 8_191_333 + work.ids[place]
    index = work.heads[new[0].token]
    while index >= 0:
        state = work.states[index]
        is_same = state.hash == digest and state.size == len(new)
        for place in range(len(new) if is_same else 0):
            old = work.elements[state.first + place]
            is_same &= max(abs(old.graph - new[place].graph), abs(old.acoustic - new[place].acoustic)) < _DELTA
        if is_same:
            work.counts[_ELEMENTS], work.counts[_IDS] = first, arc.first + shared
            break
        index = state.next
    if index < 0:
        index = work.counts[_STATES]
        state = work.states[index]
        state.first, state.size, state.hash, state.next, state.cost = (
            first,
            len(new),
            digest,
            work.heads[new[0].token],
            np.inf,
        )
        work.heads[new[0].token] = index
        work.counts[_STATES] += 1
    arc.target, work.states[index].cost = index, min(work.states[index].cost, so_far + arc.graph + arc.acoustic)
    work.counts[_ARCS] += 1


@compiled_bare
def _leave(raw: _Raw, work: _Work, index: int, beam: float) -> bool:
    """Make the arcs of one state, and its final weight as an arc to -1. False without room."""
    state = work.states[index]
    own, lowest, ending, end_cost = work.elements[state.first : state.first + state.size], np.inf, -1, np.inf
    for place in range(len(own)):
        one = own[place]
        lowest = min(lowest, one.graph + one.acoustic + raw.to_end[one.token])
        if one.graph + one.acoustic + raw.end_costs[one.token] < end_cost:
            ending, end_cost = place, one.graph + one.acoustic + raw.end_costs[one.token]
        for link in raw.links[raw.offsets[one.token] : raw.offsets[one.token + 1]]:
            total = one.graph + one.acoustic + link.graph + link.acoustic + raw.to_end[link.target]
            work.best[link.label] = min(work.best[link.label], total)
    bound = max(raw.to_end[0] + beam - state.cost, lowest + _DELTA)  # rounding must not leave a dead end
    for one in own:
        for link in raw.links[raw.offsets[one.token] : raw.offsets[one.token + 1]]:
            label, total = np.int64(link.label), work.best[link.label]
            work.best[label] = np.inf
            if label == 0 or total > bound:
                continue
            work.counts[_STAMP] += 1
            low, high, first = len(raw.to_end), 0, work.counts[_ELEMENTS]
            for seed in range(state.first, state.first + state.size):
                origin = work.elements[seed]
                for place in range(raw.offsets[origin.token], raw.offsets[origin.token + 1]):
                    step = raw.links[place]
                    if step.label == label:
                        _offer(
                            work,
                            np.int64(step.target),
                            origin.graph + step.graph,
                            origin.acoustic + step.acoustic,
                            place,
                            seed,
                        )
                        low, high = min(low, step.target), max(high, step.target)
            # The bound is relative to the set's own best, so that other histories come to the same set.
            if work.counts[_ARCS] + 2 >= len(work.arcs) or not _close(raw, work, low, high, total + beam):
                return False
            _settle(work, first, index, label, state.cost)
    if end_cost <= bound:
        arc, one = work.arcs[work.counts[_ARCS]], own[ending]
        arc.source, arc.target, arc.label, arc.first, arc.size = index, -1, 0, one.first, one.size
        arc.graph, arc.acoustic = one.graph + raw.end_costs[one.token], one.acoustic
        work.counts[_ARCS] += 1
    return work.counts[_ARCS] + 2 < len(work.arcs)


@compiled_bare
def _determinise(raw: _Raw, work: _Work, beam: float) -> bool:
    """State 0 has one arc without a label, which carries what all paths start with."""
    for token in range(len(raw.to_end) - 1, -1, -1):
        for link in raw.links[raw.offsets[token] : raw.offsets[token + 1]]:
            raw.to_end[token] = min(raw.to_end[token], link.graph + link.acoustic + raw.to_end[link.target])
    zero, none, rank = np.int64(0), np.int64(-1), 1
    work.counts[_STAMP], work.counts[_STATES], work.states[0].rank = 1, 1, 0
    _offer(work, zero, 0.0, 0.0, none, none)
    if not _close(raw, work, zero, zero, raw.to_end[0] + beam):
        return False
    _settle(work, zero, zero, zero, 0.0)
    for token in range(len(raw.to_end)):
        index = work.heads[token]
        while index >= 0:
            if not _leave(raw, work, index, beam):
                return False
            work.states[index].rank, rank, index = rank, rank + 1, work.states[index].next
    return True


def _sorted_raw(lattice: RawLattice, labels: Array) -> _Raw:
    """A token's place is that of the last link into it, which comes before any link out of it."""
    links, arcs, count = lattice.links, lattice.arcs, len(lattice.end_costs)
    last_in = np.full(count, len(links))
    last_in[0], last_in[links["target"]] = -1, np.arange(len(links))
    order = np.argsort(last_in, kind="stable")
    numbers, table = np.empty(count, np.int32), np.empty(len(links), _LINK)
    numbers[order] = np.arange(count)
    table["source"], table["target"] = numbers[links["source"]], numbers[links["target"]]
    table["id"], table["label"], table["graph"] = arcs["ilabel"], labels, arcs["weight"]
    table["acoustic"] = lattice.acoustic_costs() * lattice.acwt
    offsets, end_costs = offsets_of(np.bincount(table["source"], minlength=count)), lattice.end_costs[order]
    return _Raw(table.take(np.argsort(table["source"], kind="stable")), offsets, end_costs, end_costs.copy())


def _without_first_arc(lattice: CompactLattice) -> CompactLattice:
    """Kaldi does not count a lattice as deterministic if an arc has no word. So the next arcs take over its weight."""
    first, arcs = lattice.arcs[0], lattice.arcs[1:].copy()
    heads = arcs[: np.searchsorted(arcs["source"], 2)]
    starts = np.column_stack([np.full(len(heads), first["first"]), heads["first"]]).ravel()
    sizes = np.column_stack([np.full(len(heads), first["size"]), heads["size"]]).ravel()
    for name in ("graph", "acoustic", "size"):
        heads[name] += first[name]
    heads["first"] = len(lattice.ids) + offsets_of(heads["size"])[:-1]
    arcs["source"] -= 1
    arcs["target"] -= arcs["target"] > 0
    return CompactLattice(arcs, np.concatenate([lattice.ids, lattice.ids[concatenated_ranges(starts, sizes)]]))


def _compact(work: _Work, words: Array, acwt: float) -> CompactLattice:
    arcs, ranks = work.arcs[: work.counts[_ARCS]].copy(), work.states["rank"]
    ids = work.ids[concatenated_ranges(arcs["first"], arcs["size"])]
    arcs["source"], arcs["target"] = ranks[arcs["source"]], np.where(arcs["target"] < 0, -1, ranks[arcs["target"]])
    arcs["label"], arcs["first"] = words[arcs["label"]], offsets_of(arcs["size"])[:-1]
    arcs["acoustic"] /= acwt
    return _without_first_arc(CompactLattice(arcs, ids))


def determinised(lattice: RawLattice, beam: float, phones: Array | None = None) -> tuple[CompactLattice, float]:
    """By words, or also by `phones` [links], which are 0 but where one starts. Also gives the beam that fitted."""
    keys = lattice.arcs["olabel"].astype(np.int64) << 32 | (0 if phones is None else phones)
    labelled = np.flatnonzero(keys)
    kinds, labels = np.unique(keys[labelled], return_inverse=True)
    keys[labelled] = labels + 1
    raw, words, growth = _sorted_raw(lattice, keys), np.concatenate([[0], kinds >> 32]), 1
    while True:
        room, tokens = growth * (len(keys) + 1000), len(raw.to_end)
        work = _Work(
            np.zeros(tokens, _TRACE),
            np.full(tokens, -1),
            np.full(len(words), np.inf),
            np.empty(room + 2, _STATE),
            np.empty(2 * room, _ELEMENT),
            np.empty(32 * room, np.int32),
            np.empty(room, COMPACT_ARC),
            np.zeros(5, np.int64),
        )
        if _determinise(raw, work, beam):
            return _compact(work, words, lattice.acwt), beam
        growth, beam = (4 * growth, beam) if growth < _MOST_GROWTH else (growth, 0.75 * beam)
