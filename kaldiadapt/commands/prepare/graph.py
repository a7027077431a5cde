"""The make-graph command."""

import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldiadapt.drivers.command import running
from kaldiadapt.errors import bad_input, log
from kaldiadapt.io.expdir import read_tree
from kaldiadapt.io.fsts import encode_fst, read_fst
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.sources import Source
from kaldiadapt.io.text import decode_text, read_text, write_rows, write_text
from kaldiadapt.model.graph import Graph, make_arcs
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Request
from kaldiadapt.search.decoding_graph import compile_graph
from kaldiadapt.search.network import Network


def _word_loop(lang: Lang) -> Graph:
    words = sorted(set(lang.lexicon.arcs["olabel"].tolist()) - {0, lang.unknown_id})
    cost = math.log(len(words) + 1)
    return Graph.from_edges([(0, word, word, cost, 0) for word in words], {0: cost})


def _from_arpa(arpa: Path, lang: Lang, work: Path) -> Graph:
    """In a process of its own, since kaldilm aborts on a faulty model."""
    write_text(work / "lm.arpa", decode_text(Source(arpa).data[:], arpa))
    write_rows(work / "words.txt", sorted(lang.word_ids.items(), key=lambda item: item[1]))
    command = [
        sys.executable,
        "-m",
        "kaldilm",
        "--disambig-symbol=#0",
        "--read-symbol-table=words.txt",
        "lm.arpa",
        "G.fst",
    ]
    done = subprocess.run(
        command, cwd=work, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, errors="replace"
    )
    if done.returncode or not (work / "G.fst").exists():
        reason = " ".join(done.stderr.split()[-25:])
        raise bad_input(arpa, f"expected an ARPA model with <s> and </s>, found otherwise ({reason})", "Correct it")
    if "not in symbol table" in done.stderr:
        log.warning("%s has words that the lexicon lacks; their n-grams are left out", arpa)
    return read_fst(work / "G.fst")


def _grammar(lang: Lang, arpa: Path | None, work: Path) -> tuple[Graph, Path]:
    """And the file that it comes from."""
    path = lang.folder / "G.fst"
    if arpa is not None:
        if path.exists():
            log.info("--arpa stands in for %s", path)
        return _from_arpa(arpa, lang, work), arpa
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


def make_graph(lang: PathArg, exp: PathArg, out: PathArg, *, arpa: PathArg | None = None) -> Result:
    """A graph dir, from `arpa`, else from the lang dir's G.fst, else for a loop over all words."""
    paths = Paths.checked(lang=lang, exp=exp, arpa=arpa)
    with running("make-graph", Inputs, Request(paths), out) as runner:
        inputs, folder = runner.inputs, runner.out.staging
        source, transitions, tree = inputs.lang, inputs.system.transitions, read_tree(inputs.exp, inputs.system)
        if (source.folder / "phones" / "nonterm_phones_offset.int").exists():
            raise bad_input(lang, "is made for grammar decoding with nonterminals", "Use utils/mkgraph.sh")
        grammar, origin = _grammar(source, paths.arpa, runner.out.work)
        lexicon = read_fst(source.folder / "L_disambig.fst")
        try:
            graph = compile_graph(lexicon, grammar, source.phone_list("disambig"), tree, transitions)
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
