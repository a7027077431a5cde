"""What `auto` decides for one speaker after a pass."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.adapted_dir.models import start_at, start_key
from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult
from kaldiadapt.adapted_dir.state import SharedState, group_arrays, speaker_arrays
from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.drivers.auto.progress import CohortPart, Decision, Progress
from kaldiadapt.drivers.profile_build import tree_over
from kaldiadapt.methods.auto.chains import Chain
from kaldiadapt.methods.auto.selection import estimated_again, select
from kaldiadapt.methods.auto.speaker import OtherSpeakers, SpeakerChains, cohort_without
from kaldiadapt.methods.auto.statistics import Cohort, Fold
from kaldiadapt.methods.fmllr.directions import FEWEST_SPEAKERS, MOST_SPEAKERS
from kaldiadapt.methods.profile.search import best_node, rescorer
from kaldiadapt.methods.profile.tree import ProfileTree, node_name
from kaldiadapt.methods.report import Report
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.transforms import identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.steps import Stored, evenly

_ENTRY_FRAMES, _LONGEST_STRIDE = 1000, 3
_FRAMES_FOR_OWN_MEANS = 6000  # with fewer, a speaker's held-out means place boundaries no better than the cohort's


def profile_tree_of(inputs: Inputs, shared: SharedState) -> ProfileTree | None:
    return None if shared.cepstral is None else tree_over(inputs, shared.cepstral, None)


@cached_on_first_argument(1)
def _known_transforms(inputs: Inputs) -> Array | None:
    table = inputs.training_transforms
    keys = evenly(table.keys, MOST_SPEAKERS)
    if len(keys) < FEWEST_SPEAKERS or not inputs.system.is_sat or not inputs.settings.auto.blend_frames:
        return None
    return np.array([table.get(key) for key in keys], np.float64)


@cached_on_first_argument(1)
def _group(
    inputs: Inputs, part: Stored[CohortPart], shared: SharedState
) -> tuple[OtherSpeakers | None, dict[str, Array]]:
    own = part.load()
    return cohort_without(shared.cohort, own.stats), own.entries


def speaker_chains(
    inputs: Inputs, key: str, shared: SharedState, part: Stored[CohortPart] | None, node: str | None
) -> SpeakerChains:
    """`part` is what the speaker's group has put into the shared cohort."""
    shared.lend_trees(inputs.system)
    tree = profile_tree_of(inputs, shared)
    return SpeakerChains(
        start_at(inputs, start_key(inputs, key)),
        inputs.settings,
        _group(inputs, part, shared)[0] if part else None,
        tree.node_model(node).gmm if tree and node else None,
        opened(inputs, inputs.paths.resume).enrolment(key) if inputs.paths.resume else None,
        _known_transforms(inputs),
    )


def _thinned(speech: Fold) -> Fold:
    """Some of its frames, which stand for all. That moves no boundaries, though recognition would lose a little."""
    stride, gaussians = int(np.clip(len(speech.feats) // _ENTRY_FRAMES, 1, _LONGEST_STRIDE)), speech.gaussians
    return replace(speech, gaussians=gaussians.scaled(stride * (gaussians.frames % stride == 0)))


def cohort_part(
    inputs: LabellingInputs, unit: tuple[list[Progress], Stored[CohortPart] | None], shared: SharedState
) -> CohortPart:
    """From a group of speakers, and their part in the previous pass's cohort.

    A global transform into that cohort's model removes what is peculiar to each speaker, as SAT does.
    """
    (speakers, earlier), part = unit, CohortPart(Cohort.empty(inputs.system.gmm), {})
    for speaker in speakers:
        chains, sample = speaker_chains(inputs, speaker.key, shared, earlier, None), Fold.joined(speaker.sample(inputs))
        frames = _thinned(sample) if inputs.has_transcripts and inputs.holds_out else sample
        (entry,) = chains.transforms(Chain(has_cohort=chains.has_cohort, transform="fmllr"), [frames], [None])
        assert entry.transform is not None
        part.entries[speaker.key] = entry.transform
        for speech in itertools.chain([sample], *(speaker.unsampled(inputs, utts) for utts in speaker.folds)):
            part.stats.enter(speech, entry.transform)
    return part


@dataclass(frozen=True, eq=False)
class Chooser:
    """A unit of work."""

    speaker: Progress
    part: Stored[CohortPart] | None
    among: tuple[Chain, ...] = ()  # if only some chains compete


def choose(inputs: LabellingInputs, unit: Chooser, shared: SharedState) -> Decision:
    speaker, tree = unit.speaker, profile_tree_of(inputs, shared)
    folds, earlier = speaker.sample(inputs), speaker.decision.load() if speaker.decision else None
    node = earlier.node if earlier else None
    if tree is not None and node is None and (not unit.among or any(one.source == "profile" for one in unit.among)):
        node = node_name(best_node(tree, rescorer([(fold.feats, fold.states) for fold in folds])).node)
    chains = speaker_chains(inputs, speaker.key, shared, unit.part, node)
    entry = _group(inputs, unit.part, shared)[1][speaker.key] if unit.part else identity(inputs.system.gmm.dim)
    pooled = True if inputs.has_transcripts or chains.enrolment is not None else None
    if inputs.has_transcripts and inputs.holds_out and chains.has_cohort and speaker.frames < _FRAMES_FOR_OWN_MEANS:
        pooled = chains.enrolment is not None
    if earlier and pooled is False:  # realignment moves a few frames, which does not change the choice
        chosen = estimated_again(chains, folds, entry, earlier.selection)
    else:
        chosen = select(chains, folds, entry, pooled, unit.among)
    stats = speaker.completed(inputs, chosen.stats, chosen.transforms)
    return Decision(speaker.key, speaker.folds, speaker.frames, node, replace(chosen, stats=stats), unit.part)


@cached_on_first_argument(1)
def chosen_models(
    inputs: Inputs, stored: Stored[Decision], shared: SharedState
) -> Callable[[int | None], AcousticModel]:
    decision = stored.load()
    chosen = decision.selection
    part, node = (
        decision.part if chosen.chain.has_cohort else None,
        decision.node if chosen.chain.source == "profile" else None,
    )
    chains = speaker_chains(inputs, decision.key, shared, part, node)
    return chains.fold_models(chosen.chain, chosen.transforms, chosen.stats if chosen.has_pooled else None)


def result_of(inputs: LabellingInputs, decision: Decision, keeper: str | None) -> SpeakerResult:
    """The speaker's model from all folds and, for decoding this same speech, one for each fold.

    `keeper` is the speaker whose state also holds their group's part of the cohort, where the group has several.
    """
    key, chosen, chain = decision.key, decision.selection, decision.selection.chain
    spec = ModelSpec(
        start=start_key(inputs, key) if chain.source == "start" else None,
        node=decision.node if chain.source == "profile" else None,
        basis=chain.name(),
        refined=chosen.has_pooled,
        group=keeper,
    )
    has_folds = inputs.holds_out and (chosen.has_pooled or not inputs.has_transcripts)
    fold_keys = [f"{key}#{fold + 1}" for fold in range(len(decision.folds))] if has_folds else []
    has_no_other_fold = len(fold_keys) == 1 and chosen.stats.enrolled is None
    changed = chain != Chain() or (chosen.has_pooled and not has_no_other_fold)
    choice = chosen.name if changed else "unchanged"
    state = speaker_arrays(chosen.stats, inputs.system.gmm.num_gauss)
    if decision.part is not None and keeper == key:
        state |= group_arrays(decision.part.load().stats)
    return SpeakerResult(
        key,
        Report(changed, chosen.gains[chosen.name], choice, decision.frames, held_out_gains=chosen.gains),
        {key: spec} | {name: replace(spec, fold=fold) for fold, name in enumerate(fold_keys)},
        utt2model={utt: name for name, utts in zip(fold_keys, decision.folds, strict=False) for utt in utts},
        transforms=chosen.transforms,
        state=state,
    )
