"""Writing a lang dir's lexicon, symbol tables and phone lists."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldiadapt.io.fsts import encode_fst
from kaldiadapt.io.lexicons import Pronunciation
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.model.graph import Edge, Graph

_START, _LOOP, _PAUSE, _FIRST_FREE = range(4)
_EVEN_ODDS = math.log(2)
Symbols = dict[str, int]


@dataclass(frozen=True)
class PhoneSet:
    numbers: Symbols  # without <eps> and disambiguation symbols
    silence: list[str]
    pause: str  # the optional silence


def _disambiguated(entries: list[Pronunciation]) -> tuple[list[Pronunciation], int]:
    """A pronunciation that is shared, or starts another, ends in #1, #2 ... Also gives the highest number."""
    counts = Counter(entry.phones for entry in entries)
    prefixes = {entry.phones[:length] for entry in entries for length in range(1, len(entry.phones))}
    used: Counter[tuple[str, ...]] = Counter()
    marked = []
    for entry in entries:
        if counts[entry.phones] > 1 or entry.phones in prefixes:
            used[entry.phones] += 1
        marked.append(replace(entry, phones=(*entry.phones, f"#{used[entry.phones]}")) if used[entry.phones] else entry)
    return marked, max(used.values(), default=0)


def _cost(probability: float) -> float:
    return math.log(1 / max(probability, 1e-6))


def _with_even_pauses(
    entries: list[Pronunciation], phones: Symbols, words: Symbols, silence: str, marker: str | None
) -> Graph:
    """Silence is as likely as not before the first word and after each."""
    edges: list[Edge] = [(_START, 0, 0, _EVEN_ODDS, _LOOP), (_START, 0, 0, _EVEN_ODDS, _PAUSE)]
    free, word_ends = _FIRST_FREE, [(_LOOP, _EVEN_ODDS), (_PAUSE, _EVEN_ODDS)]
    pause: tuple[str, ...] = (silence, marker) if marker else (silence,)
    chains = [(_PAUSE, 0, pause, 0.0, [(_LOOP, 0.0)])]
    chains += [(_LOOP, words[entry.word], entry.phones, _cost(entry.probability), word_ends) for entry in entries]
    for state, word, spoken, cost, ends in chains:
        for phone in spoken[:-1]:
            edges.append((state, phones[phone], word, cost, free))
            state, word, cost, free = free, 0, 0.0, free + 1
        edges += [(state, phones[spoken[-1]], word, cost + more, end) for end, more in ends]
    if marker:
        edges.append((_LOOP, phones["#0"], words["#0"], 0.0, _LOOP))  # lets the language model back off
    return Graph.from_edges(edges, {_LOOP: 0.0})


def _with_word_pauses(
    entries: list[Pronunciation],
    phones: Symbols,
    words: Symbols,
    silence: str,
    marker: str | None,
    at_edges: tuple[float, ...],
) -> Graph:
    """Each word has its own odds of silence before and after it (Chen et al., 2015). _PAUSE comes after silence."""

    def ends(state: int, odds: float) -> list[Edge]:
        return [
            (state, phones[marker] if marker else 0, 0, _cost(1 - odds), _LOOP),
            (state, phones[silence], 0, _cost(odds), _PAUSE),
        ]

    edges, free = ends(_START, at_edges[0]), _FIRST_FREE
    for entry in entries:
        odds, after_pause, after_none = entry.pause or (0.5, 1.0, 1.0)
        for state, factor in ((_LOOP, after_none), (_PAUSE, after_pause)):
            edges.append((state, phones[entry.phones[0]], words[entry.word], _cost(entry.probability * factor), free))
        edges += [(free + at, phones[phone], 0, 0.0, free + at + 1) for at, phone in enumerate(entry.phones[1:])]
        free += len(entry.phones)
        edges += ends(free - 1, odds)
    if marker:
        edges += [(state, phones["#0"], words["#0"], 0.0, state) for state in (_LOOP, _PAUSE)]
    return Graph.from_edges(edges, {_PAUSE: _cost(at_edges[1]), _LOOP: _cost(at_edges[2])})


def _write_phone_lists(folder: Path, phones: dict[str, int], lists: dict[str, list[str]]) -> None:
    for name, symbols in lists.items():
        write_rows(folder / f"{name}.txt", ([symbol] for symbol in symbols))
        write_rows(folder / f"{name}.int", ([phones[symbol]] for symbol in symbols))
        write_rows(folder / f"{name}.csl", [[phones[symbol] for symbol in symbols]], ":")
    real, groups = lists["silence"] + lists["nonsilence"], [lists["silence"], lists["nonsilence"]]
    for suffix, name_of in (("txt", str), ("int", phones.get)):
        write_rows(folder / f"sets.{suffix}", ([name_of(phone)] for phone in real))
        write_rows(folder / f"roots.{suffix}", (["shared", "split", name_of(phone)] for phone in real))
        write_rows(folder / f"extra_questions.{suffix}", (map(name_of, group) for group in groups))


def write_lang(
    folder: Path, entries: list[Pronunciation], phone_set: PhoneSet, unknown: str, at_edges: tuple[float, ...]
) -> None:
    """All but the topology. `entries` are sorted, and hold the word `unknown`.

    `at_edges` are the odds of a pause at the start, and the factors for ending after a pause and after none. They
    apply if the entries have odds of their own.
    """
    marked, highest = _disambiguated(entries)
    disambig = [f"#{number}" for number in range(highest + 2)]  # the last one marks optional silence
    first = max(phone_set.numbers.values()) + 1
    phones = {"<eps>": 0} | phone_set.numbers | {symbol: first + place for place, symbol in enumerate(disambig)}
    names = ["<eps>", *sorted({entry.word for entry in entries}), "#0", "<s>", "</s>"]
    words = {symbol: number for number, symbol in enumerate(names)}
    write_rows(folder / "phones.txt", phones.items())
    write_rows(folder / "words.txt", words.items())
    lines = {"oov.txt": unknown, "oov.int": words[unknown], "phones/wdisambig.txt": "#0"}
    lines |= {"phones/wdisambig_phones.int": phones["#0"], "phones/wdisambig_words.int": words["#0"]}
    for name, line in lines.items():
        write_text(folder / name, f"{line}\n")
    silence, speech = phone_set.silence, [phone for phone in phone_set.numbers if phone not in phone_set.silence]
    lists = {"silence": silence, "nonsilence": speech, "context_indep": silence, "disambig": disambig}
    _write_phone_lists(folder / "phones", phones, lists | {"optional_silence": [phone_set.pause]})
    spoken = sorted([*((entry.word, entry.phones) for entry in entries), ("<eps>", (phone_set.pause,))])
    write_rows(folder / "phones/align_lexicon.txt", ((word, word, *parts) for word, parts in spoken))
    write_rows(folder / "phones/align_lexicon.int", ((words[w], words[w], *map(phones.get, p)) for w, p in spoken))
    for name, own, marker in (("L.fst", entries, None), ("L_disambig.fst", marked, disambig[-1])):
        if any(entry.pause for entry in entries):
            graph = _with_word_pauses(own, phones, words, phone_set.pause, marker, at_edges)
        else:
            graph = _with_even_pauses(own, phones, words, phone_set.pause, marker)
        by_word = np.lexsort((graph.arcs["ilabel"], graph.arcs["olabel"], graph.sources))
        (folder / name).write_bytes(encode_fst(replace(graph, arcs=graph.arcs[by_word]), is_sorted_by_output=True))
