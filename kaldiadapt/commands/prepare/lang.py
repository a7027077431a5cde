"""The starter's lang dir: position-independent phones, optional silence, and an unknown word."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import kaldifst

from kaldiadapt.io.fsts import to_native
from kaldiadapt.io.lexicons import NOISE, SILENCE, Pronunciation, read_edge_pauses, read_lexicon
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.io.tokens import Writer
from kaldiadapt.io.topology import emit_topology
from kaldiadapt.model.graph import Edge, Graph
from kaldiadapt.model.transitions import NO_PDF, HmmState, Topology
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import PathArg, existing

UNKNOWN = "<UNK>"
_START, _LOOP, _PAUSE, _FIRST_FREE = range(4)
_EVEN_ODDS = math.log(2)
Symbols = dict[str, int]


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


def _with_even_pauses(entries: list[Pronunciation], phones: Symbols, words: Symbols, marker: str | None) -> Graph:
    """Silence is as likely as not before the first word and after each."""
    edges: list[Edge] = [(_START, 0, 0, _EVEN_ODDS, _LOOP), (_START, 0, 0, _EVEN_ODDS, _PAUSE)]
    free, word_ends = _FIRST_FREE, [(_LOOP, _EVEN_ODDS), (_PAUSE, _EVEN_ODDS)]
    pause: tuple[str, ...] = (SILENCE, marker) if marker else (SILENCE,)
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
    entries: list[Pronunciation], phones: Symbols, words: Symbols, marker: str | None, at_edges: tuple[float, ...]
) -> Graph:
    """Each word has its own odds of silence before and after it (Chen et al., 2015). _PAUSE comes after silence."""

    def ends(state: int, odds: float) -> list[Edge]:
        return [
            (state, phones[marker] if marker else 0, 0, _cost(1 - odds), _LOOP),
            (state, phones[SILENCE], 0, _cost(odds), _PAUSE),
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


def _write_lexicon(
    path: Path, entries: list[Pronunciation], phones: Symbols, words: Symbols, marker: str | None, source: Path
) -> None:
    """`marker` is the disambiguation symbol of optional silence, in the lexicon that has such symbols."""
    if any(entry.pause for entry in entries):
        graph = _with_word_pauses(entries, phones, words, marker, read_edge_pauses(source.with_name("silprob.txt")))
    else:
        graph = _with_even_pauses(entries, phones, words, marker)
    fst = to_native(graph)
    kaldifst.arcsort(fst, sort_type="olabel")
    fst.write(str(path))


def _topology(speech: list[int], silence: list[int]) -> Topology:
    """Three states left to right for speech. Silence has five, and may wander among the inner ones."""
    end = HmmState(NO_PDF, NO_PDF, ())
    forward = [HmmState(state, state, ((state, 0.75), (state + 1, 0.25))) for state in range(5)]
    spans = [range(4), *[range(1, 5)] * 3]
    wandering = [HmmState(state, state, tuple((to, 0.25) for to in span)) for state, span in enumerate(spans)]
    return Topology(
        ((*forward[:3], end), (*wandering, forward[4], end)), dict.fromkeys(speech, 0) | dict.fromkeys(silence, 1)
    )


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


def prepare_lang(lexicon: PathArg, out: PathArg) -> Result:
    """A lang dir from a lexicon. SIL and SPN are the silence phones, <UNK> the unknown word."""
    path = existing(lexicon, "lexicon")
    entries, silence = read_lexicon(path), [SILENCE, NOISE]
    if all(entry.word != UNKNOWN for entry in entries):
        entries = sorted([*entries, Pronunciation(UNKNOWN, (NOISE,))])
    marked, highest = _disambiguated(entries)
    speech = sorted({phone for entry in entries for phone in entry.phones} - set(silence))
    disambig = [f"#{number}" for number in range(highest + 2)]  # the last one marks optional silence
    phones = {symbol: number for number, symbol in enumerate(["<eps>", *silence, *speech, *disambig])}
    names = ["<eps>", *sorted({entry.word for entry in entries}), "#0", "<s>", "</s>"]
    words = {symbol: number for number, symbol in enumerate(names)}
    with OutputDir(Path(out), [path]) as output:
        output.begin("prepare-lang", {"inputs": {"lexicon": path.absolute()}}, [path])
        folder, topo = output.staging, Writer(binary=False)
        write_rows(folder / "phones.txt", phones.items())
        write_rows(folder / "words.txt", words.items())
        lines = {"oov.txt": UNKNOWN, "oov.int": words[UNKNOWN], "phones/wdisambig.txt": "#0"}
        lines |= {"phones/wdisambig_phones.int": phones["#0"], "phones/wdisambig_words.int": words["#0"]}
        for name, line in lines.items():
            write_text(folder / name, f"{line}\n")
        lists = {"silence": silence, "nonsilence": speech, "context_indep": silence, "disambig": disambig}
        _write_phone_lists(folder / "phones", phones, lists | {"optional_silence": [SILENCE]})
        spoken = sorted([*((entry.word, entry.phones) for entry in entries), ("<eps>", (SILENCE,))])
        write_rows(folder / "phones/align_lexicon.txt", ((word, word, *parts) for word, parts in spoken))
        write_rows(folder / "phones/align_lexicon.int", ((words[w], words[w], *map(phones.get, p)) for w, p in spoken))
        emit_topology(topo, _topology([phones[phone] for phone in speech], [phones[phone] for phone in silence]))
        write_text(folder / "topo", topo.getvalue().decode().replace(" \n", "\n"))
        _write_lexicon(folder / "L.fst", entries, phones, words, None, path)
        _write_lexicon(folder / "L_disambig.fst", marked, phones, words, disambig[-1], path)
        return Notes().publish(output)
