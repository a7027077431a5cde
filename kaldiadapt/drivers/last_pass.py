"""The last search of a command, with each utterance's own model."""

from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.adapted_dir.models import models_of
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.speech import Speeches
from kaldiadapt.runtime.steps import chunks
from kaldiadapt.search.viterbi import BestPath

_UNIT_UTTERANCES = 40


@dataclass(frozen=True, eq=False)
class Searched:
    notes: Notes
    paths: dict[str, BestPath]


def adapted_folder(runner: Runner) -> Path | None:
    """The one that this command has made, or the one that it was given."""
    return runner.out.staging if runner.inputs.plan.method else runner.inputs.paths.adapted


def final_units(inputs: Inputs, adapted: Path | None) -> list[list[str]]:
    """In sorted order, which Kaldi's scripts expect of archives."""
    models_of(inputs, adapted).announce_missing()
    return chunks(list(inputs.data.speaker_of), _UNIT_UTTERANCES)


def search_utterances(inputs: Speeches, utts: list[str], adapted: Path | None) -> Searched:
    models, notes = models_of(inputs, adapted), Notes()
    found = (inputs.labelled(models[utt], [utt], notes, is_first=False, confidence=False) for utt in utts)
    return Searched(notes, {speech.utt: speech.path for one in found for speech in one if speech.path is not None})
