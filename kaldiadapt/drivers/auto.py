"""The passes of `auto`: search with models that have not heard the utterance, learn, and repeat while it pays."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.adapted_dir.findings import Finding, Findings, Spec
from kaldiadapt.adapted_dir.state import Shared, speaker_arrays
from kaldiadapt.drivers.groups import Group, groups_of
from kaldiadapt.drivers.profile_build import tree_for, tree_over
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.methods.auto.bases import UNADAPTED_BASIS
from kaldiadapt.methods.auto.selection import Selection, select
from kaldiadapt.methods.auto.speaker import Fold, SpeakerModels, SpeakerStats
from kaldiadapt.methods.profile.cepstral_model import CepstralModel
from kaldiadapt.methods.profile.search import best_node, rescorer
from kaldiadapt.methods.profile.tree import ProfileTree, node_name
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import summed
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.output import log
from kaldiadapt.runtime.speech import Speeches, joined
from kaldiadapt.runtime.steps import Step, Stored

_PROBE_FRAMES = 200


@dataclass(frozen=True, eq=False)
class Heard:
    """One search of a speaker's utterances. Each list has an item for every fold that had usable speech."""

    utts: list[list[str]]
    states: list[Posteriors]
    gaussians: list[Posteriors]
    hyps: dict[str, list[int]]
    score: float
    notes: Notes

    @property
    def frames(self) -> int:
        return sum(states.num_frames for states in self.states)

    def folds(self, inputs: Inputs) -> list[Fold]:
        feats = (np.concatenate([inputs.data.features(utt, inputs.system) for utt in utts]) for utts in self.utts)
        return [Fold(*parts) for parts in zip(feats, self.states, self.gaussians, strict=True)]


@dataclass(frozen=True, eq=False)
class Pass:
    finding: Finding  # the models that it searched with
    heard: Heard
    stats: SpeakerStats | None  # from what it heard, unless no pass follows
    node: str | None  # the speaker's, in the profile tree


def _tree(inputs: Inputs, shared: Shared) -> ProfileTree | None:
    return None if shared.cepstral is None else tree_over(inputs, shared.cepstral)


def _starting_model(inputs: Speeches, tree: ProfileTree | None, utts: list[str]) -> AcousticModel:
    """The profile tree's root, if it explains the speaker's first seconds better than the system's own model."""
    system = inputs.system
    if tree is None or inputs.paths.ali:
        return system.unadapted
    models = system.unadapted, tree.model(tree.root)
    scores, frames = np.zeros(2), 0
    for utt in utts:
        with Notes().trying(utt):  # the pass itself reports it
            feats = inputs.data.features(utt, system)
            pair = [inputs.path_score(model, utt, feats) for model in models]
            if np.isfinite(pair).any():
                scores, frames = scores + pair, frames + len(feats)
        if frames >= _PROBE_FRAMES:
            break
    return models[int(scores.argmax())]


def _search(
    inputs: Speeches, parts: list[list[str]], models: list[AcousticModel], *, is_first: bool, confidence: bool
) -> tuple[list[Fold], Heard]:
    notes, folds, used, score = Notes(), [], [], 0.0
    hyps: dict[str, list[int]] = {}
    for utts, model in zip(parts, models, strict=True):
        speeches = list(inputs.labelled(model, utts, notes, is_first=is_first, confidence=confidence))
        hyps |= {speech.utt: speech.path.words.tolist() for speech in speeches if speech.path is not None}
        score += sum(speech.loglike for speech in speeches)
        for feats, states in joined(speeches, sys.maxsize):
            folds.append(Fold(feats, states, model.gaussian_posteriors(feats, states, 0.01)[0]))
            used.append([speech.utt for speech in speeches])
    return folds, Heard(used, [fold.states for fold in folds], [fold.gaussians for fold in folds], hyps, score, notes)


def first_pass(inputs: Speeches, group: Group, shared: Shared) -> Pass:
    shared.lend_trees(inputs.system, shared.regtrees)
    tree, places = _tree(inputs, shared), np.arange(len(group.utts))
    parts = [
        [group.utts[i] for i in part] for part in np.array_split(places, min(len(places), inputs.settings.auto.folds))
    ]
    start = _starting_model(inputs, tree, group.utts)
    folds, heard = _search(inputs, parts, [start] * len(parts), is_first=True, confidence=True)
    node = node_name(best_node(tree, rescorer([(fold.feats, fold.states) for fold in folds])).node) if tree else None
    finding = Finding(group.key, Report(frames=0), {group.key: Spec(unchanged=True)}, heard.notes, hyps=heard.hyps)
    stats = SpeakerModels(inputs.system, inputs.settings).statistics(folds) if folds else None
    return Pass(finding, heard, stats, node)


def _described(previous: Pass, stats: SpeakerStats, chosen: Selection, *, by_fold: bool) -> Finding:
    """The speaker's model from all folds and, for decoding this same speech, one for each fold."""
    key, parts = previous.finding.key, previous.heard.utts
    spec = Spec(
        basis=chosen.basis.name, refined=chosen.is_refined, node=previous.node if chosen.basis.is_warped else None
    )
    fold_keys = [f"{key}#{fold + 1}" for fold in range(len(parts))] if by_fold else []
    is_refined = chosen.is_refined and len(fold_keys) != 1  # a lone fold has no other to learn from
    changed = chosen.basis != UNADAPTED_BASIS or is_refined
    choice = chosen.name if changed else "unchanged"
    return replace(
        previous.finding,
        report=Report(changed, chosen.gains[chosen.name], choice, previous.heard.frames, held_out_gains=chosen.gains),
        specs={key: spec} | {name: replace(spec, fold=fold) for fold, name in enumerate(fold_keys)},
        utt2model={utt: name for name, utts in zip(fold_keys, parts, strict=False) for utt in utts},
        transform=chosen.transform,
        state=speaker_arrays(stats),
    )


def _next_pass(inputs: Speeches, previous: Pass, shared: Shared, *, is_last: bool) -> Pass:
    if previous.stats is None:
        return previous
    shared.lend_trees(inputs.system, shared.regtrees)
    tree = _tree(inputs, shared)
    profile = tree.model(tree.find(previous.node)).gmm if tree and previous.node else None
    speaker = SpeakerModels(inputs.system, inputs.settings, previous.stats, shared.cohort, profile)
    chosen = select(speaker, previous.heard.folds(inputs), always_refine=inputs.has_transcripts)
    finding = _described(previous, previous.stats, chosen, by_fold=not inputs.has_transcripts)
    if is_last and inputs.has_transcripts:
        return replace(previous, finding=finding, stats=None)
    folds, heard = _search(inputs, previous.heard.utts, chosen.models, is_first=False, confidence=not is_last)
    finding.notes.take([heard.notes])
    stats = speaker.statistics(folds) if folds and not is_last else None
    return Pass(replace(finding, hyps=heard.hyps), heard, stats, previous.node)


def joint_pass(inputs: Speeches, previous: Stored[Pass], shared: Shared, *, is_last: bool) -> Pass:
    return _next_pass(inputs, previous.load(), shared, is_last=is_last)


def _num_passes(inputs: Speeches) -> int:
    return inputs.settings.auto.iterations if inputs.has_transcripts else inputs.settings.auto.passes


def _has_settled(inputs: Speeches, before: Iterable[Pass], after: Iterable[Pass]) -> bool:
    rows = [(new.heard.score - old.heard.score, new.heard.frames) for old, new in zip(before, after, strict=True)]
    gain, frames = np.sum(rows, axis=0)
    return not inputs.has_transcripts and bool(gain <= inputs.settings.auto.min_gain * frames)


def all_passes(inputs: Speeches, group: Group, shared: Shared) -> Pass:
    result, count = first_pass(inputs, group, shared), _num_passes(inputs)
    for number in range(1, count + 1):
        previous, result = result, _next_pass(inputs, result, shared, is_last=number == count)
        if _has_settled(inputs, [previous], [result]):
            break
    return result


def _cepstral_model(runner: Runner, notes: Notes) -> CepstralModel | None:
    try:
        return tree_for(runner, notes).cepstral
    except KaldiAdaptError as reason:
        if runner.inputs.paths.profile_tree or runner.inputs.paths.train:
            raise
        log.warning("auto goes on without a profile tree, which helps under a large mismatch. %s", reason)
        return None


@dataclass(frozen=True)
class _FindingsOf:
    passes: Step[Pass]

    def __iter__(self) -> Iterator[Finding]:
        return (one.finding for one in self.passes)


def adapt_automatically(runner: Runner[Speeches], method: str, notes: Notes) -> Findings:
    inputs, groups, count = runner.inputs, groups_of(runner.inputs), _num_passes(runner.inputs)
    shared = Shared.with_trees(inputs.system, [inputs.settings.hierarchy.leaves])
    shared = replace(shared, cepstral=_cepstral_model(runner, notes))
    if inputs.plan.independent or len(groups) == 1:
        return Findings(method, "models", _FindingsOf(runner.run("auto", all_passes, groups, shared)), shared)
    log.info("Each speaker's prior is learned from the %d others; --independent keeps them apart", len(groups) - 1)
    step = runner.run("auto0", first_pass, groups, shared)
    for number in range(1, count + 1):
        if any(one.stats for one in step):
            shared = replace(shared, cohort=summed(one.stats.contribution() for one in step if one.stats))
        previous, step = step, runner.run(f"auto{number}", joint_pass, step.files, shared, is_last=number == count)
        if _has_settled(inputs, previous, step):
            break
    return Findings(method, "models", _FindingsOf(step), shared)
