"""The last search of a command, with each utterance's own model."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.models import Models, models_of, search_with
from kaldiadapt.io.alignments import encode_alignment
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.io.typed import write_typed
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs, SearchFor, SearchOptions, SearchResult, SearchResults
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Step, Stored, chunks
from kaldiadapt.settings import SearchSettings

_UNIT_UTTERANCES = 10
_FEWEST_UNITS, _MOST_UNITS = 40, 200
_MORE_ACTIVE = 1.25  # or the limit on states would undo the wider beam
# The share of the beam's margin at two acoustic scales. Under a small one, even a narrower beam holds enough paths.
_SCALES, _MARGINS = (0.03, 0.06), (-2 / 3, 1)
_PRUNING_FACTOR = 0.75  # adapted models overstate their acoustic evidence, also against the right words


def batches(utts: list[str]) -> list[list[str]]:
    """Small enough to keep jobs evenly busy, in an order that does not depend on their number."""
    usual = min(_UNIT_UTTERANCES, len(utts) // _FEWEST_UNITS + 1)
    return chunks(utts, max(usual, min(len(utts) // _MOST_UNITS, 200)))


def _options(inputs: LabellingInputs, models: Models, utt: str) -> SearchOptions:
    search, costs, auto = search_with(inputs, models.source), models.word_costs(utt), inputs.settings.auto
    if inputs.plan.is_drop_in:  # which keeps the script's beam, and is scored from its lattices
        return SearchOptions(search, None, costs, pruning_factor=_PRUNING_FACTOR)
    if costs is None:
        return SearchOptions(search, None, costs)
    given, margin = inputs.settings.search, auto.word_beam_margin * float(np.interp(search.acwt, _SCALES, _MARGINS))
    if margin > 0 or given.beam == SearchSettings.beam:
        search = replace(search, beam=max(search.beam + margin, 1))
    if margin > 0 and given.max_active is None and search.max_active:
        search = replace(search, max_active=round(_MORE_ACTIVE * search.max_active))
    return SearchOptions(search, None, costs, auto.minimum_risk)


def search_utterances(
    inputs: LabellingInputs,
    utts: list[str],
    model_of: Callable[[str], AcousticModel],
    needs: SearchFor,
    models: Models | None = None,
) -> SearchResults:
    """`models`, if given, supplies word costs and the acoustic scale."""
    notes, outcomes = Notes(), dict[str, SearchResult]()
    for utt in utts:
        options = _options(inputs, models, utt) if models else None
        speeches = inputs.label(model_of(utt), [utt], notes, is_first=False, needs=needs, options=options)
        outcomes |= {speech.utt: speech.outcome for speech in speeches if speech.outcome}
    return SearchResults(notes, outcomes)


def search_adapted(inputs: LabellingInputs, utts: list[str], adapted: Path | None) -> SearchResults:
    models = models_of(inputs, adapted)
    return search_utterances(inputs, utts, models.__getitem__, SearchFor.OUTPUT, models)


def adapted_folder(runner: Runner) -> Path | None:
    """The one that this command has made, or the one that it was given."""
    return runner.out.staging if runner.inputs.plan.method else runner.inputs.paths.adapted


def last_pass(runner: Runner[LabellingInputs], adapted: Path | None) -> Step[SearchResults]:
    models = models_of(runner.inputs, adapted)
    models.announce_missing()
    models.word_costs(next(iter(runner.inputs.data.speaker_of)))  # so that the jobs share the graph's frequencies
    return runner.run("search", search_adapted, batches(list(runner.inputs.data.speaker_of)), adapted)


class PassResults:
    """Those of a pass, in sorted order as Kaldi's scripts expect of archives, with few parts in memory at a time."""

    def __init__(self, parts: Iterable[SearchResults], folder: Path) -> None:
        self.notes, self._files = Notes(), parts.files if isinstance(parts, Step) else []
        self.file_of: dict[str, Stored[SearchResults]] = {}
        self._load = functools.lru_cache(4)(Stored.load)
        for index, part in enumerate(parts):
            if index == len(self._files):
                folder.mkdir(exist_ok=True)
                self._files.append(Stored(folder / f"{index}.bin"))
                write_typed(self._files[index].path, part)
            self.notes.take([part.notes])
            self.file_of |= dict.fromkeys(part.outcomes, self._files[index])

    def __getitem__(self, utt: str) -> SearchResult:
        return self._load(self.file_of[utt]).outcomes[utt]

    def __iter__(self) -> Iterator[tuple[str, SearchResult]]:
        return ((utt, self[utt]) for utt in sorted(self.file_of))

    def write_lattices(self, files: JobFiles) -> None:
        files.write("lat.{}.gz", ((utt, one.lattice.tobytes()) for utt, one in self if one.lattice is not None))

    def write_alignments(self, files: JobFiles) -> None:
        files.write("ali.{}.gz", ((utt, encode_alignment(one.path.alignment)) for utt, one in self))
