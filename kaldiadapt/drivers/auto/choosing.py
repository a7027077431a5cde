"""What `auto` decides for one speaker after a pass."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldiadapt.adapted_dir.models import start_at, start_key
from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult
from kaldiadapt.adapted_dir.state import SharedState, speaker_arrays
from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.drivers.auto.progress import Decision, Progress
from kaldiadapt.drivers.profile_build import tree_over
from kaldiadapt.methods.auto.chains import Chain
from kaldiadapt.methods.auto.selection import estimated_again, select
from kaldiadapt.methods.auto.speaker import SpeakerChains, cohort_without
from kaldiadapt.methods.auto.statistics import Fold, SpeakerStats
from kaldiadapt.methods.fmllr.directions import FEWEST_SPEAKERS, MOST_SPEAKERS
from kaldiadapt.methods.profile.search import best_node, rescorer
from kaldiadapt.methods.profile.tree import ProfileTree, node_name
from kaldiadapt.methods.report import Report
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.transforms import FeatureTransforms, identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.steps import Stored, evenly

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


def speaker_chains(
    inputs: Inputs, key: str, shared: SharedState, own: SpeakerStats | None, node: str | None
) -> SpeakerChains:
    """`own` is what the speaker has put into the shared cohort."""
    shared.lend_trees(inputs.system)
    tree = profile_tree_of(inputs, shared)
    return SpeakerChains(
        start_at(inputs, start_key(inputs, key)),
        inputs.settings,
        cohort_without(shared.cohort, own, inputs.system.gmm) if own else None,
        tree.node_model(node).gmm if tree and node else None,
        opened(inputs, inputs.paths.resume).enrolment(key) if inputs.paths.resume else None,
        _known_transforms(inputs),
    )


def normalised_stats(inputs: Inputs, speaker: Progress, shared: SharedState) -> SpeakerStats:
    """What this speaker adds to the cohort.

    A global transform into the previous pass's cohort model removes what is peculiar to the speaker, as SAT does.
    """
    earlier = speaker.decision.load().selection.stats if speaker.decision else None
    chains, folds = speaker_chains(inputs, speaker.key, shared, earlier, None), speaker.sample(inputs)
    (entry,) = chains.transforms(Chain(has_cohort=chains.has_cohort, transform="fmllr"), [Fold.joined(folds)], [None])
    assert entry.transform is not None
    return speaker.completed(
        inputs, chains.statistics(folds, entry.transform, FeatureTransforms()), FeatureTransforms()
    )


def choose(
    inputs: LabellingInputs, unit: tuple[Progress, Stored[SpeakerStats] | None], shared: SharedState
) -> Decision:
    speaker, own = unit[0], unit[1].load() if unit[1] else None
    folds, tree, node = speaker.sample(inputs), profile_tree_of(inputs, shared), None
    if earlier := speaker.decision and speaker.decision.load():
        node = earlier.node
    elif tree is not None:
        node = node_name(best_node(tree, rescorer([(fold.feats, fold.states) for fold in folds])).node)
    chains = speaker_chains(inputs, speaker.key, shared, own, node)
    entry = own.entry if own else identity(inputs.system.gmm.dim)
    pooled = True if inputs.has_transcripts or chains.enrolment is not None else None
    if inputs.has_transcripts and inputs.holds_out and chains.has_cohort and speaker.frames < _FRAMES_FOR_OWN_MEANS:
        pooled = chains.enrolment is not None
    if earlier and pooled is False:  # realignment moves a few frames, which does not change the choice
        chosen = estimated_again(chains, folds, entry, earlier.selection)
    else:
        chosen = select(chains, folds, entry, pooled)
    stats = speaker.completed(inputs, chosen.stats, chosen.transforms)
    return Decision(speaker.key, speaker.folds, speaker.frames, node, replace(chosen, stats=stats))


@cached_on_first_argument(1)
def chosen_models(
    inputs: Inputs, stored: Stored[Decision], shared: SharedState
) -> Callable[[int | None], AcousticModel]:
    decision = stored.load()
    chosen = decision.selection
    chains = speaker_chains(
        inputs, decision.key, shared, chosen.stats if chosen.chain.has_cohort else None, decision.node
    )
    return chains.fold_models(chosen.chain, chosen.transforms, chosen.stats if chosen.has_pooled else None)


def result_of(inputs: LabellingInputs, decision: Decision) -> SpeakerResult:
    """The speaker's model from all folds and, for decoding this same speech, one for each fold."""
    key, chosen, chain = decision.key, decision.selection, decision.selection.chain
    spec = ModelSpec(
        start=start_key(inputs, key) if chain.source == "start" else None,
        node=decision.node if chain.source == "profile" else None,
        basis=chain.name(),
        refined=chosen.has_pooled,
    )
    has_folds = inputs.holds_out and (chosen.has_pooled or not inputs.has_transcripts)
    fold_keys = [f"{key}#{fold + 1}" for fold in range(len(decision.folds))] if has_folds else []
    has_no_other_fold = len(fold_keys) == 1 and chosen.stats.enrolled is None
    changed = chain != Chain() or (chosen.has_pooled and not has_no_other_fold)
    choice = chosen.name if changed else "unchanged"
    return SpeakerResult(
        key,
        Report(changed, chosen.gains[chosen.name], choice, decision.frames, held_out_gains=chosen.gains),
        {key: spec} | {name: replace(spec, fold=fold) for fold, name in enumerate(fold_keys)},
        utt2model={utt: name for name, utts in zip(fold_keys, decision.folds, strict=False) for utt in utts},
        transforms=chosen.transforms,
        state=speaker_arrays(chosen.stats, inputs.system.gmm.num_gauss),
    )
