"""Choosing each speaker's or utterance's node of a profile tree."""

import functools
from dataclasses import replace

import numpy as np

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
    notes, tree, settings = Notes(), tree_over(inputs, cepstral), inputs.settings.profile
    heard = list(inputs.label(tree.model(tree.root), evenly(group.utts, _MAX_UTTERANCES), notes, is_first=True))
    frames = sum(len(speech.feats) for speech in heard)

    def by_recognition(model: AcousticModel) -> float:
        return sum(inputs.path_score(model, speech.utt, speech.feats) for speech in heard)

    name, report = UNADAPTED, Report(frames=frames, profile={}, nodes_scored=0)
    if heard:
        scorer = by_recognition if settings.scoring == "recognition" else rescorer(list(joined(heard, 10_000)))
        score = functools.lru_cache(4)(scorer)
        found = best_node(tree, score)
        gain = float(np.nan_to_num((score(tree.model(found.node)) - score(inputs.system.unadapted)) / frames))
        report = replace(report, nodes_scored=found.nodes_scored)
        if gain > 0 or not settings.keep_unadapted:
            name, profile = node_name(found.node), tree.profile(found.node)
            report = replace(report, changed=True, gain_per_frame=round(gain, 4), choice=name, profile=profile)
    return SpeakerResult(group.key, report, {name: ModelSpec()}, notes, model=name)


def choose_nodes(runner: Runner[LabellingInputs], method: str, notes: Notes) -> StageResult:
    cepstral = tree_for(runner, notes).cepstral
    step = runner.run(method, choose_node, groups_of(runner.inputs), cepstral)
    return StageResult(method, "models", step, SharedState(cepstral=cepstral))
