"""Lang dirs and graph dirs, checked against the model that they are used with."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.fsts import read_fst
from kaldiadapt.io.spelling import Spelt
from kaldiadapt.io.text import fields, numbered_lines, read_symbols, read_text
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.transitions import TransitionModel

LANG_FILES = (
    "L.fst",
    "G.fst",
    "phones/align_lexicon.int",
    "L_disambig.fst",
    "HCLG.fst",
    "words.txt",
    "phones.txt",
    "oov.txt",
    "oov.int",
    "phones/silence.csl",
)
_REBUILD = "Use the one that was made for this model, or build it again with utils/mkgraph.sh"


class Lang:
    """Serves for a graph dir too, which has the same symbol tables and phone lists."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "words.txt").is_file():
            fault = "expected a lang or graph dir with a words.txt, found none"
            raise bad_input(folder, fault, "Check the path and the order of the arguments")
        self.folder = folder

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return read_symbols(self.folder / "words.txt")

    @cached_property
    def words(self) -> dict[int, str]:
        return {number: word for word, number in self.word_ids.items()}

    @cached_property
    def phones(self) -> dict[int, str]:
        return {number: phone for phone, number in read_symbols(self.folder / "phones.txt").items()}

    def phone_list(self, name: str) -> frozenset[int]:
        path = self.folder / "phones" / f"{name}.csl"
        items = read_text(path).replace(":", " ").split()
        if not all(item.isdecimal() for item in items):
            raise bad_input(path, "expected phone numbers between colons, found other text", "Rebuild the lang dir")
        return frozenset(map(int, items))

    @cached_property
    def pauses(self) -> frozenset[int]:
        """The phones that may stand between words."""
        has_list = (self.folder / "phones" / "optional_silence.csl").exists()
        return self.phone_list("optional_silence" if has_list else "silence")

    @cached_property
    def pronunciations(self) -> dict[int, list[tuple[int, ...]]]:
        """Of each word, from the table that lattice-align-words-lexicon reads."""
        path, table = self.folder / "phones" / "align_lexicon.int", defaultdict(list)
        if not path.exists():
            raise bad_input(path, "is missing, and word times need it", "Copy it from the lang dir")
        for number, line in numbered_lines(path):
            if not line.replace(" ", "").replace("\t", "").isdecimal() or len(parts := fields(line)) < 3:
                raise bad_input(f"{path}, line {number}", "expected two words and phones, as numbers", "Rebuild it")
            table[int(parts[0])].append(tuple(map(int, parts[2:])))
        return dict(table)

    @cached_property
    def lexicon(self) -> Graph:
        """Without disambiguation symbols, which it has after `utils/prepare_lang.sh --unk-fst`."""
        path, graph = self.folder / "L.fst", read_fst(self.folder / "L.fst")
        if strangers := set(np.unique(graph.arcs["olabel"]).tolist()) - set(self.words) - {0}:
            raise bad_input(path, f"has word {min(strangers)}, which words.txt lacks", "Build the lang dir again")
        markers = (
            [number for number, phone in self.phones.items() if phone.startswith("#")]
            if (self.folder / "phones.txt").exists()
            else []
        )
        arcs = graph.arcs.copy()
        arcs["ilabel"][np.isin(arcs["ilabel"], markers)] = 0
        return replace(graph, arcs=arcs)

    @cached_property
    def has_disambiguation(self) -> bool:
        """Whether it has all that a decoding graph and its word times are made from."""
        paths = (self.folder / "L_disambig.fst", self.folder / "phones" / "align_lexicon.int")
        return "#0" in self.word_ids and all(path.exists() for path in paths)

    def check_words(self) -> None:
        """The lexicon is kept both in words and in numbers, which shows a words.txt from elsewhere."""
        paths = [self.folder / "phones" / f"align_lexicon.{suffix}" for suffix in ("txt", "int")]
        if not all(path.exists() for path in (*paths, self.folder / "phones.txt")):
            return
        lines, numbers = read_text(paths[0]).strip().split("\n"), f" {' '.join(read_text(paths[1]).split())} "
        phones = {phone: number for number, phone in self.phones.items()}
        for word, _, *spoken in (parts for line in lines[:: len(lines) // 5 + 1] if len(parts := fields(line)) > 2):
            ids = [self.word_ids.get(word)] * 2 + [phones.get(phone) for phone in spoken]
            if None not in ids and f" {' '.join(map(str, ids))} " not in numbers:
                fault = f"gives '{word}' the number {ids[0]}, which is another word's in {paths[1]}"
                raise bad_input(self.folder / "words.txt", fault, "Use the words.txt that this folder was built with")

    @cached_property
    def spoken_ids(self) -> dict[str, int]:
        """The words that have a pronunciation."""
        spoken = set(np.unique(self.lexicon.arcs["olabel"]).tolist()) - {0}
        return {word: number for word, number in self.word_ids.items() if number in spoken}

    @cached_property
    def unknown_id(self) -> int | None:
        if (self.folder / "oov.txt").exists():
            return self.spoken_ids.get(read_text(self.folder / "oov.txt").strip())
        number = read_text(self.folder / "oov.int").strip() if (self.folder / "oov.int").exists() else ""
        return int(number) if number.isdecimal() else None

    def encode(self, spelt: Spelt) -> list[int]:
        """With the unknown word for those that have no match."""
        if 0 in spelt.ids and self.unknown_id is None:
            word = spelt.words[spelt.ids.index(0)]
            raise UnusableUtteranceError(f"'{word}' is not in the lexicon, and the lang dir has no oov.txt")
        return [number or self.unknown_id or 0 for number in spelt.ids]

    def check_phones(self, exp: Path, transitions: TransitionModel) -> None:
        ours, theirs = self.folder / "phones.txt", exp / "phones.txt"
        if not ours.exists():
            return
        real = {number: phone for number, phone in self.phones.items() if number and not phone.startswith("#")}
        fits = set(real) == set(transitions.topology.entry_of_phone)
        if fits and theirs.exists():
            symbols = read_symbols(theirs)
            fits = all(symbols.get(phone) == number for number, phone in real.items())
        if not fits:
            fault = f"expected the phones of the model in {exp}, found another phone set"
            raise bad_input(ours, fault, "Use the lang or graph dir that belongs to this model")

    def decoding_graph(self, transitions: TransitionModel) -> Graph:
        path = self.folder / "HCLG.fst"
        graph = read_fst(path)
        arcs = graph.arcs
        if not arcs["ilabel"].any():
            raise bad_input(path, "expected a decoding graph, found an empty one", _REBUILD)
        stated = read_text(self.folder / "num_pdfs").strip() if (self.folder / "num_pdfs").exists() else ""
        if stated not in ("", str(transitions.num_pdfs)):
            raise bad_input(path, f"expected a graph for {transitions.num_pdfs} pdfs, found one for {stated}", _REBUILD)
        if arcs["ilabel"].max() > transitions.num_ids or not _follows_hmms(graph, transitions):
            raise bad_input(path, "expected the transition-ids of this model, found those of another", _REBUILD)
        missing = set(np.unique(arcs["olabel"]).tolist()) - set(self.words) - {0}
        if missing:
            raise bad_input(self.folder / "words.txt", f"lacks word {min(missing)} of HCLG.fst", _REBUILD)
        if _has_epsilon_gain(graph):
            raise bad_input(path, "has an epsilon cycle of negative cost, on which search never ends", _REBUILD)
        return replace(graph)  # without the tables that the checks have cached on it


def _follows_hmms(graph: Graph, transitions: TransitionModel) -> bool:
    """Under another tree's numbering, self-loops fall on other ids and successive arcs jump between phones."""
    ids, targets = graph.arcs["ilabel"], graph.arcs["target"]
    loops = ids[(targets == graph.sources) & (ids > 0)]
    if len(loops) and transitions.is_self_loop[loops].mean() < 0.9:
        return False
    is_forward, entering = (ids > 0) & ~transitions.is_self_loop[ids], np.zeros(graph.num_states, np.int32)
    entering[targets[is_forward]] = ids[is_forward]
    before, after = entering[graph.sources[is_forward]], ids[is_forward]
    return bool(transitions.can_follow(before[before > 0], after[before > 0]).all())


def _has_epsilon_gain(graph: Graph, longest_chain: int = 1000) -> bool:
    """Bellman-Ford over the epsilon arcs."""
    is_epsilon = graph.arcs["ilabel"] == 0
    sources, arcs = graph.sources[is_epsilon], graph.arcs[is_epsilon]
    costs = np.zeros(graph.num_states)
    for _ in range(longest_chain):
        offered = costs[sources] + arcs["weight"]
        if not (offered < costs[arcs["target"]]).any():
            return False
        np.minimum.at(costs, arcs["target"], offered)
    return True
