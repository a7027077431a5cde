"""Starting a learner, and spreading its rounds over jobs. They collect statistics, which add up."""

import contextlib
import functools
from dataclasses import dataclass

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.arrays import Array
from kaldiadapt.io.bundles import damaged_if_odd
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.statistics import Statistics, added
from kaldiadapt.methods.table import METHODS
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs, joined
from kaldiadapt.runtime.notes import Notes


@dataclass(frozen=True, eq=False)
class Round:
    method: str
    shared: SharedState
    states: dict[str, dict[str, Array]]  # what each learner of the round before saved
    is_first: bool


@dataclass(frozen=True, eq=False)
class Collected:
    notes: Notes
    stats: Statistics | None
    frames: int


@functools.lru_cache(maxsize=1)
def fresh_learner(inputs: Inputs, method: str, shared: SharedState) -> Learner:
    kind = METHODS[method].learner_class(for_corpus=inputs.plan.per == "corpus")
    with damaged_if_odd(inputs.paths.earlier) if inputs.paths.earlier else contextlib.nullcontext():
        return shared.new_learner(kind, inputs.system, inputs.settings)


def starting_learner(inputs: Inputs, method: str, shared: SharedState, key: str) -> Learner:
    fresh = fresh_learner(inputs, method, shared)
    earlier = opened(inputs, inputs.paths.earlier) if inputs.paths.earlier else None
    return earlier.restored(fresh, key) if earlier is not None and key in earlier.specs else fresh.fork()


def has_converged(estimate: Estimate, structure_before: object) -> bool:
    return not estimate.report.changed or (estimate.structure is not None and estimate.structure == structure_before)


@functools.lru_cache(maxsize=1)
def _current(inputs: Inputs, this_round: Round, key: str) -> Learner:
    learner = fresh_learner(inputs, this_round.method, this_round.shared).fork()
    learner.restore(this_round.states[key])
    return learner


def collect_part(inputs: LabellingInputs, unit: tuple[str, list[str]], this_round: Round) -> Collected:
    learner, notes, frames, stats = _current(inputs, this_round, unit[0]), Notes(), 0, None
    model = learner.estimate().model
    speech = inputs.label(model, unit[1], notes, is_first=this_round.is_first)
    for feats, states in joined(speech, learner.group_frames):
        stats = added(stats, learner.collect(model, feats, states))
        frames += len(feats)
    return Collected(notes, stats, frames)


def learn_in_parts(
    runner: Runner[LabellingInputs], method: str, shared: SharedState, parts: dict[str, list[list[str]]]
) -> dict[str, tuple[Learner, Notes]]:
    """One learner for each key of `parts`. All are in memory at once, so they should be few."""
    starts = {key: starting_learner(runner.inputs, method, shared, key) for key in parts}
    found, active = {key: (start, Notes()) for key, start in starts.items()}, dict.fromkeys(parts, object())
    rounds = fresh_learner(runner.inputs, method, shared).iterations
    for number in range(1, rounds + 1):
        this_round = Round(method, shared, {key: found[key][0].saved() for key in active}, is_first=number == 1)
        units = [(key, utts) for key in active for utts in parts[key]]
        found |= {key: (starts[key].fork(), Notes()) for key in active}
        for (key, _), part in zip(units, runner.run(f"{method}{number}", collect_part, units, this_round), strict=True):
            learner, notes = found[key]
            notes.take([part.notes])
            if part.stats is not None:
                learner.add(part.stats, part.frames)
        if number < rounds and runner.inputs.plan.per != "corpus":
            estimates = {key: found[key][0].estimate() for key in active}
            active = {key: one.structure for key, one in estimates.items() if not has_converged(one, active[key])}
    return found
