"""The compare command."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path

from kaldiadapt.adapted_dir.reader import MANIFEST, Adaptation
from kaldiadapt.errors import KaldiAdaptError, bad_input, log
from kaldiadapt.io.bundles import damaged_if_odd
from kaldiadapt.io.datadir import read_data_text, read_utt2spk
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.lattices import parse_lattice
from kaldiadapt.io.records import read_record
from kaldiadapt.io.tables import Archives, numbered_files
from kaldiadapt.io.text import read_text, read_transcripts, write_rows, write_text
from kaldiadapt.report.comparison import Comparison, Entry, aligned_text
from kaldiadapt.report.page import render
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import RECORD, RECORD_KIND, OutputDir
from kaldiadapt.runtime.request import PathArg, Paths, existing
from kaldiadapt.search.wer import warn_of_spelling
from kaldiadapt.settings import SearchSettings


def _hypothesis_file(folder: Path) -> Path | None:
    """Ours, or the one that Kaldi's scoring found best."""
    if (folder / "hyp.txt").exists():
        return folder / "hyp.txt"
    best = folder / "scoring_kaldi" / "best_wer"
    match = re.search(r"wer_(\d+)_([\d.-]+)\s*$", read_text(best)) if best.exists() else None
    return None if match is None else best.parent / f"penalty_{match[2]}" / f"{match[1]}.txt"


def _from_lattices(folder: Path, graph: Path | None, acwt: float) -> dict[str, list[str]]:
    files, nearby = numbered_files(folder, "lat", ".gz"), list(folder.absolute().parent.glob("graph*/words.txt"))
    if not files:
        raise bad_input(folder, "expected hyp.txt, scoring_kaldi or lat.N.gz, found none", "Name a decode dir")
    if graph is None and len(nearby) != 1:
        raise bad_input(folder, "holds only lattices, whose words.txt is not known", "Add --graph")
    lang = Lang(graph or nearby[0].parent)
    log.info("%s: taking best paths of its lattices at acoustic scale %g", folder, acwt)
    paths = {utt: lattice.best_words(acwt) for utt, lattice in Archives(files, parse_lattice).items()}
    if any(word not in lang.words for words in paths.values() for word in words):
        raise bad_input(lang.folder / "words.txt", f"lacks words of the lattices in {folder}", "Name their --graph")
    return {utt: [lang.words[word] for word in words] for utt, words in paths.items()}


def _entry(name: str, folder: Path, graph: Path | None, acwt: float) -> Entry:
    path, sources = _hypothesis_file(folder), [folder]
    hypotheses = _from_lattices(folder, graph, acwt) if path is None else read_transcripts(path)
    with damaged_if_odd(folder):
        inputs = read_record(folder / RECORD, RECORD_KIND)["inputs"] if (folder / RECORD).exists() else {}
        sources += [Path(inputs[role]) for role in ("adapted", "exp") if role in inputs]
        reports = next((Adaptation(source).reports for source in sources if (source / MANIFEST).exists()), {})
        table = next((source / "sizes.tsv" for source in sources if (source / "sizes.tsv").exists()), None)
        rows = list(csv.reader(read_text(table).splitlines(), delimiter="\t"))[1:] if table else []
        return Entry(name, hypotheses, reports, [(row[1], int(row[3]), int(row[5])) for row in rows])


def compare(
    data: PathArg,
    decodes: Sequence[PathArg],
    out: PathArg,
    *,
    graph: PathArg | None = None,
    acwt: float = SearchSettings.acwt,
    stepwise: bool = False,
) -> Result:
    """Write table.txt, table.tsv and report.html, with each system's errors against the first's.

    Args:
        data: The data dir that was decoded, with its text.
        decodes: Decode dirs, ours or Kaldi's.
        out: The output folder.
        graph: For words.txt, if a dir holds only lattices.
        acwt: The acoustic scale for such lattices.
        stepwise: Compare each system with the one before it, and not with the first.
    """
    if not decodes:
        raise KaldiAdaptError("There is nothing to compare. Name at least one decode dir.")
    paths = Paths.checked(data=data, graph=graph).by_role()
    folders = [existing(path, "decode") for path in decodes]
    references, speaker_of = read_data_text(paths["data"]), read_utt2spk(paths["data"])
    references = {utt: words for utt, words in references.items() if utt in speaker_of}
    root = os.path.commonpath([folder.absolute().parent for folder in folders])
    entries = [_entry(os.path.relpath(folder, root), folder, paths.get("graph"), acwt) for folder in folders]
    for folder, entry in zip(folders, entries, strict=True):
        missing = sum(utt not in entry.hypotheses for utt in references)
        if missing == len(references):
            raise bad_input(folder, f"expected hypotheses for {data}, found none", "Name the data that was decoded")
        warn_of_spelling(references, entry.hypotheses, folder)
        if missing:
            log.warning("%s lacks %d utterances, whose words count as deleted", folder, missing)
    inputs = {"inputs": {"data": paths["data"].absolute(), "decodes": [folder.absolute() for folder in folders]}}
    files = [path for folder in folders for path in (_hypothesis_file(folder) or folder, *folder.glob("lat.*.gz"))]
    with OutputDir(Path(out), [*paths.values(), *folders]) as output:
        output.begin(
            "compare",
            inputs | {"options": {"acwt": acwt, "stepwise": stepwise}},
            [paths["data"] / "text", *sorted(files)],
        )
        comparison = Comparison(references, speaker_of, entries, stepwise=stepwise)
        rows = comparison.rows
        write_rows(output.staging / "table.tsv", rows, "\t")
        write_text(output.staging / "table.txt", aligned_text(rows) + comparison.note + "\n")
        write_text(output.staging / "report.html", render(comparison, f"Results on {paths['data'].absolute().name}"))
        return Notes().publish(output)
