"""The methods that learn from one speaker's aligned speech: fmllr, mdl and pooled, in batch or online."""

import functools
from pathlib import Path
from typing import Any

from kaldiadapt.io.bundles import Bundle, damaged_if_odd, read_bundle, write_bundle
from kaldiadapt.methods.factory import new_learner, tree_arrays
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.mdl import MdlLearner
from kaldiadapt.methods.priors import MAX_SPEAKERS, estimate_prior
from kaldiadapt.methods.statistics import Stats, add_into, first_order, packed, prefixed, unpacked
from kaldiadapt.model.transforms import apply_transform
from kaldiadapt.stages.adaptation import SHARED, STATE_KIND, opened
from kaldiadapt.stages.adapted_output import Findings
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import Runner, evenly
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.output import log
from kaldiadapt.stages.speech import joined, known_transform, labelled, require_labels, training_states

Unit = tuple[str, list[str]]  # a key and its utterances


def training_sums(context: Context, utts: list[str]) -> Bundle:
    system, notes = context.system, Notes()
    stats: Stats = {}
    for utt in utts:
        with notes.trying(utt):
            feats, transform = context.data_dir("train").features(utt, system), known_transform(context, utt, "train")
            gaussians, _ = system.behind(transform).gaussian_posteriors(
                feats, training_states(context, utt, len(feats))
            )
            add_into(stats, {"sums": first_order(apply_transform(transform, feats), gaussians, system.gmm.num_gauss)})
    return Bundle(notes.to_meta(), packed(stats))


def _training_prior(runner: Runner, notes: Notes) -> Stats:
    context = runner.context
    require_labels(context, "train", "exp")
    speakers = list(context.data_dir("train").utterances_of.values())
    if len(speakers) > MAX_SPEAKERS:
        log.info("The prior comes from %d of the %d training speakers", MAX_SPEAKERS, len(speakers))
    step = runner.run("prior", training_sums, evenly(speakers, MAX_SPEAKERS))
    notes.take(bundle.meta for bundle in step)
    sums = (unpacked(bundle.arrays)["sums"] for bundle in step if bundle.arrays)
    return estimate_prior(context.system.gmm, sums, context.settings.pooled.neighbours).arrays()


def share(runner: Runner, method: str, notes: Notes) -> tuple[Bundle, str]:
    """What every job needs, and the file from which it reads that."""
    context = runner.context
    if "resume" in context.paths:
        shared = opened(context, str(context.paths["resume"])).shared
    else:
        shared = Bundle({}, tree_arrays(context.system, method, context.settings))
        if method == "pooled" and "train" in context.paths:
            shared.arrays |= _training_prior(runner, notes)
    write_bundle(runner.out.work / SHARED, STATE_KIND, shared, durable=False)
    return shared, str(runner.out.work / SHARED)


@functools.lru_cache(maxsize=1)
def fresh_learner(context: Context, method: str, shared: str) -> Learner:
    arrays = read_bundle(Path(shared), STATE_KIND).arrays
    with damaged_if_odd(context.paths.get("resume", Path(shared))):
        return new_learner(context.system, method, context.settings, arrays, context.options["per"] == "corpus")


def starting_learner(context: Context, method: str, shared: str, key: str) -> Learner:
    fresh = fresh_learner(context, method, shared)
    earlier = opened(context, str(context.paths["resume"])) if "resume" in context.paths else None
    return earlier.restored(fresh, key) if earlier is not None and key in earlier.specs else fresh.fork()


def _in_batch(context: Context, start: Learner, utts: list[str], iterations: int, notes: Notes) -> Learner:
    model, structure = start.working, None
    for iteration in range(iterations):
        learner = start.fork()
        for feats, states in joined(labelled(context, model, utts, notes, iteration == 0), learner.group_frames):
            learner.add(learner.collect(model, feats, states), len(feats))
        estimate = learner.estimate()
        if not estimate.report["changed"] or (estimate.structure is not None and estimate.structure == structure):
            break
        model, structure = estimate.model, estimate.structure
    return learner


def _online(context: Context, learner: Learner, utts: list[str], notes: Notes) -> dict[str, list[int]]:
    hyps = {}
    for utt in utts:
        # Decoding is worth the newest estimate. Alignment does as well with the last settled one.
        model = learner.working if context.has_transcripts else learner.estimate().model
        for speech in labelled(context, model, [utt], notes, is_first=True):
            learner.observe(speech.feats, speech.states, model)
            if speech.path is not None:
                hyps[utt] = speech.path.words.tolist()
    return hyps


def found_by(learner: Learner, key: str, notes: Notes, keeps_state: bool) -> Bundle:
    estimate = learner.estimate()
    model, spec = estimate.model, {} if estimate.report["changed"] else {"unchanged": True}
    arrays = prefixed(learner.saved(), "state.") if keeps_state else {}
    if model.class_transforms is not None:
        arrays |= {"matrices.0": model.class_transforms.matrices, "classes.0": model.class_transforms.class_of_leaf}
    elif model.transform is not None:
        arrays["transform.0"] = model.transform
    meta = {"key": key, "report": estimate.report | {"frames": learner.frames}, "models": {key: spec}}
    return Bundle(notes.to_meta() | meta, arrays)


def learn_speaker(context: Context, unit: Unit, method: str, shared: str) -> Bundle:
    (key, utts), notes = unit, Notes()
    learner, is_online = starting_learner(context, method, shared, key), context.options["online"]
    extra: dict[str, Any] = {}
    if is_online:
        extra["hyps"] = _online(context, learner, utts, notes)
    else:
        learner = _in_batch(context, learner, utts, getattr(context.settings, method).iterations, notes)
    bundle = found_by(learner, key, notes, is_online or method == "pooled")
    return Bundle(bundle.meta | extra, bundle.arrays)


def kind_of(learner: Learner, method: str) -> str:
    if isinstance(learner, MdlLearner) and learner.tree.num_leaves > 1:
        return "regtree"
    return "models" if method == "pooled" else "transform"


def learn_speakers(runner: Runner, method: str, units: list[Unit], notes: Notes) -> Findings:
    context = runner.context
    shared, path = share(runner, method, notes)
    if "resume" in context.paths:
        absent = set(opened(context, str(context.paths["resume"])).specs) - {key for key, _ in units}
        units = sorted([*units, *((key, []) for key in absent)])
    kind = kind_of(fresh_learner(context, method, path), method)
    return Findings(method, kind, runner.run(method, learn_speaker, units, method=method, shared=path), shared)
