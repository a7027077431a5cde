"""The make-graph command."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldiadapt.drivers.command import running
from kaldiadapt.errors import KaldiAdaptError, bad_input, log
from kaldiadapt.io.arpa import read_arpa
from kaldiadapt.io.expdir import read_tree
from kaldiadapt.io.fsts import encode_fst, read_fst
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.text import read_text, write_text
from kaldiadapt.model.graph import Graph, make_arcs
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Request
from kaldiadapt.search.decoding_graph import SELF_LOOP_SCALE, TRANSITION_SCALE, compile_graph
from kaldiadapt.search.network import Network

_STOCK_FILES = r"HCLGa?\.fst|Ha\.fst|words\.txt|phones(\.txt)?|num_pdfs|disambig_tid\.int"


def _word_loop(lang: Lang) -> Graph:
    words = sorted(set(lang.lexicon.arcs["olabel"].tolist()) - {0, lang.unknown_id})
    cost = math.log(len(words) + 1)
    return Graph.from_edges([(0, word, word, cost, 0) for word in words], {0: cost})


def _grammar(lang: Lang, arpa: Path | None, work: Path) -> tuple[Graph, Path]:
    """And the file that it comes from."""
    path = lang.folder / "G.fst"
    if arpa is not None:
        if path.exists():
            log.info("--arpa stands in for %s", path)
        return read_arpa(arpa, lang, work), arpa
    if not path.exists():
        log.info("%s has no G.fst and there is no --arpa, so the graph is a loop over all words", lang.folder)
        return _word_loop(lang), lang.folder
    grammar = read_fst(path)
    strangers = set(np.unique([grammar.arcs["ilabel"], grammar.arcs["olabel"]]).tolist()) - set(lang.words)
    if strangers:
        raise bad_input(path, f"has word {min(strangers)}, which words.txt lacks", "Compile it with this words.txt")
    _warn_if_ambiguous(grammar, path)
    return grammar, path


def _warn_if_ambiguous(grammar: Graph, path: Path) -> None:
    """Determinising may then never end. A grammar without cycles is safe in any form."""
    keys = grammar.sources.astype(np.int64) << 32 | grammar.arcs["ilabel"]
    is_ambiguous = len(np.unique(keys)) < len(keys) or not grammar.arcs["ilabel"].all()
    if (
        is_ambiguous
        and not Network.of(
            replace(grammar, arcs=make_arcs(0, 0, 0, grammar.arcs["target"])), np.zeros(1, np.int32)
        ).is_searchable
    ):
        log.warning(
            "%s has cycles and is not deterministic. If this never ends, give its back-off arcs the input #0", path
        )


def make_graph(
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    arpa: PathArg | None = None,
    transition_scale: float = TRANSITION_SCALE,
    self_loop_scale: float = SELF_LOOP_SCALE,
    remove_oov: bool = False,
) -> Result:
    """Make a graph dir, as utils/mkgraph.sh does.

    Args:
        lang: A lang dir or a dictionary.
        exp: An exp dir or an MFA model.
        out: The graph dir. It may hold a log, or a graph of that script's.
        arpa: A language model. Without one, the lang dir's G.fst is taken, or else a loop over all words.
        transition_scale: Of the log-probabilities of transitions other than self-loops.
        self_loop_scale: Of those of staying in a state and leaving it.
        remove_oov: Leave out every path with the unknown word.
    """
    if not (0 <= transition_scale < math.inf and 0 <= self_loop_scale < math.inf):
        raise KaldiAdaptError("--transition-scale and --self-loop-scale take numbers of 0 or more. Correct them.")
    paths, scales = Paths.checked(lang=lang, exp=exp, arpa=arpa), (transition_scale, self_loop_scale)
    with running(
        "make-graph", Inputs, Request(paths), out, None, _STOCK_FILES, scales=scales, remove_oov=remove_oov
    ) as runner:
        inputs, folder = runner.inputs, runner.out.staging
        source, transitions, tree = inputs.lang, inputs.system.transitions, read_tree(inputs.exp, inputs.system)
        if (source.folder / "phones" / "nonterm_phones_offset.int").exists():
            raise bad_input(lang, "is made for grammar decoding with nonterminals", "Use utils/mkgraph.sh")
        grammar, origin = _grammar(source, paths.arpa, runner.out.work)
        if remove_oov:
            if source.unknown_id is None:
                raise bad_input(lang, "has no oov.int, which --remove-oov needs", "Leave that flag out")
            is_kept = grammar.arcs["olabel"] != source.unknown_id
            grammar = Graph.from_arcs(grammar.sources[is_kept], grammar.arcs[is_kept], grammar.finals, grammar.start)
        lexicon = read_fst(source.folder / "L_disambig.fst")
        try:
            graph = compile_graph(lexicon, grammar, source.phone_list("disambig"), tree, transitions, scales)
        except RuntimeError as error:
            fault = f"cannot be determinised with the lexicon ({' '.join(str(error).split())[-200:]})"
            raise bad_input(origin, fault, "Give each sentence one output, and back-off arcs the input #0") from None
        if graph is None:
            raise bad_input(
                origin, "allows no sentence of the lexicon's words", "Use the same spelling and case in both"
            )
        (folder / "HCLG.fst").write_bytes(encode_fst(graph, "const"))
        write_text(folder / "num_pdfs", f"{transitions.num_pdfs}\n")
        for path in [source.folder / "words.txt", source.folder / "phones.txt", *source.folder.glob("phones/*")]:
            write_text(folder / path.relative_to(source.folder), read_text(path))
        return Notes().publish(runner.out)
