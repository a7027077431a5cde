"""Recognising a data dir, for `decode` and for the drop-in: adapt, search, and write a decode dir."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.models import models_of
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.drivers import kaldi_engine
from kaldiadapt.drivers.last_pass import PassResults, adapted_folder, batches, last_pass, search_utterances
from kaldiadapt.drivers.pipeline import run_stages
from kaldiadapt.drivers.stock_transforms import write_stock_transforms
from kaldiadapt.errors import KaldiAdaptError, bad_input, log
from kaldiadapt.io.datadir import read_data_text
from kaldiadapt.io.expdir import SpeakerTransforms
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.io.models import read_model
from kaldiadapt.io.segments import read_places
from kaldiadapt.io.spelling import Speller
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.io.timed_text import Timed, ctm_files
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs, SearchFor, SearchResult, SearchResults, Untranscribed
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.request import needed
from kaldiadapt.search.wer import Score, count_errors
from kaldiadapt.search.word_times import spans_from_lexicon


@dataclass(frozen=True, eq=False)
class Recognised:
    notes: Notes
    score: Score | None
    first_pass: Iterable[SearchResults] | None  # if the method kept it


def default_exp(graph: Path, out: Path) -> Path:
    for folder in (out.absolute().parent, graph.absolute().parent):
        if (folder / "final.mdl").exists():
            return folder
    raise bad_input(graph, "neither the folder above it nor that above the output has a final.mdl", "Add --exp")


def read_references(inputs: Inputs) -> dict[str, list[str]] | None:
    """For scoring alone. They stay in the command's own process."""
    folder = inputs.data.folder
    return read_data_text(folder) if (folder / "text").exists() else None


def _respelt(inputs: Inputs, references: dict[str, list[str]]) -> dict[str, list[str]]:
    if not inputs.settings.text.match_spelling:
        return references
    speller = Speller(inputs.graph_dir.word_ids)
    spelt = {utt: speller.spelt(words) for utt, words in references.items()}
    if changed := [utt for utt, one in spelt.items() if one.is_respelt]:
        message = (
            "%d references, such as '%s', differ from words.txt in letter case or punctuation, which scoring ignores"
        )
        log.warning(message, len(changed), changed[0])
    return {utt: one.in_words_of(inputs.graph_dir.words) for utt, one in spelt.items()}


def write_hypotheses(
    inputs: Inputs, folder: Path, outcomes: PassResults, text: dict[str, list[str]] | None
) -> Score | None:
    data, symbols = inputs.data, inputs.graph_dir.words
    words = {utt: [symbols[word] for word in outcome.path.words.tolist()] for utt, outcome in outcomes}
    write_rows(folder / "hyp.txt", ([utt, *line] for utt, line in words.items()))
    if text is None:
        return None
    references = {utt: line for utt, line in text.items() if utt in data.speaker_of or utt in data.strays}
    if unscored := sum(utt not in references for utt in data.speaker_of):
        log.warning("%d utterances have no entry in text, and are not scored", unscored)
    if not references:
        return None
    result = count_errors(_respelt(inputs, references), words)
    write_text(folder / "wer", str(result))
    return result


def _write_words(inputs: Inputs, folder: Path, outcomes: PassResults) -> None:
    lang, shift = inputs.graph_dir, inputs.frame_shift

    def timed(outcome: SearchResult) -> list[Timed]:
        assert outcome.confidences is not None
        spans = spans_from_lexicon(outcome.path, inputs.system.transitions, lang.pronunciations)
        parts = zip(spans, outcome.path.words.tolist(), outcome.confidences.tolist(), strict=True)
        return [Timed(start * shift, end * shift, lang.words[word], sure) for (start, end), word, sure in parts]

    words = ((utt, timed(one)) for utt, one in outcomes)
    for name, text in ctm_files("words.ctm", words, read_places(inputs.data.folder)).items():
        write_text(folder / name, text)


@cached_on_first_argument(1)
def _final_model(inputs: Inputs) -> AcousticModel:
    path, system = needed(inputs.paths.final_model), inputs.system
    model = read_model(path)
    if model.gmm.dim != system.gmm.dim or not np.array_equal(model.transitions.tuples, system.transitions.tuples):
        raise bad_input(
            path, f"expected the tree and the features of {system.name}, found others", "Name another model"
        )
    return model


def search_with_final_model(inputs: LabellingInputs, utts: list[str], folder: Path) -> SearchResults:
    model, transforms = _final_model(inputs), SpeakerTransforms(folder, inputs.system.gmm.dim)
    model_of = functools.lru_cache(1)(lambda speaker: replace(model, transform=transforms.get(speaker)))
    return search_utterances(inputs, utts, lambda utt: model_of(inputs.data.speaker_of[utt]), SearchFor.OUTPUT)


def _check(inputs: Untranscribed, engine: str) -> None:
    plan = inputs.plan
    if plan.ctm and engine == "kaldi":
        raise KaldiAdaptError("--ctm takes its confidences from our own search. Leave out --engine kaldi.")
    if not inputs.decoder.keeps_lattices and engine != "kaldi" and (plan.lattices or plan.ctm):
        fault = (
            "is searched by kaldi-decoder, by search.backend or since it has an epsilon cycle, which keeps no lattice"
        )
        raise bad_input(inputs.graph_dir.folder, fault, "Use --engine kaldi, or the compiled backend")
    if plan.ctm:
        inputs.open_now("graph_dir.pronunciations", "frame_shift")
    if inputs.paths.final_model:
        _final_model(inputs)


def recognise(runner: Runner[Untranscribed], engine: str = "builtin", job_files: int = 1) -> Recognised:
    inputs, staging, notes = runner.inputs, runner.out.staging, Notes()
    _check(inputs, engine)
    text, units = read_references(inputs), batches(list(inputs.data.speaker_of))
    stage = run_stages(runner, notes, stands_alone=False) if inputs.plan.method else None
    adapted, files = adapted_folder(runner), JobFiles(staging, inputs.data.speaker_of, job_files)
    if engine == "kaldi":
        models_of(inputs, adapted).announce_missing()
        if models_of(inputs, adapted).adapts_words:
            log.warning("Stock Kaldi takes the adapted models, but not the adapted word frequencies")
        parts: Iterable[SearchResults] = runner.run("kaldi", kaldi_engine.recognise, units, adapted)
    else:
        parts = stage.searched if stage and stage.searched else last_pass(runner, adapted)
    outcomes = PassResults(parts, runner.out.work / "outcomes")
    if adapted is not None:
        write_stock_transforms(runner, outcomes, adapted, files)
    if inputs.paths.final_model:
        outcomes = PassResults(runner.run("final", search_with_final_model, units, staging), runner.out.work)
    notes.take([outcomes.notes])
    notes.account_for(inputs.data)
    if inputs.plan.lattices or engine == "kaldi":
        outcomes.write_lattices(files)
    if inputs.plan.ctm:
        _write_words(inputs, staging, outcomes)
    return Recognised(notes, write_hypotheses(inputs, staging, outcomes, text), stage.first_pass if stage else None)
