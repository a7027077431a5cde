"""The path of a lattice with the fewest expected word errors.

The recursions are those of Xu, Povey, Mangu and Zhu (2011), which lattice-mbr-decode also follows. They align every
word sequence to the best one, and so make a confusion network, with a bin for each of its words and each gap around
them. Unlike Kaldi we then choose a path of the lattice, so the result has an alignment and obeys the grammar.
"""

import numpy as np

from kaldiadapt.arrays import Array, concatenated_ranges
from kaldiadapt.compiling import compiled_bare
from kaldiadapt.search import kernels
from kaldiadapt.search.engine import RawLattice
from kaldiadapt.search.lattices.determinise import determinised

_BEAM = 4.5  # word sequences further behind hardly count, and are slow to determinise
_MOST_FRAMES = 6000  # the recursions take room with the square of the length
_NO_BIN = np.float32(1.0001)  # the errors of a word that shares its gap with another
_TIE_BREAK = np.float32(1e-3)  # of the lattice's own costs
_BARRED = 1000.0


@compiled_bare
def _add_word(before: Array, word: int, bins: Array, after: Array) -> None:
    """One step of the edit distance. Item q is that between the start of a path and the first q bins."""
    after[0] = before[0] + _NO_BIN * np.float32(word != 0)
    for q in range(len(bins)):
        in_bin, left_empty = before[q] + np.float32(word != bins[q]), after[q] + np.float32(bins[q] != 0)
        after[q + 1] = min(in_bin, left_empty, before[q + 1] + _NO_BIN) if word else before[q + 1]


@compiled_bare
def _fill_network(links: Array, words: Array, shares: Array, bins: Array, room: Array, network: Array) -> None:
    """A link has its share of the paths into its target. `room` is [2, states + 1, bins + 1], and zero."""
    errors, passing, row = room[0], room[1], room[0, -1]  # expected edit distances; the mass that has used q bins
    for q in range(len(bins)):
        errors[0, q + 1] = errors[0, q] + (bins[q] != 0)
    for index in range(len(links)):
        _add_word(errors[links[index].source], words[index], bins, row)
        for q in range(len(row)):
            errors[links[index].target, q] += shares[index] * row[q]
    passing[-2, -1] = 1
    for index in range(len(links) - 1, -1, -1):
        link, word, mass = links[index], words[index], 0.0
        before, earlier = errors[link.source], passing[link.source]
        _add_word(before, word, bins, row)
        for q in range(len(bins), -1, -1):
            mass += shares[index] * passing[link.target, q]
            if word and q and before[q - 1] + np.float32(word != bins[q - 1]) <= row[q]:
                network[word, q - 1] += mass
                earlier[q - 1], mass = earlier[q - 1] + mass, 0.0
            elif not word or not q or before[q] + _NO_BIN <= row[q]:
                earlier[q], mass = earlier[q] + mass, 0.0


@compiled_bare
def _lowest_risks(links: Array, words: Array, risks: Array, lowest: Array, way_in: Array) -> None:
    """For each state and q, of paths whose words lie in the first q bins: the last link, and the q before it."""
    for index in range(len(links)):
        link, word, best, start = links[index], words[index], np.inf, 0
        before = lowest[link.source]
        for q in range(len(before)):
            if not word:
                best, start = before[q], q
            elif q and before[q - 1] + risks[word, q - 1] < best:
                best, start = before[q - 1] + risks[word, q - 1], q - 1
            if best + _TIE_BREAK * link.cost < lowest[link.target, q]:
                lowest[link.target, q] = best + _TIE_BREAK * link.cost
                way_in[link.target, q, 0], way_in[link.target, q, 1] = index, start


def _network(links: Array, words: Array, best_words: Array, scale: float) -> Array:
    """[words, bins]: posteriors. Row 0 is that of an empty bin."""
    states, bins = int(links["target"].max()) + 1, np.zeros(2 * len(best_words) + 1, np.int64)
    bins[1::2] = best_words
    forward, backward = np.full((2, states), -1e30)
    forward[0] = backward[-1] = 0
    kernels.forward_backward(links, scale, forward, backward)
    shares = np.exp(forward[links["source"]] - scale * links["cost"] - forward[links["target"]]).astype(np.float32)
    network = np.zeros((max(words.max(), bins.max()) + 1, len(bins)), np.float32)
    _fill_network(links, words, shares, bins, np.zeros((2, states + 1, len(bins) + 1), np.float32), network)
    network[0] = 1 - network.sum(axis=0)
    return network


def minimum_risk_links(links: Array, words: Array, best_words: Array, scale: float) -> list[int]:
    """In a word lattice with one end. `words` [links] are small numbers, and 0 on the links into that end alone."""
    network, state = _network(links, words, best_words, scale), int(links["target"].max())
    lowest = np.full((state + 1, network.shape[1] + 1), np.inf)
    lowest[0], way_in, path, q = 0, np.zeros((*lowest.shape, 2), np.int32), [], network.shape[1]
    _lowest_risks(links, words, network[0] - network, lowest, way_in)
    while state:
        index, q = way_in[state, q].tolist()
        path.append(index)
        state = int(links["source"][index])
    return path[::-1]


def with_minimum_risk_path(raw: RawLattice, scale: float) -> RawLattice:
    """Posteriors come from the costs times `scale`, of each word sequence's best alignment."""
    if len(raw.floors) > _MOST_FRAMES:
        return raw
    lattice, _ = determinised(raw, _BEAM)
    arcs, is_final = lattice.arcs, lattice.arcs["target"] < 0
    links, labels = np.zeros(len(arcs), kernels.LINK), np.where(is_final, 0, arcs["label"])
    links["source"], links["target"] = arcs["source"], np.where(is_final, lattice.num_states, arcs["target"])
    links["cost"], vocabulary = arcs["graph"] + raw.acwt * arcs["acoustic"], np.union1d(labels, raw.path.words)
    path = minimum_risk_links(links, vocabulary.searchsorted(labels), vocabulary.searchsorted(raw.path.words), scale)
    if np.array_equal(labels[path][:-1], raw.path.words):
        return raw
    # Back in the raw lattice, the path is the one with that alignment and those words.
    alignment = np.append(lattice.ids[concatenated_ranges(arcs["first"][path], arcs["size"][path])], 0)
    is_other_state = (raw.arcs["ilabel"] > 0) & (raw.arcs["ilabel"] != alignment[raw.frames])
    return raw.with_path_under(_BARRED * (is_other_state | ~np.isin(raw.arcs["olabel"], labels[path])))
