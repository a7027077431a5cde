"""The tree and the HMMs as flat arrays, so that compiled code can go from phones in context to transition-ids."""

from typing import NamedTuple

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.compiling import compiled_bare
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.model.transitions import NO_PDF, TransitionModel
from kaldiadapt.model.tree import PDF_CLASS_KEY, PhoneticTree

UNKNOWN_PHONE, SILENT_STATE, NO_SUCH_STATE = -1, -2, -3


class Hmms(NamedTuple):
    width: int
    centre: int
    nodes: Array  # [nodes, 4] of the tree: key or pdf, row of `answers` or -1, first child, children
    children: Array
    answers: Array  # [splits, values]: true for no
    classes: Array  # [phones, states, 2]: the pdf classes of each emitting state
    sizes: Array  # [phones]: emitting states
    tuples: Array  # sorted keys of (phone, state, forward pdf, self-loop pdf)
    tuple_states: Array
    num_pdfs: int
    first_id: Array
    target_of_id: Array


def flat_hmms(tree: PhoneticTree, transitions: TransitionModel) -> Hmms:
    topology, splits = transitions.topology, [node for node in tree.nodes if node.kind == "SE"]
    phones, most = max(topology.entry_of_phone) + 1, max(map(len, topology.entries))
    answers = np.ones((len(splits), max(phones, most)), bool)
    for row, node in zip(answers, splits, strict=True):
        row[[value for value in node.yes_set if 0 <= value < len(row)]] = False
    counts, is_split = [len(node.children) for node in tree.nodes], [node.kind == "SE" for node in tree.nodes]
    values = [node.value if node.children or node.kind == "CE" else NO_PDF for node in tree.nodes]
    nodes = np.column_stack([values, np.where(is_split, np.cumsum(is_split) - 1, -1), offsets_of(counts)[:-1], counts])
    children = np.array([child for node in tree.nodes for child in node.children], np.int64)
    classes, sizes = np.zeros((phones, most, 2), np.int64), np.zeros(phones, np.int64)
    for phone in topology.entry_of_phone:
        states = topology.states(phone)[:-1]
        sizes[phone] = len(states)
        classes[phone, : len(states)] = [(state.forward_class, state.self_loop_class) for state in states]
    pdfs = transitions.num_pdfs
    keys = transitions.tuples.astype(np.int64) @ [most * pdfs * pdfs, pdfs * pdfs, pdfs, 1]
    order = np.argsort(keys)
    ids = transitions.first_id, transitions.target_of_id
    return Hmms(tree.width, tree.centre, nodes, children, answers, classes, sizes, keys[order], order, pdfs, *ids)


@compiled_bare
def first_not_below(values: Array, low: int, high: int, wanted: int) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < wanted else (low, middle)
    return low


@compiled_bare
def _pdf(hmms: Hmms, window: Array, pdf_class: int) -> int:
    node = hmms.nodes[-1]
    while node[3]:
        branch = pdf_class if node[0] == PDF_CLASS_KEY else window[node[0]]
        if node[1] >= 0:
            branch = np.int64(branch >= hmms.answers.shape[1] or hmms.answers[node[1], branch])
        if branch >= node[3]:
            return NO_PDF
        node = hmms.nodes[hmms.children[node[2] + branch]]
    return node[0]


@compiled_bare
def transition_states(hmms: Hmms, window: Array, found: Array) -> int:
    """Writes those of the window's central phone to `found`. Returns their number, or a fault."""
    phone = window[hmms.centre]
    if phone >= len(hmms.sizes) or hmms.sizes[phone] == 0:
        return UNKNOWN_PHONE
    for state in range(hmms.sizes[phone]):
        forward_class, loop_class = hmms.classes[phone, state, 0], hmms.classes[phone, state, 1]
        if forward_class == NO_PDF:
            return SILENT_STATE
        forward = _pdf(hmms, window, forward_class)
        loop = forward if loop_class == forward_class else _pdf(hmms, window, loop_class)
        key = ((phone * hmms.classes.shape[1] + state) * hmms.num_pdfs + forward) * hmms.num_pdfs + loop
        place = first_not_below(hmms.tuples, np.int64(0), len(hmms.tuples) - 1, key)
        if min(forward, loop) < 0 or hmms.tuples[place] != key:
            return NO_SUCH_STATE
        found[state] = hmms.tuple_states[place]
    return hmms.sizes[phone]


@compiled_bare
def transition_states_of_all(hmms: Hmms, windows: Array, found: Array) -> int:
    """Returns 0, or the first fault."""
    for index in range(len(windows)):
        count = transition_states(hmms, windows[index], found[index])
        if count < 0:
            return count
    return 0


def hmm_fault(code: int) -> KaldiAdaptError:
    messages = {
        UNKNOWN_PHONE: "The lexicon has a phone that the model lacks. Use the model's lang dir.",
        SILENT_STATE: "A phone's HMM has an inner state that emits nothing. Use stock Kaldi for this topology.",
        NO_SUCH_STATE: "tree and final.mdl disagree on a phone. Use the model's own tree.",
    }
    return KaldiAdaptError(messages[code])
