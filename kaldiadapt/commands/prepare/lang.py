"""The starter's lang dir: position-independent phones, optional silence, and an unknown word."""

from pathlib import Path

from kaldiadapt.io.lang_writer import PhoneSet, write_lang
from kaldiadapt.io.lexicons import NOISE, SILENCE, Pronunciation, read_edge_pauses, read_lexicon
from kaldiadapt.io.text import write_text
from kaldiadapt.io.tokens import Writer
from kaldiadapt.io.topology import emit_topology
from kaldiadapt.model.transitions import NO_PDF, HmmState, Topology
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import PathArg, existing

UNKNOWN = "<UNK>"


def _topology(speech: list[int], silence: list[int]) -> Topology:
    """Three states left to right for speech. Silence has five, and may wander among the inner ones."""
    end = HmmState(NO_PDF, NO_PDF, ())
    forward = [HmmState(state, state, ((state, 0.75), (state + 1, 0.25))) for state in range(5)]
    spans = [range(4), *[range(1, 5)] * 3]
    wandering = [HmmState(state, state, tuple((to, 0.25) for to in span)) for state, span in enumerate(spans)]
    return Topology(
        ((*forward[:3], end), (*wandering, forward[4], end)), dict.fromkeys(speech, 0) | dict.fromkeys(silence, 1)
    )


def prepare_lang(lexicon: PathArg, out: PathArg) -> Result:
    """Make a lang dir. SIL and SPN are its silence phones, and <UNK> its unknown word.

    Args:
        lexicon: A plain lexicon, lexiconp.txt, an MFA dictionary or CMUdict.
        out: The output folder.
    """
    path = existing(lexicon, "lexicon")
    entries, silence = read_lexicon(path), [SILENCE, NOISE]
    if all(entry.word != UNKNOWN for entry in entries):
        entries = sorted([*entries, Pronunciation(UNKNOWN, (NOISE,))])
    speech = sorted({phone for entry in entries for phone in entry.phones} - set(silence))
    phones = {symbol: number for number, symbol in enumerate([*silence, *speech], 1)}
    with OutputDir(Path(out), [path]) as output:
        output.begin("prepare-lang", {"inputs": {"lexicon": path.absolute()}}, [path])
        at_edges, topo = read_edge_pauses(path.with_name("silprob.txt")), Writer(binary=False)
        write_lang(output.staging, entries, PhoneSet(phones, silence, SILENCE), UNKNOWN, at_edges)
        emit_topology(topo, _topology([phones[phone] for phone in speech], [phones[phone] for phone in silence]))
        write_text(output.staging / "topo", topo.getvalue().decode().replace(" \n", "\n"))
        return Notes().publish(output)
