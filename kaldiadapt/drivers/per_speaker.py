"""The methods that learn from one speaker's aligned speech, in batch or online."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import SharedState, packed
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.groups import Group, groups_of
from kaldiadapt.drivers.learning import fresh_learner, has_converged, learn_in_parts, starting_learner
from kaldiadapt.errors import log
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.priors import MAX_SPEAKERS, SpeakerPrior, estimate_prior
from kaldiadapt.methods.statistics import first_order
from kaldiadapt.methods.table import METHODS
from kaldiadapt.model.transforms import apply_transform
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs, SearchFor, SearchResults, joined
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Mapped, chunks, evenly

_PART_UTTERANCES, _LONG_SHARE = 75, 0.2


@dataclass(frozen=True, eq=False)
class TrainingSums:
    notes: Notes
    sums: Array  # [gauss, dim + 1], behind the speaker's transform


def training_sums(inputs: Inputs, utts: list[str]) -> TrainingSums:
    system, notes = inputs.system, Notes()
    sums = np.zeros((system.gmm.num_gauss, system.gmm.dim + 1), np.float32)
    for utt in utts:
        with notes.trying(utt):
            feats = inputs.train.features(utt, system)
            transform = inputs.training_transforms.get(utt, inputs.train.speaker_of[utt])
            gaussians, _ = system.with_transform(transform).gaussian_posteriors(
                feats, inputs.training_states(utt, len(feats))
            )
            sums += first_order(apply_transform(transform, feats), gaussians, system.gmm.num_gauss)
    return TrainingSums(notes, sums)


def _training_prior(runner: Runner, notes: Notes) -> SpeakerPrior:
    inputs = runner.inputs
    inputs.training_labels.require_some_of(inputs.train)
    speakers = list(inputs.train.utterances_of.values())
    if len(speakers) > MAX_SPEAKERS:
        log.info("The prior comes from %d of the %d training speakers", MAX_SPEAKERS, len(speakers))
    step = runner.run("prior", training_sums, evenly(speakers, MAX_SPEAKERS))
    notes.take(part.notes for part in step)
    sums = (part.sums for part in step if part.sums.any())
    return estimate_prior(inputs.system.gmm, sums, inputs.settings.pooled.neighbours)


def share(runner: Runner, method: str, notes: Notes) -> SharedState:
    inputs = runner.inputs
    if inputs.paths.earlier:
        return opened(inputs, inputs.paths.earlier).shared
    shared = SharedState.with_trees(inputs.system, METHODS[method].learner_class().tree_sizes(inputs.settings))
    return replace(shared, prior=_training_prior(runner, notes)) if inputs.paths.train else shared


def _in_batch(inputs: LabellingInputs, start: Learner, utts: list[str], notes: Notes) -> Learner:
    model, structure = start.working, None
    for iteration in range(start.iterations):
        learner = start.fork()
        for feats, states in joined(inputs.label(model, utts, notes, is_first=iteration == 0), learner.group_frames):
            learner.add(learner.collect(model, feats, states), len(feats))
        estimate = learner.estimate()
        if has_converged(estimate, structure):
            break
        model, structure = estimate.model, estimate.structure
    return learner


def found_by(learner: Learner, key: str, notes: Notes, *, keeps_state: bool) -> SpeakerResult:
    estimate = learner.estimate()
    return SpeakerResult(
        key,
        replace(estimate.report, frames=learner.frames),
        {key: ModelSpec(unchanged=not estimate.report.changed)},
        notes,
        transform=estimate.model.transform,
        class_transforms=estimate.model.class_transforms,
        state=packed(learner.saved()) if keeps_state else {},
    )


def learn_speaker(inputs: LabellingInputs, group: Group, method: str, shared: SharedState) -> SpeakerResult:
    notes = Notes()
    learner = _in_batch(inputs, starting_learner(inputs, method, shared, group.key), group.utts, notes)
    return found_by(learner, group.key, notes, keeps_state=learner.kind == "models")


def follow_speaker(
    inputs: LabellingInputs, group: Group, method: str, shared: SharedState
) -> tuple[SpeakerResult, SearchResults]:
    learner, notes, outcomes = starting_learner(inputs, method, shared, group.key), Notes(), {}
    for utt in group.utts:
        # Decoding is worth the newest estimate. Alignment does as well with the last settled one.
        model = learner.working if inputs.has_transcripts else learner.estimate().model
        for speech in inputs.label(model, [utt], notes, is_first=True, needs=SearchFor.ALL):
            learner.observe(speech.feats, speech.states, model)
            if speech.outcome is not None:
                outcomes[utt] = speech.outcome
    return found_by(learner, group.key, notes, keeps_state=True), SearchResults(notes, outcomes)


def _long_speakers(inputs: Inputs, groups: list[Group]) -> dict[str, list[list[str]]]:
    """Those who would keep one job busy after the others, in parts."""
    least = max(2 * _PART_UTTERANCES, _LONG_SHARE * len(inputs.data.speaker_of))
    return {group.key: chunks(group.utts, _PART_UTTERANCES) for group in groups if len(group.utts) > least}


def learn_speakers(runner: Runner[LabellingInputs], method: str, notes: Notes) -> StageResult:
    inputs, shared = runner.inputs, share(runner, method, notes)
    groups = groups_of(inputs)
    if inputs.paths.earlier:
        absent = set(opened(inputs, inputs.paths.earlier).specs) - {group.key for group in groups}
        groups = sorted([*groups, *(Group(key, []) for key in absent)], key=lambda group: group.key)
    fresh = fresh_learner(inputs, method, shared)
    kind = fresh.kind
    if inputs.plan.online:
        step = runner.run(method, follow_speaker, groups, method, shared)
        return StageResult(method, kind, Mapped(step, lambda pair: pair[0]), shared, Mapped(step, lambda pair: pair[1]))
    parts = {} if fresh.forgets else _long_speakers(inputs, groups)
    spread = {
        key: found_by(learner, key, own, keeps_state=kind == "models")
        for key, (learner, own) in (learn_in_parts(runner, method, shared, parts) if parts else {}).items()
    }
    others = [group for group in groups if group.key not in parts]
    files = dict(
        zip((one.key for one in others), runner.run(method, learn_speaker, others, method, shared).files, strict=True)
    )
    return StageResult(method, kind, Mapped(groups, lambda one: spread.get(one.key) or files[one.key].load()), shared)
