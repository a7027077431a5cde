"""The codec of HMM topologies and transition models."""

import numpy as np

from kaldiadapt.io.tokens import Reader, Writer
from kaldiadapt.model.transitions import NO_PDF, HmmState, Topology, TransitionModel

_MAX_PHONE = 1 << 20


def _text_state(reader: Reader, index: int) -> HmmState:
    reader.expect("<State>")
    reader.require(reader.integer() == index, f"state {index}")
    forward = self_loop = NO_PDF
    if reader.peek() in ("<PdfClass>", "<ForwardPdfClass>"):
        has_two = reader.token() == "<ForwardPdfClass>"
        forward = self_loop = reader.integer()
        if has_two:
            reader.expect("<SelfLoopPdfClass>")
            self_loop = reader.integer()
    transitions = []
    while reader.expect("<Transition>", "</State>") == "<Transition>":
        transitions.append((reader.integer(), reader.real()))
    return HmmState(forward, self_loop, tuple(transitions))


def _text_topology(reader: Reader) -> Topology:
    entries: list[tuple[HmmState, ...]] = []
    entry_of_phone = {}
    while reader.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        while reader.peek() != "</ForPhones>":
            entry_of_phone[reader.integer()] = len(entries)
        reader.token()
        states: list[HmmState] = []
        while reader.peek() != "</TopologyEntry>":
            states.append(_text_state(reader, len(states)))
        reader.token()
        entries.append(tuple(states))
    return Topology(tuple(entries), entry_of_phone)


def _binary_topology(reader: Reader) -> Topology:
    reader.integer_vector()  # the phones, which the next vector implies
    entry_of_phone = {phone: entry for phone, entry in enumerate(reader.integer_vector().tolist()) if entry != -1}
    count = reader.integer()
    is_hmm = count != -1
    entries = []
    for _ in range(count if is_hmm else reader.count()):
        states = []
        for _ in range(reader.count()):
            forward = reader.integer()
            self_loop = forward if is_hmm else reader.integer()
            transitions = tuple((reader.integer(), reader.real()) for _ in range(reader.count()))
            states.append(HmmState(forward, self_loop, transitions))
        entries.append(tuple(states))
    reader.expect("</Topology>")
    return Topology(tuple(entries), entry_of_phone)


def parse_topology(reader: Reader) -> Topology:
    reader.expect("<Topology>")
    topology = _binary_topology(reader) if reader.binary else _text_topology(reader)
    reader.require(topology.entry_of_phone, "a topology with phones")
    for phone, entry in topology.entry_of_phone.items():
        reader.require(0 < phone < _MAX_PHONE and 0 <= entry < len(topology.entries), "a valid phone", phone)
    for states in topology.entries:
        reader.require(len(states) > 1 and not states[-1].transitions, "an HMM that ends in a state with no arcs")
        arcs = [arc for state in states for arc in state.transitions]
        reader.require(all(0 <= to < len(states) and 0 < prob <= 1 for to, prob in arcs), "valid transitions")
    return topology


def emit_topology(writer: Writer, topology: Topology) -> None:
    phones, is_hmm = sorted(topology.entry_of_phone), topology.is_hmm
    writer.token("<Topology>")
    writer.newline()
    if writer.binary:
        writer.integer_vector(phones)
        writer.integer_vector(topology.entry_of_phone.get(phone, -1) for phone in range(phones[-1] + 1))
        writer.integer(*([] if is_hmm else [-1]), len(topology.entries))
        for states in topology.entries:
            writer.integer(len(states))
            for state in states:
                writer.integer(state.forward_class, *([] if is_hmm else [state.self_loop_class]))
                writer.integer(len(state.transitions))
                for target, prob in state.transitions:
                    writer.integer(target)
                    writer.real(prob)
    else:
        for entry, states in enumerate(topology.entries):
            members = " ".join(str(phone) for phone in phones if topology.entry_of_phone[phone] == entry)
            lines = ["<TopologyEntry>", "<ForPhones>", members, "</ForPhones>"]
            lines += [_state_line(index, state, is_hmm) for index, state in enumerate(states)]
            writer.parts.append("\n".join([*lines, "</TopologyEntry>\n"]).encode())
    writer.token("</Topology>")
    writer.newline()


def _state_line(index: int, state: HmmState, is_hmm: bool) -> str:
    classes = f"<ForwardPdfClass> {state.forward_class} <SelfLoopPdfClass> {state.self_loop_class} "
    if is_hmm:
        classes = f"<PdfClass> {state.forward_class} "
    arcs = "".join(f"<Transition> {target} {prob:.9g} " for target, prob in state.transitions)
    return f"<State> {index} {classes if state.forward_class != NO_PDF else ''}{arcs}</State>"


def parse_transitions(reader: Reader) -> TransitionModel:
    reader.expect("<TransitionModel>")
    topology = parse_topology(reader)
    kind = reader.expect("<Triples>", "<Tuples>")
    width = 3 if kind == "<Triples>" else 4
    tuples = reader.integers(width * reader.count(2 * width)).reshape(-1, width)[:, [0, 1, 2, width - 1]]
    reader.expect(kind.replace("<", "</"))
    reader.require(len(tuples) and tuples.min() >= 0, "transition states without negative numbers")
    num_ids = 0
    for phone, state in tuples[:, :2].tolist():
        is_known = phone in topology.entry_of_phone and state < len(topology.states(phone)) - 1
        reader.require(is_known, "a state of the topology", f"state {state} of phone {phone}")
        num_ids += len(topology.states(phone)[state].transitions)
    reader.expect("<LogProbs>")
    log_probs = reader.vector()
    reader.require(len(log_probs) == num_ids + 1, f"{num_ids + 1} transition probabilities", len(log_probs))
    reader.require(((log_probs > -1e30) & (log_probs < 1e-3)).all(), "log-probabilities")
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    return TransitionModel(topology, np.ascontiguousarray(tuples), log_probs.astype(np.float32))


def emit_transitions(writer: Writer, transitions: TransitionModel) -> None:
    kind, width = ("Triples", 3) if transitions.topology.is_hmm else ("Tuples", 4)
    writer.token("<TransitionModel>")
    writer.newline()
    emit_topology(writer, transitions.topology)
    writer.token(f"<{kind}>")
    writer.integer(len(transitions.tuples))
    for row in transitions.tuples[:, :width].tolist():
        writer.newline()
        writer.integer(*row)
    writer.newline()
    writer.token(f"</{kind}>", "<LogProbs>")
    writer.floats(transitions.log_probs)
    writer.token("</LogProbs>", "</TransitionModel>")
    writer.newline()
