"""Monophones that know nothing yet, and alignments that share the frames out equally."""

from pathlib import Path
from typing import Any

import kaldifst
import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError, bad_input
from kaldiadapt.features.pipeline import Pipeline
from kaldiadapt.io.expdir import write_system
from kaldiadapt.io.fsts import from_native, to_native
from kaldiadapt.io.text import fields, numbered_lines, read_text, write_text
from kaldiadapt.io.tokens import encode, read_object
from kaldiadapt.io.topology import parse_topology
from kaldiadapt.io.trees import emit_tree
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.model.tree import PDF_CLASS_KEY, PhoneticTree, TreeNode
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import evenly
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.training.rounds import Aligned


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


def write_flat_start(inputs: Inputs, folder: Path) -> None:
    data, pipeline = inputs.data, Pipeline()
    frames: list[Array] = []
    for utt in evenly(list(data.speaker_of), 100):
        with Notes().trying(utt):  # the first alignment reports it
            feats = data.stored(utt, frames[0].shape[1] // pipeline.num_blocks if frames else None)
            frames.append(pipeline(feats, data.cmvn(data.speaker_of[utt], feats.shape[1])))
    if not frames:
        raise bad_input(data.feats.scp, "has no frames", "Compute the features first")
    (transitions, tree), sample = _monophones(inputs.lang.folder), np.concatenate(frames)
    ones = np.ones((transitions.num_pdfs, 1))
    moments = ones * sample.mean(axis=0), ones * (sample.var(axis=0) + 1e-6)
    gmm = GmmSet.from_moments(offsets_of(ones[:, 0]), ones[:, 0], *moments)
    write_text(folder / "phones.txt", read_text(inputs.lang.folder / "phones.txt"))
    (folder / "tree").write_bytes(encode(tree, emit_tree))
    write_system(folder, System(transitions, gmm, pipeline))


def _some_pronunciation(lexicon: Any, words: list[int], pause: int) -> list[int]:
    """With silence at both ends and none between."""
    composed = kaldifst.compose(lexicon, kaldifst.make_linear_acceptor(words))
    kaldifst.rmepsilon(composed)
    if composed.num_states == 0:
        raise UnusableUtteranceError("the lexicon has no path for its transcript")
    graph = from_native(composed)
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


def align_equally(inputs: Transcribed, utts: list[str]) -> Aligned:
    notes, alignments, pause = Notes(), {}, min(inputs.lang.phone_list("optional_silence"))
    lexicon = to_native(inputs.lang.lexicon)
    kaldifst.arcsort(lexicon, sort_type="olabel")
    for utt in utts:
        with notes.trying(utt):
            phones = _some_pronunciation(lexicon, inputs.word_ids(utt, notes), pause)
            alignments[utt] = _equal_alignment(inputs.system.transitions, phones, len(inputs.data.stored(utt)))
    return Aligned(notes, alignments)
