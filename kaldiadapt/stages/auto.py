"""The passes of `auto`: search with models that have not heard the utterance, learn, and repeat while it pays."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.io.bundles import Bundle, read_bundle, write_bundle
from kaldiadapt.methods.auto import Fold, Selection, SpeakerModels, contribution, fold_sums, select
from kaldiadapt.methods.factory import adopt_trees, tree_arrays
from kaldiadapt.methods.learner import UNCHANGED
from kaldiadapt.methods.profile_search import search
from kaldiadapt.methods.profile_tree import Node, ProfileTree, node_name
from kaldiadapt.methods.statistics import Stats, packed, prefixed, summed, under, unpacked
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.stages.adaptation import STATE_KIND
from kaldiadapt.stages.adapted_output import Findings
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import UNIT_KIND, Runner
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.output import log
from kaldiadapt.stages.profile_build import tree_for
from kaldiadapt.stages.speech import labelled, loglike, path_score

Unit = tuple[str, list[str]]
_PROBE_FRAMES = 200
_FIELDS = ("frames", "ids", "weights")


@dataclass(frozen=True, eq=False)
class Shared:
    arrays: Stats
    tree: ProfileTree | None


def _starting_model(context: Context, tree: ProfileTree | None, utts: list[str]) -> AcousticModel:
    """The profile tree's root, if it explains the speaker's first seconds better than the system's own model."""
    system = context.system
    if tree is None or "ali" in context.paths:
        return system.unadapted
    models = system.unadapted, tree.model(tree.root)
    scores, frames = np.zeros(2), 0
    for utt in utts:
        with Notes().trying(utt):  # the pass itself reports it
            feats = context.data.features(utt, system)
            pair = [path_score(context, model, utt, feats) for model in models]
            if np.isfinite(pair).any():
                scores, frames = scores + pair, frames + len(feats)
        if frames >= _PROBE_FRAMES:
            break
    return models[int(scores.argmax())]


def _best_node(tree: ProfileTree, folds: list[Fold]) -> str:
    def score(node: Node) -> float:
        return sum(tree.model(node).gaussian_posteriors(fold.feats, fold.states, 1.0)[1] for fold in folds)

    return node_name(search(tree.root, score, tree.settings.stop, tree.settings.level).node)


def _search(
    context: Context, groups: list[list[str]], models: list[AcousticModel], is_first: bool, is_last: bool
) -> tuple[list[Fold], dict[str, Any]]:
    notes, folds, used, score = Notes(), [], [], 0.0
    hyps: dict[str, list[int]] = {}
    for utts, model in zip(groups, models, strict=True):
        heard = list(labelled(context, model, utts, notes, is_first, lattice=not is_last))
        hyps |= {speech.utt: speech.path.words.tolist() for speech in heard if speech.path is not None}
        score += sum(loglike(context, speech) for speech in heard)
        if heard:
            feats, states = (
                np.concatenate([one.feats for one in heard]),
                Posteriors.joined([one.states for one in heard]),
            )
            folds.append(Fold(feats, states, model.gaussian_posteriors(feats, states, 0.01)[0]))
            used.append([speech.utt for speech in heard])
    frames = sum(len(fold.feats) for fold in folds)
    return folds, notes.to_meta() | {"folds": used, "hyps": hyps, "score": score, "frames": frames}


def _stored_folds(context: Context, previous: Bundle) -> list[Fold]:
    folds = []
    for index, utts in enumerate(previous.meta["folds"]):
        feats = np.concatenate([context.data.features(utt, context.system) for utt in utts])
        parts = ([previous.arrays[f"{kind}{index}.{name}"] for name in _FIELDS] for kind in ("states", "gaussians"))
        folds.append(Fold(feats, *(Posteriors(len(feats), *columns) for columns in parts)))
    return folds


def _for_next_pass(context: Context, speaker: SpeakerModels, folds: list[Fold]) -> Stats:
    if not folds:
        return {}
    (entry,) = speaker.transforms(speaker.families[0][-1], folds, [None])
    assert entry is not None
    arrays = prefixed(packed(fold_sums(context.system, folds) | {"entry": entry}), "next.")
    for index, fold in enumerate(folds):
        for kind, posteriors in (("states", fold.states), ("gaussians", fold.gaussians)):
            arrays |= {f"{kind}{index}.{name}": getattr(posteriors, name) for name in _FIELDS}
    return arrays


def _described(
    key: str, groups: list[list[str]], chosen: Selection, node: str | None, by_fold: bool
) -> tuple[dict[str, Any], Stats]:
    """The speaker's model from all folds and, for decoding this same speech, one for each fold."""
    folds: dict[str, int | None] = {key: None} | {f"{key}#{i + 1}": i for i in range(len(groups)) if by_fold}
    arrays = {} if chosen.transform is None else {f"transform.{i}": chosen.transform for i in range(len(folds))}
    choice = chosen.basis + "+speaker" * chosen.is_refined
    changed = chosen.basis != "unadapted" or (chosen.is_refined and not (by_fold and len(groups) == 1))
    report = {"changed": changed, "choice": choice if changed else "unchanged", "gain_per_frame": chosen.gains[choice]}
    spec = {"basis": chosen.basis, "refined": chosen.is_refined, "transformed": chosen.transform is not None}
    spec["node"] = node if chosen.basis.startswith("profile") else None
    meta = {
        "models": {name: spec | {"fold": fold} for name, fold in folds.items()},
        "utt2model": {utt: name for name, fold in folds.items() if fold is not None for utt in groups[fold]},
        "report": report | {"held_out_gains": chosen.gains},
    }
    return meta, arrays


def _one_pass(context: Context, unit: Unit, shared: Shared, previous: Bundle | None, is_last: bool) -> Bundle:
    (key, utts), system, settings = unit, context.system, context.settings
    if previous is None:
        parts = np.array_split(np.arange(len(utts)), min(len(utts), settings.auto.folds))
        groups, start = [[utts[index] for index in part] for part in parts], _starting_model(context, shared.tree, utts)
        folds, meta = _search(context, groups, [start] * len(groups), True, False)
        meta |= {"key": key, "models": {key: {"unchanged": True}}, "report": UNCHANGED | {"frames": 0}}
        meta["node"] = _best_node(shared.tree, folds) if shared.tree else None
        return Bundle(meta, _for_next_pass(context, SpeakerModels(system, settings, shared.arrays, {}, None), folds))
    if not previous.meta["folds"]:
        return previous
    own, groups, node = under(previous.arrays, "next."), previous.meta["folds"], previous.meta["node"]
    profile = shared.tree.model(shared.tree.find(node)).gmm if shared.tree else None
    speaker = SpeakerModels(system, settings, shared.arrays, unpacked(own), profile)
    chosen = select(speaker, _stored_folds(context, previous), context.has_transcripts)
    described, arrays = _described(key, groups, chosen, node, by_fold=not context.has_transcripts)
    described["report"]["frames"] = previous.meta["frames"]
    meta, arrays = previous.meta | described, arrays | prefixed(own, "state.")
    if not (is_last and context.has_transcripts):
        folds, found = _search(context, groups, chosen.models, False, is_last)
        meta |= found | {"skipped": previous.meta["skipped"] | found["skipped"]}
        arrays |= {} if is_last else _for_next_pass(context, speaker, folds)
    return Bundle(meta, arrays)


def _num_passes(context: Context) -> int:
    return context.settings.auto.iterations if context.has_transcripts else context.settings.auto.passes


def _has_settled(context: Context, before: Iterable[Bundle], after: Iterable[Bundle]) -> bool:
    """Scores are held-out evidence, since no model has heard the speech that it scores."""
    pairs = [(old.meta["score"], new.meta["score"], new.meta["frames"]) for old, new in zip(before, after, strict=True)]
    old, new, frames = np.sum(pairs, axis=0)
    return not context.has_transcripts and bool(new - old <= context.settings.auto.min_gain * frames)


@functools.lru_cache(maxsize=1)
def _shared(context: Context, path: str) -> Shared:
    bundle, system, settings = read_bundle(Path(path), STATE_KIND), context.system, context.settings
    adopt_trees(system, "auto", settings, bundle.arrays)
    tree = ProfileTree.restored(system, bundle.meta, bundle.arrays, settings.profile) if bundle.meta else None
    return Shared(bundle.arrays, tree)


def all_passes(context: Context, unit: Unit, shared: str) -> Bundle:
    common, count = _shared(context, shared), _num_passes(context)
    result = _one_pass(context, unit, common, None, False)
    for number in range(1, count + 1):
        previous, result = result, _one_pass(context, unit, common, result, number == count)
        if _has_settled(context, [previous], [result]):
            break
    return result


def joint_pass(context: Context, unit: tuple[Unit, str | None], shared: str, is_last: bool) -> Bundle:
    previous = None if unit[1] is None else read_bundle(Path(unit[1]), UNIT_KIND)
    return _one_pass(context, unit[0], _shared(context, shared), previous, is_last)


def _stored_tree(runner: Runner, notes: Notes) -> Bundle:
    try:
        tree = tree_for(runner, notes)
    except KaldiAdaptError as reason:
        if {"profile_tree", "train"} & set(runner.context.paths):
            raise
        log.warning("auto goes on without a profile tree, which helps under a large mismatch. %s", reason)
        return Bundle()
    return Bundle(*tree.stored())


def adapt_automatically(runner: Runner, units: list[Unit], notes: Notes) -> Findings:
    context, shared = runner.context, _stored_tree(runner, notes)
    shared.arrays |= tree_arrays(context.system, "auto", context.settings)

    def stored(number: int) -> str:
        path = runner.out.work / f"shared{number}.npz"
        write_bundle(path, STATE_KIND, shared, durable=False)
        return str(path)

    if context.options["independent"] or len(units) == 1:
        return Findings("auto", "models", runner.run("auto", all_passes, units, shared=stored(0)), shared)
    log.info("Each speaker's prior is learned from the %d others; --independent keeps them apart", len(units) - 1)
    step = runner.run("auto0", joint_pass, [(unit, None) for unit in units], shared=stored(0), is_last=False)
    for number in range(1, _num_passes(context) + 1):
        previous, paths = step, [(unit, str(step.path(index))) for index, unit in enumerate(units)]
        owns = (unpacked(under(bundle.arrays, "next.")) for bundle in previous)
        shared.arrays |= summed(contribution(own) for own in owns if own)
        is_last = number == _num_passes(context)
        step = runner.run(f"auto{number}", joint_pass, paths, shared=stored(number), is_last=is_last)
        if _has_settled(context, previous, step):
            break
    return Findings("auto", "models", step, shared)
