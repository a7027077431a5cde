"""Choosing each speaker's or utterance's node of a profile tree, and the command that stores a tree."""

import functools
from pathlib import Path

import numpy as np

from kaldiadapt.io.bundles import Bundle, read_bundle, write_bundle
from kaldiadapt.methods.learner import UNCHANGED
from kaldiadapt.methods.profile_search import search
from kaldiadapt.methods.profile_tree import ProfileTree, count_nodes, node_name
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.settings import Settings
from kaldiadapt.stages.adaptation import CORPUS, SHARED, STATE_KIND, UNADAPTED
from kaldiadapt.stages.adapted_output import Findings, write_adaptation
from kaldiadapt.stages.context import Context, PathArg, given_paths
from kaldiadapt.stages.jobs import Jobs, Runner, evenly
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.output import log
from kaldiadapt.stages.profile_build import tree_for
from kaldiadapt.stages.running import running
from kaldiadapt.stages.speech import Speech, joined, labelled, path_score

_MAX_UTTERANCES = 100  # four numbers need no more


@functools.lru_cache(maxsize=1)
def _tree(context: Context, shared: str) -> ProfileTree:
    bundle = read_bundle(Path(shared), STATE_KIND)
    return ProfileTree.restored(context.system, bundle.meta, bundle.arrays, context.settings.profile)


def choose_node(context: Context, unit: tuple[str, list[str]], shared: str) -> Bundle:
    (key, utts), notes, tree, settings = unit, Notes(), _tree(context, shared), context.settings.profile
    heard: list[Speech] = list(labelled(context, tree.model(tree.root), evenly(utts, _MAX_UTTERANCES), notes, True))
    frames, stretches = sum(len(speech.feats) for speech in heard), list(joined(heard, 10_000))

    def score(model: AcousticModel) -> float:
        if settings.scoring == "recognition":
            return sum(path_score(context, model, speech.utt, speech.feats) for speech in heard)
        return sum(model.gaussian_posteriors(feats, states, 1.0)[1] for feats, states in stretches)

    name, report = UNADAPTED, UNCHANGED | {"profile": {}, "nodes_scored": 0}
    if heard:
        node_score = functools.cache(lambda node: score(tree.model(node)))
        found = search(tree.root, node_score, settings.stop, settings.level)
        gain = float(np.nan_to_num((node_score(found.node) - score(context.system.unadapted)) / frames))
        report["nodes_scored"] = found.nodes_scored
        if gain > 0 or not settings.keep_unadapted:
            name = node_name(found.node)
            report |= {"changed": True, "gain_per_frame": round(gain, 4), "choice": name}
            report["profile"] = tree.profile(found.node)
    meta = {"key": key, "model": name, "models": {name: {}}, "report": report | {"frames": frames}}
    return Bundle(notes.to_meta() | meta)


def choose_nodes(runner: Runner, units: list[tuple[str, list[str]]], notes: Notes) -> Findings:
    shared, path = Bundle(*tree_for(runner, notes).stored()), runner.out.work / SHARED
    write_bundle(path, STATE_KIND, shared, durable=False)
    return Findings("profile", "models", runner.run("profile", choose_node, units, shared=str(path)), shared)


def build_profile_tree(
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    train: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """Store a profile tree for reuse. The folder is also an adapted dir that gives every speaker the root."""
    paths = given_paths(lang=lang, exp=exp, train=train, mfcc_config=mfcc_config)
    with running("profile-tree", paths, out, settings, jobs, per="corpus") as runner:
        notes = Notes()
        tree = tree_for(runner, notes)
        name = node_name(tree.root)
        report = {
            "changed": True,
            "gain_per_frame": "",
            "choice": name,
            "frames": 0,
            "profile": tree.profile(tree.root),
        }
        root = Bundle(notes.to_meta() | {"key": CORPUS, "model": name, "models": {name: {}}, "report": report})
        write_adaptation(runner, Findings("profile", "models", [root], Bundle(*tree.stored())), notes)
        log.info("The tree has %d nodes", count_nodes(tree.root))
        return notes.publish(runner.out)
