"""The stages that learn from labelled speech: one loop for batch use, and one for online use."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

from kaldiadapt.adapted_dir.models import models_of, start_at, start_key
from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.results import CORPUS, ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import SharedState, packed
from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.drivers.groups import Group, groups_of
from kaldiadapt.drivers.speaker_prior import training_prior
from kaldiadapt.io.bundles import damaged_if_odd
from kaldiadapt.io.expdir import write_system
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.statistics import Statistics, added
from kaldiadapt.methods.table import METHODS
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs, SearchFor, SearchResults, joined
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Mapped, chunks

_PART_UTTERANCES, _CORPUS_PART_UTTERANCES = 75, 200
_LONG_SHARE = 0.2  # of all utterances; a speaker with more would keep one job busy after the others


@dataclass(frozen=True, eq=False)
class Accumulated:
    key: str
    notes: Notes
    stats: Statistics | None = None
    frames: int = 0


Accumulate = Callable[[dict[str, Learner], int], Iterable[Accumulated]]  # from the current learners and the round


@cached_on_first_argument(1)
def _fresh_learner(inputs: Inputs, shared: SharedState, start: str | None) -> Learner:
    """A model for the corpus is a whole exp dir, unless its start has transforms."""
    begin = start_at(inputs, start)
    kind = METHODS[str(inputs.plan.method)].learner_class(inputs.plan.per == "corpus" and not begin.model.transforms)
    with damaged_if_odd(inputs.paths.resume) if inputs.paths.resume else contextlib.nullcontext():
        return shared.new_learner(kind, begin, inputs.settings)


def _starting_learner(inputs: Inputs, shared: SharedState, key: str) -> Learner:
    fresh = _fresh_learner(inputs, shared, start_key(inputs, key))
    earlier = opened(inputs, inputs.paths.resume) if inputs.paths.resume else None
    return earlier.restored(fresh, key) if earlier is not None and key in earlier.reports else fresh.fork()


def _accumulate(inputs: LabellingInputs, learner: Learner, group: Group, is_first: bool) -> Iterator[Accumulated]:
    """Label the speech with the learner's model. Until it has one, each utterance's own start labels it."""
    model, notes = learner.estimate().model, Notes()
    starts = models_of(inputs, inputs.paths.adapted) if inputs.paths.adapted and not learner.frames else None
    speech = (
        one
        for utt in group.utts
        for one in inputs.label(starts[utt] if starts else model, [utt], notes, is_first=is_first)
    )
    for feats, states in joined(speech, learner.group_frames):
        yield Accumulated(group.key, Notes(), learner.collect(model, feats, states), len(feats))
    yield Accumulated(group.key, notes)


def _iterate(starts: dict[str, Learner], accumulate: Accumulate) -> dict[str, tuple[Learner, Notes]]:
    """The batch loop: label and accumulate, update, and test whether the learner's discrete choices repeat."""
    results = {key: (learner, Notes()) for key, learner in starts.items()}
    structures = dict.fromkeys(starts, object())  # of those that have not converged
    for number in range(max(learner.iterations for learner in starts.values())):
        current = {key: results[key][0] for key in structures}
        results |= {key: (starts[key].fork(), Notes()) for key in current}
        for part in accumulate(current, number):
            learner, notes = results[part.key]
            notes.take([part.notes])
            if part.stats is not None:
                learner.add(part.stats, part.frames)
        for key in current:
            estimate, before = results[key][0].estimate(), structures.pop(key)
            if estimate.report.changed and (estimate.structure is None or estimate.structure != before):
                structures[key] = estimate.structure
        if not structures:
            break
    return results


def _result(inputs: Inputs, key: str, learner: Learner, notes: Notes) -> SpeakerResult:
    estimate, keeps_state = learner.estimate(), inputs.plan.online or inputs.plan.per == "corpus" or inputs.paths.resume
    return SpeakerResult(
        key,
        replace(estimate.report, frames=learner.frames),
        {key: ModelSpec(unchanged=not estimate.report.changed, start=start_key(inputs, key))},
        notes,
        transforms=estimate.model.transforms,
        state=packed(learner.saved()) if keeps_state or learner.kind == "models" else {},
    )


def learn_speaker(inputs: LabellingInputs, group: Group, shared: SharedState) -> SpeakerResult:
    def in_this_job(learners: dict[str, Learner], number: int) -> Iterator[Accumulated]:
        return _accumulate(inputs, learners[group.key], group, number == 0)

    starts = {group.key: _starting_learner(inputs, shared, group.key)}
    return _result(inputs, group.key, *_iterate(starts, in_this_job)[group.key])


@dataclass(frozen=True, eq=False)
class Round:
    shared: SharedState
    states: dict[str, dict[str, Array]]  # what each learner of the round before saved
    is_first: bool


@cached_on_first_argument(1)
def _current_learner(inputs: Inputs, this_round: Round, key: str) -> Learner:
    learner = _fresh_learner(inputs, this_round.shared, start_key(inputs, key)).fork()
    learner.restore(this_round.states[key])
    return learner


def accumulate_part(inputs: LabellingInputs, part: Group, this_round: Round) -> Accumulated:
    total, frames = None, 0
    for one in _accumulate(inputs, _current_learner(inputs, this_round, part.key), part, this_round.is_first):
        total, frames = total if one.stats is None else added(total, one.stats), frames + one.frames
    return Accumulated(part.key, one.notes, total, frames)


def _learn_in_parts(
    runner: Runner[LabellingInputs], parts: list[Group], shared: SharedState
) -> dict[str, tuple[Learner, Notes]]:
    """Each round is spread over the jobs. All the learners are in memory at once, so they should be few."""

    def in_jobs(learners: dict[str, Learner], number: int) -> Iterable[Accumulated]:
        this_round = Round(shared, {key: learner.saved() for key, learner in learners.items()}, number == 0)
        units = [part for part in parts if part.key in learners]
        return runner.run(f"{runner.inputs.plan.method}{number + 1}", accumulate_part, units, this_round)

    starts = {key: _starting_learner(runner.inputs, shared, key) for key in dict.fromkeys(part.key for part in parts)}
    return _iterate(starts, in_jobs) if starts else {}


def follow_speaker(inputs: LabellingInputs, group: Group, shared: SharedState) -> tuple[SpeakerResult, SearchResults]:
    """Online: each utterance is searched with what came before it."""
    learner, found = _starting_learner(inputs, shared, group.key), SearchResults(Notes(), {})

    def label(utt: str, feats: Array, model: AcousticModel) -> Posteriors:
        if inputs.paths.ali:
            return inputs.stored_labels(utt, feats).states
        speech = inputs.search_utterance(model, utt, feats, found.notes, SearchFor.ALL)
        found.outcomes.update({utt: speech.outcome} if speech.outcome else {})
        return speech.states

    for utt in group.utts:
        with found.notes.trying(utt):
            feats = inputs.data.features(utt, inputs.system)
            learner.observe(feats, functools.partial(label, utt, feats), has_transcript=inputs.has_transcripts)
    return _result(inputs, group.key, learner, found.notes), found


def _shared_state(runner: Runner, method: str, notes: Notes) -> SharedState:
    inputs = runner.inputs
    if inputs.paths.resume:
        return opened(inputs, inputs.paths.resume).shared
    shared = SharedState.with_trees(inputs.system, METHODS[method].learner_class().tree_sizes(inputs.settings))
    return replace(shared, prior=training_prior(runner, notes)) if inputs.paths.train else shared


def learn(runner: Runner[LabellingInputs], notes: Notes) -> StageResult:
    inputs, method = runner.inputs, str(runner.inputs.plan.method)
    shared, groups = _shared_state(runner, method, notes), groups_of(inputs)
    if inputs.plan.per == "corpus":
        speakers = inputs.data.utterances_of.values()
        parts = [Group(CORPUS, part) for utts in speakers for part in chunks(utts, _CORPUS_PART_UTTERANCES)]
        learner, own_notes = _learn_in_parts(runner, parts, shared)[CORPUS]
        if learner.kind == "system":
            inputs.copy_structure(runner.out.staging)
            write_system(runner.out.staging, learner.estimate().system or learner.system)
        return StageResult(method, learner.kind, [_result(inputs, CORPUS, learner, own_notes)], shared)
    if inputs.paths.resume:
        absent = set(opened(inputs, inputs.paths.resume).reports) - {group.key for group in groups}
        groups = sorted([*groups, *(Group(key, []) for key in absent)], key=lambda group: group.key)
    fresh = _fresh_learner(inputs, shared, None)
    if inputs.plan.online:
        step = runner.run(method, follow_speaker, groups, shared)
        return StageResult(method, fresh.kind, Mapped(step, itemgetter(0)), shared, Mapped(step, itemgetter(1)))
    least = math.inf if fresh.forgets else max(2 * _PART_UTTERANCES, _LONG_SHARE * len(inputs.data.speaker_of))
    parts = [Group(g.key, part) for g in groups if len(g.utts) > least for part in chunks(g.utts, _PART_UTTERANCES)]
    long = {key: _result(inputs, key, *found) for key, found in _learn_in_parts(runner, parts, shared).items()}
    others = [group for group in groups if group.key not in long]
    files = dict(zip((one.key for one in others), runner.run(method, learn_speaker, others, shared).files, strict=True))
    return StageResult(
        method, fresh.kind, Mapped(groups, lambda one: long.get(one.key) or files[one.key].load()), shared
    )
