"""The starter's lang dir: position-independent phones, optional silence, and an unknown word."""

import math
import re
from collections import Counter
from pathlib import Path

import kaldifst

from kaldiadapt.errors import bad_input
from kaldiadapt.io.fsts import to_native
from kaldiadapt.io.text import fields, numbered_lines, write_rows, write_text
from kaldiadapt.io.tokens import Writer
from kaldiadapt.io.topology import emit_topology
from kaldiadapt.model.graph import Edge, Graph
from kaldiadapt.model.transitions import NO_PDF, HmmState, Topology
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import PathArg, existing

UNKNOWN, SILENCE, NOISE = "<UNK>", "SIL", "SPN"
Entry = tuple[str, tuple[str, ...]]
_RESERVED = re.compile(r"<eps>|</?s>|#\d+")
_START, _LOOP, _PAUSE, _FIRST_FREE = range(4)
_EVEN_ODDS = math.log(2)


def _read_lexicon(path: Path) -> list[Entry]:
    entries = set()
    for number, line in numbered_lines(path):
        word, *phones = fields(line)
        if not phones or any(_RESERVED.fullmatch(symbol) for symbol in (word, *phones)):
            fault = f"expected a word and its phones, none of them reserved, found '{line}'"
            raise bad_input(f"{path}, line {number}", fault, "Correct or remove the line")
        entries.add((word, tuple(phones)))
    if all(phone in (SILENCE, NOISE) for _, phones in entries for phone in phones):
        raise bad_input(path, "has no words", "Write a line such as: ONE W AH N")
    return sorted(entries if any(word == UNKNOWN for word, _ in entries) else entries | {(UNKNOWN, (NOISE,))})


def _disambiguated(entries: list[Entry]) -> tuple[list[Entry], int]:
    """A pronunciation that is shared, or starts another, ends in #1, #2 ... Also gives the highest number."""
    counts = Counter(phones for _, phones in entries)
    prefixes = {phones[:length] for _, phones in entries for length in range(1, len(phones))}
    used: Counter[tuple[str, ...]] = Counter()
    marked = []
    for word, phones in entries:
        if counts[phones] > 1 or phones in prefixes:
            used[phones] += 1
        marked.append((word, (*phones, f"#{used[phones]}") if used[phones] else phones))
    return marked, max(used.values(), default=0)


def _write_lexicon(
    path: Path, entries: list[Entry], phones: dict[str, int], words: dict[str, int], pause: list[str]
) -> None:
    """Silence is as likely as not before the first word and after each."""
    edges: list[Edge] = [(_START, 0, 0, _EVEN_ODDS, _LOOP), (_START, 0, 0, _EVEN_ODDS, _PAUSE)]
    free = _FIRST_FREE
    chains = [(_PAUSE, 0, tuple(pause), [(_LOOP, 0.0)])]
    chains += [(_LOOP, words[word], spoken, [(_LOOP, _EVEN_ODDS), (_PAUSE, _EVEN_ODDS)]) for word, spoken in entries]
    for state, word, spoken, ends in chains:
        for phone in spoken[:-1]:
            edges.append((state, phones[phone], word, 0.0, free))
            state, word, free = free, 0, free + 1
        edges += [(state, phones[spoken[-1]], word, cost, end) for end, cost in ends]
    if len(pause) > 1:
        edges.append((_LOOP, phones["#0"], words["#0"], 0.0, _LOOP))  # lets the language model back off
    fst = to_native(Graph.from_edges(edges, {_LOOP: 0.0}))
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
    """A lang dir from lines of `word phone phone ...`. SIL and SPN are the silence phones, <UNK> the unknown word."""
    path = existing(lexicon, "lexicon")
    entries, silence = _read_lexicon(path), [SILENCE, NOISE]
    marked, highest = _disambiguated(entries)
    speech = sorted({phone for _, spoken in entries for phone in spoken} - set(silence))
    disambig = [f"#{number}" for number in range(highest + 2)]  # the last one marks optional silence
    phones = {symbol: number for number, symbol in enumerate(["<eps>", *silence, *speech, *disambig])}
    names = ["<eps>", *sorted({word for word, _ in entries}), "#0", "<s>", "</s>"]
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
        spoken = sorted([*entries, ("<eps>", (SILENCE,))])
        write_rows(folder / "phones/align_lexicon.txt", ((word, word, *parts) for word, parts in spoken))
        write_rows(folder / "phones/align_lexicon.int", ((words[w], words[w], *map(phones.get, p)) for w, p in spoken))
        emit_topology(topo, _topology([phones[phone] for phone in speech], [phones[phone] for phone in silence]))
        write_text(folder / "topo", topo.getvalue().decode().replace(" \n", "\n"))
        _write_lexicon(folder / "L.fst", entries, phones, words, [SILENCE])
        _write_lexicon(folder / "L_disambig.fst", marked, phones, words, [SILENCE, disambig[-1]])
        return Notes().publish(output)
