"""The searches of `auto`. A unit is some of one speaker's utterances, so a long speaker spreads over all jobs."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.adapted_dir.models import models_of
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.drivers.auto.choosing import chosen_models, profile_tree_of
from kaldiadapt.drivers.auto.progress import Decision, PassLabels, UtteranceLabels
from kaldiadapt.drivers.groups import Group
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.labelling import LabellingInputs, SearchFor, SearchOptions
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Stored
from kaldiadapt.settings import SearchSettings

_PROBE_FRAMES = 200
_LABEL_BEAM = 6.0  # paths further behind change no posterior
_KEPT_BEAM = 7.0  # of the lattices within which later passes search


@dataclass(frozen=True, eq=False)
class Task:
    key: str
    folds: dict[str, int]  # of each utterance
    decision: Stored[Decision] | None = None  # none in the first pass
    earlier: tuple[Stored[PassLabels], ...] = ()  # if the search may stay within what these kept
    start: int | None = None  # which of `_starts` makes the first pass; a unit with all of a speaker finds it itself


def _starts(inputs: LabellingInputs, utt: str, shared: SharedState) -> list[AcousticModel]:
    """The model in --adapted, the system's own, and the profile tree's root, as far as they exist."""
    earlier = models_of(inputs, inputs.paths.earlier) if inputs.paths.earlier else None
    if earlier and earlier.key(utt):
        # An enrolment may be of another microphone, and is then set aside. Any other start was asked for as such.
        if not inputs.paths.resume:
            return [earlier[utt]]
        models = [earlier[utt], inputs.system.unadapted]
    else:
        models = [inputs.system.unadapted]
    tree = profile_tree_of(inputs, shared)
    return models if tree is None else [*models, tree.model(tree.root)]


def best_start(inputs: LabellingInputs, group: Group, shared: SharedState) -> int:
    """That which best explains the speaker's first seconds."""
    models = _starts(inputs, group.utts[0], shared)
    if len(models) == 1 or inputs.paths.ali:
        return 0
    scores, frames = np.zeros(len(models)), 0
    for utt in group.utts:
        with Notes().trying(utt):  # the pass itself reports it
            feats = inputs.data.features(utt, inputs.system)
            feats = feats if inputs.has_transcripts else feats[: 2 * _PROBE_FRAMES]
            own = [inputs.path_score(model, utt, feats, SearchOptions(_narrow(inputs))) for model in models]
            if np.isfinite(own).any():
                scores, frames = scores + own, frames + len(feats)
        if frames >= _PROBE_FRAMES:
            break
    return int(scores.argmax())


def _narrow(inputs: LabellingInputs) -> SearchSettings:
    """Labels need less width than the result does."""
    search, auto = inputs.search, inputs.settings.auto
    most = min(search.max_active or auto.first_max_active, auto.first_max_active)
    lattice_beam = min(search.lattice_beam, _LABEL_BEAM)
    return replace(search, beam=min(search.beam, auto.first_beam), max_active=most, lattice_beam=lattice_beam)


def label_part(inputs: LabellingInputs, task: Task, shared: SharedState) -> PassLabels:
    is_first, search = task.decision is None, _narrow(inputs)
    kept = {utt: one.arcs for file in task.earlier for utt, one in file.load().labels.items()}
    if not is_first and not kept:
        search = replace(search, lattice_beam=_KEPT_BEAM)
    needs = SearchFor.ALL if is_first and inputs.plan.keeps_first_pass else SearchFor.CONFIDENCE
    found = PassLabels(Notes(), {}, {})
    start = task.start or 0
    if is_first and task.start is None:
        start = best_start(inputs, Group(task.key, list(task.folds)), shared)
    for utt, fold in task.folds.items():
        if task.decision is None:
            starts = _starts(inputs, utt, shared)
            model = starts[min(start, len(starts) - 1)]
        else:
            model = chosen_models(inputs, task.decision, shared)(fold)
        options = SearchOptions(search, kept.get(utt))
        for speech in inputs.label(model, [utt], found.notes, is_first=is_first, needs=needs, options=options):
            gaussians, _ = model.gaussian_posteriors(speech.feats, speech.states, 0.01)
            arcs = kept.get(utt, speech.arcs)
            found.labels[utt] = UtteranceLabels(fold, speech.states, gaussians, arcs, speech.loglike)
            if speech.outcome is not None:
                found.outcomes[utt] = speech.outcome
    return found
