"""The starter's training: monophones on delta features, from a flat start."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError, bad_input
from kaldiadapt.features.pipeline import Pipeline
from kaldiadapt.io.bundles import Bundle
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.text import fields, numbered_lines, read_text, write_text
from kaldiadapt.io.tokens import encode, read_object
from kaldiadapt.io.topology import parse_topology
from kaldiadapt.io.trees import emit_tree
from kaldiadapt.methods.allocation import sizes_by_occupancy
from kaldiadapt.methods.training import mixed_up
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.graph import Graph
from kaldiadapt.model.system import System
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PDF_CLASS_KEY, PhoneticTree, TreeNode
from kaldiadapt.settings import Settings
from kaldiadapt.stages.context import Context, PathArg, given_paths
from kaldiadapt.stages.jobs import Jobs, Runner, chunks, evenly
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.output import log
from kaldiadapt.stages.running import running
from kaldiadapt.stages.speech import word_ids
from kaldiadapt.stages.training import UNIT_UTTERANCES, Training

_FRAMES_PER_GAUSSIAN = 20
_GROWING_SHARE = 0.6  # of the rounds


def _monophones(lang: Path) -> tuple[TransitionModel, PhoneticTree]:
    """The phones on one line of sets.int share their pdfs."""
    topology, path = read_object(lang / "topo", parse_topology), lang / "phones" / "sets.int"
    sets = [[int(word) if word.isdecimal() else -1 for word in fields(line)] for _, line in numbered_lines(path)]
    if sorted(phone for phones in sets for phone in phones) != sorted(topology.entry_of_phone) or not topology.is_hmm:
        raise bad_input(path, "expected each phone of a plain HMM topology once", "Rebuild the lang dir")
    nodes, tuples, first = [TreeNode("NULL")], [], 0
    node_of_phone: dict[int, int] = {}
    for phones in sets:
        classes = {(p, s): state.forward_class for p in phones for s, state in enumerate(topology.states(p)[:-1])}
        count = max(classes.values()) + 1
        nodes += [TreeNode("CE", first + index) for index in range(count)]
        nodes.append(TreeNode("TE", PDF_CLASS_KEY, children=tuple(range(len(nodes) - count, len(nodes)))))
        node_of_phone |= dict.fromkeys(phones, len(nodes) - 1)
        tuples += [(*place, first + index, first + index) for place, index in classes.items()]
        first += count
    nodes.append(TreeNode("TE", 0, children=tuple(node_of_phone.get(p, 0) for p in range(max(node_of_phone) + 1))))
    transitions = TransitionModel(topology, np.array(sorted(tuples), np.int32), np.zeros(0)).with_topology_probs()
    return transitions, PhoneticTree(1, 0, tuple(nodes))


def _write_flat_start(context: Context, folder: Path) -> None:
    data, pipeline = context.data, Pipeline()
    frames: list[Array] = []
    for utt in evenly(list(data.speaker_of), 100):
        with Notes().trying(utt):  # the first alignment reports it
            feats = data.stored(utt, frames[0].shape[1] // pipeline.num_blocks if frames else None)
            frames.append(pipeline(feats, data.cmvn(data.speaker_of[utt], feats.shape[1])))
    if not frames:
        raise bad_input(data.feats.scp, "has no frames", "Compute the features first")
    (transitions, tree), sample = _monophones(context.paths["lang"]), np.concatenate(frames)
    ones = np.ones((transitions.num_pdfs, 1))
    moments = ones * sample.mean(axis=0), ones * (sample.var(axis=0) + 1e-6)
    gmm = GmmSet.from_moments(offsets_of(ones[:, 0]), ones[:, 0], *moments)
    write_text(folder / "phones.txt", read_text(context.paths["lang"] / "phones.txt"))
    (folder / "tree").write_bytes(encode(tree, emit_tree))
    write_system(folder, System(transitions, gmm, pipeline))


def _some_pronunciation(graph: Graph, pause: int) -> list[int]:
    """With silence at both ends and none between."""
    state, phones = graph.start, []
    while arcs := [arc for arc in graph.leaving(state) if arc[0] != pause or arc[1]]:
        phones.append(arcs[0][0])
        state = arcs[0][3]
    return [pause, *phones, pause]


def _equal_alignment(transitions: TransitionModel, phones: list[int], frames: int) -> Array:
    states = np.concatenate([np.flatnonzero(transitions.tuples[:, 0] == phone) for phone in phones])
    if frames < len(states):
        raise UnusableUtteranceError(f"its {frames} frames are too few for the {len(states)} states of its transcript")
    steps = transitions.target_of_id - transitions.tuples[transitions.state_of_id, 1]
    loops, onward = np.zeros((2, len(transitions.tuples)), np.int32)
    for table, step in ((loops, 0), (onward, 1)):
        ids = np.flatnonzero(steps[1:] == step) + 1
        table[transitions.state_of_id[ids]] = ids
    starts = np.arange(len(states) + 1) * frames // len(states)
    alignment = np.repeat(loops[states], np.diff(starts))
    alignment[starts[:-1]] = onward[states]
    if not alignment.all():
        raise KaldiAdaptError("The starter needs HMM states with a self-loop and an arc to the next. Use stock Kaldi.")
    return alignment


def align_equally(context: Context, utts: list[str]) -> Bundle:
    notes, arrays, pause = Notes(), {}, min(context.lang.phone_list("optional_silence"))
    for index, utt in enumerate(utts):
        with notes.trying(utt):
            phones = _some_pronunciation(context.aligner.phone_graph(word_ids(context, utt, notes)), pause)
            arrays[str(index)] = _equal_alignment(context.system.transitions, phones, len(context.data.stored(utt)))
    return Bundle(notes.to_meta(), arrays)


def train_mono(
    data: PathArg,
    lang: PathArg,
    out: PathArg,
    *,
    num_gauss: int = 1000,
    rounds: int = 24,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """A monophone exp dir with its alignments. Each round realigns, splits Gaussians and does two steps of EM."""
    if min(num_gauss, rounds) < 1:
        raise KaldiAdaptError("--num-gauss and --rounds must be 1 or more. Correct them.")
    paths = given_paths(data=data, lang=lang)
    with running("train-mono", paths, out, settings, jobs, num_gauss=num_gauss, rounds=rounds) as first:
        start, request, notes = first.out.work / "flat", first.context.request, Notes()
        _write_flat_start(first.context, start)
        # Early models prune almost nothing, and half the beam aligns as well in half the time.
        align = replace(request.settings.align, beam=request.settings.align.beam / 2)
        request = replace(
            request, paths=request.paths | {"exp": start}, settings=replace(request.settings, align=align)
        )
        runner = Runner(Context(request), first.out, first.jobs)
        context = runner.context
        units = chunks(list(context.data.speaker_of), UNIT_UTTERANCES)
        alignments = runner.run("equal", align_equally, units)
        notes.take(part.meta for part in alignments)
        notes.require_some_use(context.data)
        training = Training(runner, context.system, units, alignments, Notes())
        training.iterate("mono0", realign=False)
        for number in range(1, rounds + 1):
            training.iterate(f"mono{number}", realign=True)
            gmm, frames = training.system.gmm, training.system.occupancies
            assert frames is not None
            growth = min(number / (_GROWING_SHARE * rounds), 1) ** 2
            budget = gmm.num_pdfs + int(growth * max(num_gauss - gmm.num_pdfs, 0))
            sizes = sizes_by_occupancy(frames, np.maximum(frames // _FRAMES_PER_GAUSSIAN, 1), 0.25, budget)
            if number <= _GROWING_SHARE * rounds:
                training.system = replace(training.system, gmm=mixed_up(gmm, sizes, number))
            training.iterate(f"mono{number}-em", realign=False)
        log.info("%d Gaussians, log-likelihood %.2f per frame", training.system.gmm.num_gauss, training.loglike)
        copy_structure(start, runner.out.staging)
        training.write(runner.out.staging, notes)
        return notes.publish(runner.out)
