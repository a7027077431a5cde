"""One adaptation for a whole data dir. Jobs collect statistics, which add up."""

import functools
from dataclasses import dataclass

from kaldiadapt.adapted_dir.findings import CORPUS, Findings
from kaldiadapt.adapted_dir.state import Shared
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.per_speaker import found_by, fresh_learner, share, starting_learner
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.statistics import Statistics, added
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.speech import Speeches, joined
from kaldiadapt.runtime.steps import chunks

_UNIT_UTTERANCES = 200


@dataclass(frozen=True, eq=False)
class Round:
    method: str
    shared: Shared
    state: dict[str, Array]  # what the learner of the round before saved
    is_first: bool


@dataclass(frozen=True, eq=False)
class Collected:
    notes: Notes
    stats: Statistics | None
    frames: int


@functools.lru_cache(maxsize=1)
def _current(inputs: Inputs, this_round: Round) -> Learner:
    learner = fresh_learner(inputs, this_round.method, this_round.shared).fork()
    learner.restore(this_round.state)
    return learner


def collect_part(inputs: Speeches, utts: list[str], this_round: Round) -> Collected:
    learner, notes, frames, stats = _current(inputs, this_round), Notes(), 0, None
    model = learner.estimate().model
    for feats, states in joined(
        inputs.labelled(model, utts, notes, is_first=this_round.is_first), learner.group_frames
    ):
        stats = added(stats, learner.collect(model, feats, states))
        frames += len(feats)
    return Collected(notes, stats, frames)


def learn_corpus(runner: Runner[Speeches], method: str, notes: Notes) -> Findings:
    inputs, shared = runner.inputs, share(runner, method, notes)
    learner = start = starting_learner(inputs, method, shared, CORPUS)
    units = [part for utts in inputs.data.utterances_of.values() for part in chunks(utts, _UNIT_UTTERANCES)]
    for iteration in range(start.iterations):
        this_round = Round(method, shared, learner.saved(), is_first=iteration == 0)
        learner, last_notes = start.fork(), Notes()
        for part in runner.run(f"{method}{iteration + 1}", collect_part, units, this_round):
            if part.stats is not None:
                learner.add(part.stats, part.frames)
            last_notes.take([part.notes])
    if learner.kind == "system":
        copy_structure(inputs.exp, runner.out.staging)
        write_system(runner.out.staging, learner.estimate().system or inputs.system)
    return Findings(method, learner.kind, [found_by(learner, CORPUS, last_notes, keeps_state=True)], shared)
