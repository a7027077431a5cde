"""Compiled beam search that keeps a lattice.

A token is a graph state at one time, with the cost of its best path. A link joins two tokens by one step. Links
are stored in topological order, so every pass over the lattice is a plain loop.
"""

from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.compiling import compiled_bare, inlined
from kaldiadapt.model.kernels import Scorer, load_block, score_pdfs
from kaldiadapt.model.vectors import BLOCK, prefetch
from kaldiadapt.search.network import Layout

LINK = np.dtype([("source", "u4"), ("target", "u4"), ("step", "u4"), ("cost", "f4")])
FRONT, TOKENS, LINKS, FRAMES = range(4)  # places in `used`: the newest frame's first token, and three counts

_BEAM_DELTA = np.float32(0.5)  # Kaldi's
_HUGE = np.float32(1e20)
_SLACK = np.float32(1e-3)  # rounding must not prune the best path


class Trellis(NamedTuple):
    states: Array  # of each token
    costs: Array  # of each token, less the floors so far
    links: Array
    used: Array
    scratch: Array  # [3, room]


class Limits(NamedTuple):
    acwt: np.float32
    beam: np.float32
    keep: np.float32  # how much worse than the best into its token a link may be
    min_active: int
    max_active: int


class Block(NamedTuple):
    """The acoustic costs of the current block of frames. The last column is the filler's."""

    table: Array  # [BLOCK, pdfs + 1]
    is_scored: Array  # [pdfs + 2]; the last says that all are
    due: Array  # [pdfs + 1]: room for those that are to be scored


@inlined
def _count_below(costs: Array, bound: np.float32) -> int:
    count = np.int32(0)
    for index in range(len(costs)):
        count = np.int32(count + np.int32(costs[index] < bound))
    return int(count)


@inlined
def _cutoff(costs: Array, limits: Limits) -> tuple[int, np.float32, np.float32]:
    """The best token, the cost from which tokens are dropped, and the beam for the next frame."""
    best, floor, ceiling = 0, costs[0], costs[0]
    for index in range(len(costs)):
        ceiling = max(ceiling, costs[index])
        if costs[index] < floor:
            best, floor = index, costs[index]
    if len(costs) <= limits.min_active:
        return best, _HUGE, _HUGE
    inside = _count_below(costs, floor + limits.beam)
    if limits.min_active <= inside <= limits.max_active:
        return best, floor + limits.beam, limits.beam
    low, high, wanted = floor, floor + limits.beam, limits.max_active
    if inside < limits.min_active:
        low, high, wanted = high, ceiling + np.float32(1), limits.min_active
    for _ in range(10):
        middle = np.float32(0.5) * (low + high)
        if _count_below(costs, middle) < wanted:
            low = middle
        else:
            high = middle
    return best, high, high - floor + _BEAM_DELTA


@inlined
def close_frame(layout: Layout, trellis: Trellis, cutoff: np.float32, keep: np.float32) -> None:
    """Follow the newest tokens' epsilon arcs, level by level so that a token is final before it is left."""
    (states, steps, levels), (token_states, costs, links, used, scratch) = layout, trellis
    front, num_tokens, num_links = used[FRONT], used[TOKENS], used[LINKS]
    waiting, count = scratch[0], np.uint64(0)
    for token in range(np.uint64(front), np.uint64(num_tokens)):
        waiting[count] = token
        count += np.uint64(levels[token_states[token]] > 0)
    level, left = 1, np.int64(count)
    while left:
        index, total, left = 0, left, np.int64(0)
        while index < total:
            source = waiting[index]
            index += 1
            if levels[token_states[source]] > level:
                waiting[left] = source
                left += 1
                continue
            state = states[token_states[source]]
            for place in range(state.epsilon, state.end if costs[source] <= cutoff else state.epsilon):
                step = steps[place]
                cost = costs[source] + step.weight
                if cost > cutoff:
                    continue
                target = np.int64(states[step.target].token)
                if not (front <= target < num_tokens and token_states[target] == step.target):
                    target = states[step.target].token = num_tokens
                    token_states[target], costs[target], waiting[total] = step.target, cost, target
                    total += levels[step.target] > 0
                    num_tokens += 1
                elif cost > costs[target] + keep:
                    continue
                costs[target], link = min(cost, costs[target]), links[num_links]
                link.source, link.target, link.step, link.cost = source, target, place, step.weight
                num_links += 1
        level += 1
    used[TOKENS], used[LINKS] = num_tokens, num_links


@inlined
def _score_reached(scorer: Scorer, steps: Array, scratch: Array, count: int, block: Block, acwt: np.float32) -> None:
    """Score the pdfs that the active tokens lead to. Where tokens are many, it is quicker to score all than to look."""
    (table, is_scored, due), num_due = block, 0
    if 2 * count > len(is_scored):
        for pdf in range(len(is_scored) - 2):
            due[num_due] = pdf
            num_due += not is_scored[pdf]
        is_scored[-1] = True
    else:
        for index in range(count):
            for place in range(np.uint64(scratch[1, index]), np.uint64(scratch[2, index])):
                column = due[num_due] = steps[place].column
                num_due += not is_scored[column]
                is_scored[column] = True
    if num_due:
        score_pdfs(scorer, due[:num_due], due[:num_due], -acwt, table)


@inlined
def _pass_frame(layout: Layout, trellis: Trellis, scorer: Scorer, block: Block, row: Array, limits: Limits) -> float:
    """Returns the floor: the cost that it takes off all paths."""
    (states, steps, _), (token_states, costs, links, used, scratch) = layout, trellis
    old, front, num_links = np.uint64(used[FRONT]), np.uint64(used[TOKENS]), np.uint64(used[LINKS])
    best, cutoff, width = _cutoff(costs[old:front], limits)
    # Three short loops that write first and count afterwards. Branches on costs cannot be predicted.
    sources, firsts, ends, num_active = scratch[0], scratch[1], scratch[2], np.uint64(0)
    for source in range(old, front):
        state = states[token_states[source]]
        sources[num_active], firsts[num_active], ends[num_active] = source, state.first, state.epsilon
        prefetch(steps, state.first)
        num_active += np.uint64(costs[source] < cutoff)
    if not block.is_scored[-1]:
        _score_reached(scorer, steps, scratch, np.int64(num_active), block, limits.acwt)
    floor, state, limit = costs[old:front][best], states[token_states[old:front][best]], _HUGE
    for place in range(state.first, state.epsilon):
        limit = min(limit, steps[place].weight + row[steps[place].column] + width)
    num_offers = num_links
    for index in range(num_active):
        source = sources[index]
        so_far = costs[source] - floor
        for place in range(np.uint64(firsts[index]), np.uint64(ends[index])):
            step, offer = steps[place], links[num_offers]
            cost = so_far + (step.weight + row[step.column])
            offer.source, offer.target, offer.step, offer.cost = source, step.target, place, cost
            num_offers += np.uint64(cost < limit)
            limit = min(limit, cost + width)
    num_tokens = front
    for index in range(num_links, num_offers):
        offer = links[index]
        source, reached, place, cost = offer.source, offer.target, offer.step, offer.cost
        prefetch(states, links[min(index + np.uint64(24), num_offers)].target)
        known = np.uint64(states[reached].token)
        token_states[num_tokens], costs[num_tokens] = reached, cost
        is_recent = known - front < num_tokens - front
        known = known if is_recent else num_tokens  # a stale token may lie beyond the buffer
        is_known = is_recent & (token_states[known] == reached)
        target = known if is_known else num_tokens
        num_tokens += np.uint64(1) - np.uint64(is_known)
        states[reached].token, before, link = target, costs[target], links[num_links]
        costs[target] = min(cost, before)
        link.source, link.target, link.step, link.cost = source, target, place, cost - costs[source]
        num_links += np.uint64(cost <= before + limits.keep)
    used[FRONT], used[TOKENS], used[LINKS] = front, num_tokens, num_links
    close_frame(layout, trellis, limit, limits.keep)
    return float(floor)


@compiled_bare
def advance(
    layout: Layout,
    trellis: Trellis,
    scorer: Scorer,
    block: Block,
    feats: Array,
    filler: Array,
    floors: Array,
    limits: Limits,
    room: int,
) -> None:
    """Consume frames until they end, `room` links or tokens are used, or every path dies."""
    used = trellis.used
    while used[FRAMES] < len(feats) and used[FRONT] < used[TOKENS] and max(used[TOKENS], used[LINKS]) < room:
        frame = used[FRAMES]
        if frame % BLOCK == 0:
            load_block(scorer, feats, frame)
            for pdf in range(len(block.is_scored)):
                block.is_scored[pdf] = pdf == len(block.is_scored) - 2
        row = block.table[frame % BLOCK]
        row[-1] = filler[frame] if len(filler) else 0
        floors[frame] = _pass_frame(layout, trellis, scorer, block, row, limits)
        used[FRAMES] += 1


@compiled_bare
def prune(trellis: Trellis, excess: Array, keep: np.float32) -> None:
    """Drop what lies on no path within `keep` of the best, and close the gaps.

    excess [tokens] is infinite but for the newest tokens, where it says how much worse than the best their paths are.
    """
    token_states, costs, links, used, scratch = trellis
    front, num_tokens, num_links, numbers = used[FRONT], used[TOKENS], used[LINKS], scratch[0]
    first_kept, bound = num_links, keep + _SLACK
    for index in range(num_links - 1, -1, -1):
        link = links[np.uint64(index)]
        if excess[link.target] <= bound:
            detour = costs[link.source] + link.cost - costs[link.target]
            extra = excess[link.target] + (detour if detour > _SLACK else np.float32(0))
            if extra <= bound:
                excess[link.source] = min(excess[link.source], extra)
                first_kept -= 1
                links[first_kept] = link
    count = np.uint64(0)
    for token in range(np.uint64(num_tokens)):
        if excess[token] <= bound or token >= np.uint64(front):
            numbers[token], token_states[count], costs[count] = count, token_states[token], costs[token]
            count += np.uint64(1)
    for index in range(num_links - first_kept):
        links[index] = links[first_kept + index]
        links[index].source, links[index].target = numbers[links[index].source], numbers[links[index].target]
    used[FRONT], used[TOKENS], used[LINKS] = np.int64(count) - (num_tokens - front), count, num_links - first_kept


@compiled_bare
def best_links(links: Array, end_costs: Array, lowest: Array, way_in: Array, path: Array) -> int:
    """Writes the links of the best path to `path`, backwards, and counts them. `lowest` takes each token's cost."""
    for token in range(len(lowest)):
        lowest[token], way_in[token] = np.inf, -1
    lowest[0], last = 0, 0
    for index in range(len(links)):
        link = links[index]
        cost = lowest[link.source] + link.cost
        if cost < lowest[link.target]:
            lowest[link.target], way_in[link.target] = cost, index
    for token in range(len(lowest)):
        if lowest[token] + end_costs[token] < lowest[last] + end_costs[last]:
            last = token
    count, index = 0, way_in[last]
    while index >= 0:
        path[count] = index
        count, index = count + 1, way_in[links[index].source]
    return count


@compiled_bare
def _log_add(a: float, b: float) -> float:
    gap = abs(a - b)
    return max(a, b) + (np.log1p(np.exp(-gap)) if gap < 20 else 0.0)


@compiled_bare
def link_times(links: Array, emits: Array, token_times: Array) -> None:
    for index in range(len(links)):
        token_times[links[index].target] = token_times[links[index].source] + emits[index]


@compiled_bare
def forward_backward(links: Array, scale: float, forward: Array, backward: Array) -> None:
    """Log-probabilities of each token, with every cost times `scale`. They come set for the first and last tokens."""
    for link in links:
        forward[link.target] = _log_add(forward[link.target], forward[link.source] - scale * link.cost)
    for index in range(len(links) - 1, -1, -1):
        link = links[index]
        backward[link.source] = _log_add(backward[link.source], backward[link.target] - scale * link.cost)
