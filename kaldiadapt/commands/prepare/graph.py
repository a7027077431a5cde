"""The starter's decoding graph, from an ARPA model or a loop over all words."""

import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import kaldifst
import numpy as np

from kaldiadapt.drivers.frame import running
from kaldiadapt.errors import bad_input
from kaldiadapt.io.expdir import read_tree
from kaldiadapt.io.fsts import encode_fst, from_native, read_fst, to_native
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.sources import Source
from kaldiadapt.io.text import decode_text, read_text, write_rows, write_text
from kaldiadapt.model.graph import Graph
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import log
from kaldiadapt.runtime.request import PathArg, Paths, Request
from kaldiadapt.search.hmm_graph import HmmExpander

_TRANSITION_SCALE, _SELF_LOOP_SCALE = 1.0, 0.1  # those of utils/mkgraph.sh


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


def _phone_graph(lang: Lang, grammar: Graph, where: Path) -> Graph:
    lexicon = to_native(read_fst(lang.folder / "L_disambig.fst"))
    kaldifst.arcsort(lexicon, sort_type="olabel")
    composed = kaldifst.compose(lexicon, to_native(grammar))
    if composed.num_states == 0:
        raise bad_input(where, "allows no sentence of the lexicon's words", "Use the same spelling and case in both")
    kaldifst.determinize_star(composed, use_log=True)
    kaldifst.minimize_encoded(composed)
    graph = from_native(composed)
    arcs = graph.arcs.copy()
    arcs["ilabel"][np.isin(arcs["ilabel"], list(lang.phone_list("disambig")))] = 0
    return replace(graph, arcs=arcs)


def make_graph(lang: PathArg, exp: PathArg, out: PathArg, *, arpa: PathArg | None = None) -> Result:
    """A graph dir for a monophone model and a small vocabulary."""
    paths = Paths.checked(lang=lang, exp=exp, arpa=arpa)
    with running("make-graph", Inputs, Request(paths), out) as runner:
        inputs, folder = runner.inputs, runner.out.staging
        source, transitions, tree = inputs.lang, inputs.system.transitions, read_tree(inputs.exp, inputs.system)
        if tree.width > 1:
            raise bad_input(exp, "expected a monophone model, found one with context", "Use utils/mkgraph.sh")
        grammar = _word_loop(source) if paths.arpa is None else _from_arpa(paths.arpa, source, runner.out.work)
        expander = HmmExpander(tree, transitions, transitions.costs(_TRANSITION_SCALE, _SELF_LOOP_SCALE))
        graph = expander.expand(_phone_graph(source, grammar, paths.arpa or source.folder))
        (folder / "HCLG.fst").write_bytes(encode_fst(graph, "const"))
        write_text(folder / "num_pdfs", f"{transitions.num_pdfs}\n")
        for path in [source.folder / "words.txt", source.folder / "phones.txt", *source.folder.glob("phones/*")]:
            write_text(folder / path.relative_to(source.folder), read_text(path))
        return Notes().publish(runner.out)
