"""What `auto` decides for one speaker after a pass."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.results import ModelSpec, SpeakerResult
from kaldiadapt.adapted_dir.state import SharedState, speaker_arrays
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.profile_build import tree_over
from kaldiadapt.methods.auto.chains import UNADAPTED_BASIS
from kaldiadapt.methods.auto.selection import Selection
from kaldiadapt.methods.auto.speaker import SpeakerBases, cohort_without, fold_models
from kaldiadapt.methods.auto.statistics import Enrolment, SpeakerStats
from kaldiadapt.methods.fmllr.directions import FEWEST_SPEAKERS, MOST_SPEAKERS
from kaldiadapt.methods.profile.tree import ProfileTree
from kaldiadapt.methods.report import Report
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.steps import Stored, evenly


@dataclass(frozen=True, eq=False)
class Decision:
    key: str
    folds: list[list[str]]  # the utterances of each fold that had usable speech
    frames: int
    node: str | None  # the speaker's, in the profile tree
    selection: Selection


def profile_tree_of(inputs: Inputs, shared: SharedState) -> ProfileTree | None:
    return None if shared.cepstral is None else tree_over(inputs, shared.cepstral)


def enrolment_of(inputs: Inputs, key: str) -> Enrolment | None:
    return opened(inputs, inputs.paths.adapted).enrolment(key) if inputs.paths.adapted else None


@functools.lru_cache(maxsize=1)
def _known_transforms(inputs: Inputs) -> Array | None:
    table = inputs.training_transforms
    keys = evenly(table.keys, MOST_SPEAKERS)
    if len(keys) < FEWEST_SPEAKERS or not inputs.system.is_sat or not inputs.settings.auto.blend_frames:
        return None
    return np.array([table.get(key) for key in keys], np.float64)


def speaker_bases(
    inputs: Inputs, key: str, shared: SharedState, own: SpeakerStats | None, node: str | None
) -> SpeakerBases:
    """`own` is what the speaker has put into the shared cohort."""
    shared.lend_trees(inputs.system, shared.regtrees)
    tree, others = (
        profile_tree_of(inputs, shared),
        cohort_without(shared.cohort, own, inputs.system.gmm) if own else None,
    )
    profile = tree.model(tree.find(node)).gmm if tree and node else None
    return SpeakerBases(
        inputs.system, inputs.settings, others, profile, enrolment_of(inputs, key), _known_transforms(inputs)
    )


@functools.lru_cache(maxsize=1)
def chosen_models(
    inputs: Inputs, stored: Stored[Decision], shared: SharedState
) -> Callable[[int | None], AcousticModel]:
    choice = stored.load()
    chosen = choice.selection
    speaker = speaker_bases(inputs, choice.key, shared, chosen.stats, choice.node)
    own = chosen.stats if chosen.is_refined else None
    return fold_models(speaker, chosen.basis, chosen.transform, own, is_final=False)


def finding_of(choice: Decision, num_gauss: int, *, by_fold: bool) -> SpeakerResult:
    """The speaker's model from all folds and, for decoding this same speech, one for each fold."""
    key, chosen = choice.key, choice.selection
    spec = ModelSpec(
        basis=chosen.basis.name, refined=chosen.is_refined, node=choice.node if chosen.basis.is_warped else None
    )
    fold_keys = [f"{key}#{fold + 1}" for fold in range(len(choice.folds))] if by_fold else []
    has_no_other_fold = len(fold_keys) == 1 and chosen.stats.enrolled is None
    changed = chosen.basis != UNADAPTED_BASIS or (chosen.is_refined and not has_no_other_fold)
    return SpeakerResult(
        key,
        Report(
            changed,
            chosen.gains[chosen.name],
            chosen.name if changed else "unchanged",
            choice.frames,
            held_out_gains=chosen.gains,
        ),
        {key: spec} | {name: replace(spec, fold=fold) for fold, name in enumerate(fold_keys)},
        utt2model={utt: name for name, utts in zip(fold_keys, choice.folds, strict=False) for utt in utts},
        transform=chosen.transform,
        state=speaker_arrays(chosen.stats, num_gauss),
    )
