"""One adaptation for a whole data dir. Jobs collect statistics, which add up."""

import functools
from pathlib import Path

from kaldiadapt.io.bundles import Bundle, read_bundle, write_bundle
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.methods.cohort import CohortLearner
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.statistics import Stats, add_into, packed, unpacked
from kaldiadapt.stages.adaptation import CORPUS, STATE_KIND
from kaldiadapt.stages.adapted_output import Findings
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import Runner, chunks
from kaldiadapt.stages.learn import found_by, fresh_learner, kind_of, share, starting_learner
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.speech import joined, labelled

_UNIT_UTTERANCES = 200


@functools.lru_cache(maxsize=1)
def _current(context: Context, method: str, shared: str, state: str) -> Learner:
    learner = fresh_learner(context, method, shared).fork()
    learner.restore(read_bundle(Path(state), STATE_KIND).arrays)
    return learner


def collect(context: Context, utts: list[str], method: str, shared: str, state: str, is_first: bool) -> Bundle:
    learner, notes, frames = _current(context, method, shared, state), Notes(), 0
    model = learner.estimate().model
    stats: Stats = {}
    for feats, states in joined(labelled(context, model, utts, notes, is_first), learner.group_frames):
        add_into(stats, learner.collect(model, feats, states))
        frames += len(feats)
    return Bundle(notes.to_meta() | {"frames": frames}, packed(stats))


def learn_corpus(runner: Runner, method: str, notes: Notes) -> Findings:
    context, settings = runner.context, runner.context.settings
    shared, path = share(runner, method, notes)
    learner = start = starting_learner(context, method, path, CORPUS)
    units = [part for utts in context.data.utterances_of.values() for part in chunks(utts, _UNIT_UTTERANCES)]
    iterations = settings.pooled.corpus_iterations if method == "pooled" else getattr(settings, method).iterations
    for iteration in range(iterations):
        state = runner.out.work / f"state{iteration}.npz"
        write_bundle(state, STATE_KIND, Bundle({}, learner.saved()), durable=False)
        parameters = {"method": method, "shared": path, "state": str(state), "is_first": iteration == 0}
        learner, last_notes = start.fork(), Notes()
        for part in runner.run(f"{method}{iteration + 1}", collect, units, **parameters):
            learner.add(unpacked(part.arrays), part.meta["frames"])
            last_notes.take([part.meta])
    kind = kind_of(learner, method)
    if isinstance(learner, CohortLearner):
        kind = "system"
        copy_structure(context.paths["exp"], runner.out.staging)
        write_system(runner.out.staging, learner.adapted)
    return Findings(method, kind, [found_by(learner, CORPUS, last_notes, keeps_state=True)], shared)
