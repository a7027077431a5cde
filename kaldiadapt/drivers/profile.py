"""Choosing each speaker's or utterance's node of a profile tree."""

import functools
from dataclasses import replace

import numpy as np

from kaldiadapt.adapted_dir.models import models_of, start_at, start_key
from kaldiadapt.adapted_dir.results import UNADAPTED, ModelSpec, SpeakerResult, StageResult
from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.drivers.groups import Group, groups_of
from kaldiadapt.drivers.profile_build import tree_for, tree_over
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.methods.profile.search import best_node, rescorer
from kaldiadapt.methods.profile.tree import node_name
from kaldiadapt.methods.report import Report
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs, joined
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import evenly

_MAX_UTTERANCES = 100  # four numbers need no more


def choose_node(inputs: LabellingInputs, group: Group, cepstral: CepstralModel) -> SpeakerResult:
    notes, key, settings = Notes(), start_key(inputs, group.key), inputs.settings.profile
    start, tree = start_at(inputs, key), tree_over(inputs, cepstral, key)
    starts = models_of(inputs, inputs.paths.adapted) if inputs.paths.adapted else None
    labelled = [
        speech
        for utt in evenly(group.utts, _MAX_UTTERANCES)
        for speech in inputs.label(
            starts[utt] if starts and starts.key(utt) else tree.model(tree.root), [utt], notes, is_first=True
        )
    ]
    frames = sum(len(speech.feats) for speech in labelled)

    def by_recognition(model: AcousticModel) -> float:
        return sum(inputs.path_score(model, speech.utt, speech.feats) for speech in labelled)

    node, report = None, Report(frames=frames, profile={}, nodes_scored=0)
    if labelled:
        scorer = by_recognition if settings.scoring == "recognition" else rescorer(list(joined(labelled, 10_000)))
        score = functools.lru_cache(4)(lambda model: scorer(model.after(start.model)))
        found = best_node(tree, score)
        gain = float(np.nan_to_num((score(tree.model(found.node)) - score(start.system.unadapted)) / frames))
        report = replace(report, nodes_scored=found.nodes_scored)
        if gain > 0 or not settings.keep_unadapted:
            node, profile = node_name(found.node), tree.profile(found.node)
            report = replace(report, changed=True, gain_per_frame=round(gain, 4), choice=node, profile=profile)
    name = (f"{key}/" if key else "") + (node or UNADAPTED)  # speakers with the same start and node share a model
    spec = ModelSpec(unchanged=node is None, start=key, node=node)
    return SpeakerResult(group.key, report, {name: spec}, notes, model=name, transforms=start.model.transforms)


def choose_nodes(runner: Runner[LabellingInputs], notes: Notes) -> StageResult:
    cepstral = tree_for(runner, notes).cepstral
    step = runner.run("profile", choose_node, groups_of(runner.inputs), cepstral)
    return StageResult("profile", "models", step, SharedState(cepstral=cepstral))
