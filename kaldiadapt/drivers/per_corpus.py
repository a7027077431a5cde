"""One adaptation for a whole data dir."""

from kaldiadapt.adapted_dir.results import CORPUS, StageResult
from kaldiadapt.drivers.learning import learn_in_parts
from kaldiadapt.drivers.per_speaker import found_by, share
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import chunks

_UNIT_UTTERANCES = 200


def learn_corpus(runner: Runner[LabellingInputs], method: str, notes: Notes) -> StageResult:
    inputs, shared = runner.inputs, share(runner, method, notes)
    parts = [part for utts in inputs.data.utterances_of.values() for part in chunks(utts, _UNIT_UTTERANCES)]
    learner, last_notes = learn_in_parts(runner, method, shared, {CORPUS: parts})[CORPUS]
    if learner.kind == "system":
        copy_structure(inputs.exp, runner.out.staging)
        write_system(runner.out.staging, learner.estimate().system or inputs.system)
    return StageResult(method, learner.kind, [found_by(learner, CORPUS, last_notes, keeps_state=True)], shared)
