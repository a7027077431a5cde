"""The searches of `auto`. A unit is some of one speaker's utterances, so a long speaker spreads over all jobs."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.arrays import Array
from kaldiadapt.drivers.auto.choosing import Decision, chosen_models, profile_tree_of
from kaldiadapt.drivers.groups import Group
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.labelling import LabellingInputs, SearchFor, SearchOptions, SearchResults
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Stored
from kaldiadapt.settings import SearchSettings

_PROBE_FRAMES = 200
_LABEL_BEAM = 6.0  # paths further behind change no posterior
_KEPT_BEAM = 7.0  # of the lattices within which later passes search


@dataclass(frozen=True, eq=False)
class UtteranceLabels:
    fold: int
    states: Posteriors
    gaussians: Posteriors
    arcs: Array | None  # that the last search of the whole graph kept


@dataclass(frozen=True, eq=False)
class Heard(SearchResults):
    labels: dict[str, UtteranceLabels]
    score: float


@dataclass(frozen=True, eq=False)
class Task:
    key: str
    folds: dict[str, int]  # of each utterance
    choice: Stored[Decision] | None = None  # none in the first pass
    earlier: tuple[Stored[Heard], ...] = ()  # if the search may stay within what these kept
    start: int = 0  # which of `_starts` makes the first pass


def _starts(inputs: LabellingInputs, utt: str, shared: SharedState) -> list[AcousticModel]:
    """The enrolment's model, the system's own, and the profile tree's root, as far as they exist."""
    models, tree = [inputs.system.unadapted], profile_tree_of(inputs, shared)
    enrolled = opened(inputs, inputs.paths.adapted) if inputs.paths.adapted else None
    if enrolled is not None and (key := enrolled.spk2model.get(inputs.data.speaker_of[utt])):
        models.insert(0, enrolled.model(key))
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
            own = [inputs.path_score(model, utt, feats) for model in models]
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


def listen(inputs: LabellingInputs, task: Task, shared: SharedState) -> Heard:
    is_first, search = task.choice is None, _narrow(inputs)
    kept = {utt: one.arcs for file in task.earlier for utt, one in file.load().labels.items()}
    if not is_first and not kept:
        search = replace(search, lattice_beam=_KEPT_BEAM)
    needs = SearchFor.ALL if is_first and inputs.plan.keeps_first_pass else SearchFor.CONFIDENCE
    notes, outcomes, labels, score = Notes(), {}, {}, 0.0
    for utt, fold in task.folds.items():
        model = (
            _starts(inputs, utt, shared)[task.start]
            if task.choice is None
            else chosen_models(inputs, task.choice, shared)(fold)
        )
        for speech in inputs.label(
            model, [utt], notes, is_first=is_first, needs=needs, options=SearchOptions(search, kept.get(utt))
        ):
            gaussians, _ = model.gaussian_posteriors(speech.feats, speech.states, 0.01)
            labels[utt] = UtteranceLabels(fold, speech.states, gaussians, kept.get(utt, speech.arcs))
            score += speech.loglike
            if speech.outcome is not None:
                outcomes[utt] = speech.outcome
    return Heard(notes, outcomes, labels, score)
