"""Compiled beam search that keeps a lattice.

A token is a graph state at one time, with the cost of its best path. A link joins two tokens by one arc. Links
are stored in topological order, so every pass over the lattice is a plain loop.
"""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.kernels import compiled

TOKEN = np.dtype([("state", "u4"), ("cost", "f4")])
LINK = np.dtype([("source", "u4"), ("target", "u4"), ("arc", "u4"), ("cost", "f4")])
# A state's emitting arcs are first:epsilon, and its epsilon arcs epsilon:end. `token` is its latest token.
STATE = np.dtype([("first", "u4"), ("epsilon", "u4"), ("end", "u4"), ("token", "u4")])
STEP = np.dtype([("column", "u4"), ("weight", "f4"), ("target", "u4")])
FRONT, TOKENS, LINKS = range(3)  # places in `used`: the newest frame's first token, and the two counts

_BINS = 1024
_BEAM_DELTA = 0.5  # Kaldi's
_MIN_ACTIVE = 20  # Kaldi's
_SLACK = 1e-3  # rounding must not prune the best path


@compiled
def _cutoff(tokens: Array, beam: float, max_active: int) -> tuple[int, float, float]:
    """The best token, the cost above which tokens are dropped, and the beam for the next frame."""
    best = 0
    for index in range(len(tokens)):
        if tokens[index].cost < tokens[best].cost:
            best = index
    floor, inside = tokens[best].cost, 0
    counts = np.zeros(_BINS + 1, np.int32)
    for token in tokens:
        counts[int(min((token.cost - floor) * (_BINS / beam), _BINS))] += 1
    for level in range(_BINS):
        inside += counts[level]
        if inside > max_active:
            width = beam * (level + 0.5) / _BINS
            return best, floor + width, width + _BEAM_DELTA
    if inside > _MIN_ACTIVE:
        return best, floor + beam, beam
    ceiling = -np.inf
    for _ in range(_MIN_ACTIVE + 1):
        lowest = np.inf
        for token in tokens:
            if ceiling < token.cost < lowest:
                lowest = token.cost
        ceiling = lowest
    width = min(ceiling - floor, 1e20)
    return best, floor + width, width + _BEAM_DELTA


@compiled
def close_frame(
    states: Array, steps: Array, levels: Array, tokens: Array, links: Array, used: Array, cutoff: float, keep: float
) -> None:
    """Follow the newest tokens' epsilon arcs, level by level so that a token is final before it is left."""
    front, num_tokens, num_links = used[FRONT], used[TOKENS], used[LINKS]
    level, deepest = 1, 1
    while level <= deepest:
        for source in range(front, num_tokens):
            here = levels[tokens[source].state]
            deepest = max(deepest, here)
            if here != level or tokens[source].cost > cutoff:
                continue
            state = states[tokens[source].state]
            for arc in range(state.epsilon, state.end):
                step = steps[arc]
                cost = tokens[source].cost + step.weight
                if cost > cutoff:
                    continue
                target = np.int64(states[step.target].token)
                if not (front <= target < num_tokens and tokens[target].state == step.target):
                    target = states[step.target].token = num_tokens
                    tokens[target].state, tokens[target].cost = step.target, cost
                    deepest = max(deepest, levels[step.target])
                    num_tokens += 1
                elif cost > tokens[target].cost + keep:
                    continue
                tokens[target].cost = min(cost, tokens[target].cost)
                link = links[num_links]
                link.source, link.target, link.arc, link.cost = source, target, arc, step.weight
                num_links += 1
        level += 1
    used[TOKENS], used[LINKS] = num_tokens, num_links


@compiled
def advance(
    states: Array,
    steps: Array,
    levels: Array,
    tokens: Array,
    links: Array,
    used: Array,
    costs: Array,
    beam: float,
    max_active: int,
    keep: float,
) -> tuple[int, float]:
    """Consume rows of acoustic costs [frames, columns] until they end, the buffers are full or every path dies.

    Keeps links within `keep` of the best into their token. Returns the rows done and the cost taken off all paths.
    """
    removed, one = 0.0, np.uint64(1)
    for frame in range(len(costs)):
        old, front, num_links = np.uint64(used[FRONT]), np.uint64(used[TOKENS]), np.uint64(used[LINKS])
        if old == front or max(used[TOKENS], used[LINKS]) + len(steps) + 1 >= len(links):
            return frame, removed
        best, cutoff, width = _cutoff(tokens[old:front], beam, max_active)
        row, leader = costs[frame], tokens[old:front][best]
        floor, state, limit = leader.cost, states[leader.state], np.float32(1e30)
        for arc in range(state.first, state.epsilon):
            limit = min(limit, steps[arc].weight + row[steps[arc].column] + np.float32(width))
        # Three short loops that write first and count afterwards. Branches on costs cannot be predicted.
        active, num_active = np.empty((used[TOKENS] - used[FRONT], 3), np.uint32), np.uint64(0)
        for source in range(old, front):
            state = states[tokens[source].state]
            active[num_active, 0], active[num_active, 1], active[num_active, 2] = source, state.first, state.epsilon
            num_active += np.uint64(tokens[source].cost < cutoff)
        num_offers = num_links
        for index in range(num_active):
            source = active[index, 0]
            so_far = tokens[source].cost - floor
            for arc in range(np.uint64(active[index, 1]), np.uint64(active[index, 2])):
                step, offer = steps[arc], links[num_offers]
                cost = so_far + (step.weight + row[step.column])
                offer.source, offer.target, offer.arc, offer.cost = source, step.target, arc, cost
                num_offers += np.uint64(cost < limit)
                limit = min(limit, cost + np.float32(width))
        num_tokens = front
        for index in range(num_links, num_offers):
            offer = links[index]
            source, reached, arc, cost = offer.source, offer.target, offer.arc, offer.cost
            known = np.uint64(states[reached].token)
            tokens[num_tokens].state, tokens[num_tokens].cost = reached, cost
            is_known = (known - front < num_tokens - front) & (tokens[known].state == reached)
            target = known if is_known else num_tokens
            num_tokens += one - np.uint64(is_known)
            states[reached].token, before, link = target, tokens[target].cost, links[num_links]
            tokens[target].cost = min(cost, before)
            link.source, link.target, link.arc, link.cost = source, target, arc, cost - tokens[source].cost
            num_links += np.uint64(cost <= before + keep)
        used[FRONT], used[TOKENS], used[LINKS] = front, num_tokens, num_links
        close_frame(states, steps, levels, tokens, links, used, limit, keep)
        removed += floor
    return len(costs), removed


@compiled
def prune(tokens: Array, links: Array, used: Array, front_excess: Array, keep: float) -> None:
    """Drop what lies on no path within `keep` of the best, and close the gaps. The newest tokens all stay.

    front_excess is how much worse than the best path each newest token's best path is.
    """
    front, num_tokens, num_links = used[FRONT], used[TOKENS], used[LINKS]
    excess = np.full(num_tokens, np.inf, np.float32)
    excess[front:] = front_excess
    first_kept = num_links
    for index in range(num_links - 1, -1, -1):
        link = links[index]
        if excess[link.target] <= keep + _SLACK:
            detour = tokens[link.source].cost + link.cost - tokens[link.target].cost
            extra = excess[link.target] + (detour if detour > _SLACK else 0)
            if extra <= keep + _SLACK:
                excess[link.source] = min(excess[link.source], extra)
                first_kept -= 1
                links[first_kept] = link
    numbers, count = np.empty(num_tokens, np.int32), 0
    for index in range(num_tokens):
        if index >= front or excess[index] <= keep + _SLACK:
            numbers[index], tokens[count] = count, tokens[index]
            count += 1
    for index in range(num_links - first_kept):
        links[index] = links[first_kept + index]
        links[index].source, links[index].target = numbers[links[index].source], numbers[links[index].target]
    used[FRONT], used[TOKENS], used[LINKS] = count - (num_tokens - front), count, num_links - first_kept


@compiled
def best_arcs(tokens: Array, links: Array, last: int) -> Array:
    """The arcs of the best path into token `last`."""
    lowest, way_in = np.full(len(tokens), np.inf), np.full(len(tokens), -1)
    for index in range(len(links)):
        link = links[index]
        cost = tokens[link.source].cost + link.cost
        if cost < lowest[link.target]:
            lowest[link.target], way_in[link.target] = cost, index
    arcs, count = np.empty(len(links), np.int64), 0
    while way_in[last] >= 0:
        arcs[count], last = links[way_in[last]].arc, np.int64(links[way_in[last]].source)  # type: ignore[assignment]
        count += 1
    return arcs[:count][::-1]


@compiled
def link_posteriors(links: Array, emits: Array, end_costs: Array, scale: float) -> tuple[Array, Array]:
    """Forward-backward with every cost times `scale`. Returns each link's frame and posterior."""
    count = len(end_costs)
    forward, backward, times = np.full(count, -1e30), np.empty(count), np.zeros(count, np.int32)
    forward[0] = 0
    for token in range(count):
        backward[token] = max(-scale * end_costs[token], -1e30)
    for link in links:
        forward[link.target] = np.logaddexp(forward[link.target], forward[link.source] - scale * link.cost)
        times[link.target] = times[link.source] + emits[link.arc]
    frames, weights = np.empty(len(links), np.int32), np.empty(len(links))
    for index in range(len(links) - 1, -1, -1):
        link = links[index]
        onward = backward[link.target] - scale * link.cost
        backward[link.source] = np.logaddexp(backward[link.source], onward)
        frames[index], weights[index] = times[link.source], forward[link.source] + onward
    for index in range(len(links)):
        weights[index] = np.exp(weights[index] - backward[0])
    return frames, weights
