"""Utterances with their states, from whichever source the command has: a folder, transcripts, or recognition."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.io.lattices import encode_lattice
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.search.engine import Beam, BestPath, RawLattice
from kaldiadapt.search.fit import Fit
from kaldiadapt.search.lattices.determinise import determinised
from kaldiadapt.search.lattices.minimum_risk import with_minimum_risk_path
from kaldiadapt.search.long.pieces import Unmatched
from kaldiadapt.settings import SearchSettings

_PIECE_FRAMES = 20_000


class SearchFor(Enum):
    """What a search must give beside its best path."""

    PATH = "nothing"
    CONFIDENCE = "each frame's posterior"
    OUTPUT = "the lattice and word confidences, if the plan asks for them"
    ALL = "both"


@dataclass(frozen=True, eq=False)
class SearchResult:
    """What a command can write of one utterance."""

    path: BestPath
    lattice: Array | None = None  # its encoded bytes
    confidences: Array | None = None  # of each word
    unmatched: Unmatched | None = None  # where speech and text differ
    shifts: Array | None = None  # [frames]: of a phone that starts there, to the posterior mean of its start
    fit: Fit | None = None  # of its text


@dataclass(frozen=True, eq=False)
class SearchResults:
    notes: Notes
    outcomes: dict[str, SearchResult]


@dataclass(frozen=True, eq=False)
class Labelled:
    utt: str
    feats: Array  # before any speaker transform
    states: Posteriors
    outcome: SearchResult | None = None  # if the states come from a search
    loglike: float = -np.inf  # of its path, on the scale of acoustic log-likelihoods
    arcs: Array | None = None  # those of the decoding graph that its lattice holds


def lattice_bytes(utt: str, raw: RawLattice, beam: float, notes: Notes, phones: Array | None = None) -> Array:
    lattice, fitted = determinised(raw, beam, phones)
    if fitted < beam:
        notes.remark("have so dense a lattice that its beam was narrowed", utt)
    return np.frombuffer(encode_lattice(lattice), np.uint8)


@dataclass(frozen=True, eq=False)
class SearchOptions:
    """How one recognition differs from a plain search of the whole graph."""

    search: SearchSettings | None = None
    within: Array | None = None  # the arcs that an earlier one kept
    word_costs: Array | None = None
    minimum_risk: bool = False
    pruning_factor: float = 1.0  # on the acoustic scale and the beam with which the lattice is pruned


class LabellingInputs(Inputs, ABC):
    """Inputs that can find the states of their utterances. The drivers take nothing else."""

    has_transcripts: ClassVar[bool]

    @abstractmethod
    def search_utterance(
        self,
        model: AcousticModel,
        utt: str,
        feats: Array,
        notes: Notes,
        needs: SearchFor,
        options: SearchOptions | None = None,
    ) -> Labelled: ...

    @property
    def holds_out(self) -> bool:
        """Whether the last pass must search each utterance with a model that was not estimated from it."""
        return True

    def require_sound_labels(self) -> None:
        """Before the long work. Recognition has nothing to check."""

    def path_score(self, model: AcousticModel, utt: str, feats: Array, options: SearchOptions | None = None) -> float:
        try:
            return self.search_utterance(model, utt, feats, Notes(), SearchFor.PATH, options).loglike
        except UnusableUtteranceError:
            return -np.inf

    def stored_labels(self, utt: str, feats: Array) -> Labelled:
        if utt in self.labels and (states := self.labels.posteriors(utt, len(feats))).num_frames:
            return Labelled(utt, feats, states)
        raise UnusableUtteranceError("it has no alignment or lattice in --ali")

    def label(
        self,
        model: AcousticModel,
        utts: Iterable[str],
        notes: Notes,
        *,
        is_first: bool,
        needs: SearchFor = SearchFor.CONFIDENCE,
        options: SearchOptions | None = None,
    ) -> Iterator[Labelled]:
        """The first round takes its states from --ali, if that was given."""
        for utt in utts:
            notes.skipped.pop(utt, None)
            with notes.trying(utt):
                feats = self.data.features(utt, self.system)
                is_stored = is_first and self.paths.ali
                yield (
                    self.stored_labels(utt, feats)
                    if is_stored
                    else self.search_utterance(model, utt, feats, notes, needs, options)
                )


class Untranscribed(LabellingInputs):
    """States come from recognition."""

    has_transcripts = False

    def search_utterance(
        self,
        model: AcousticModel,
        utt: str,
        feats: Array,
        notes: Notes,
        needs: SearchFor,
        options: SearchOptions | None = None,
    ) -> Labelled:
        options = options or SearchOptions()
        search, plan = options.search or self.search, self.plan
        needs_output = needs in (SearchFor.OUTPUT, SearchFor.ALL) and (plan.lattices or plan.ctm)
        needs_confidence = needs in (SearchFor.CONFIDENCE, SearchFor.ALL)
        beam = Beam.of(search, lattice=needs_output or needs_confidence)
        found = self.decoder.decode(model, feats, beam, options.within, options.word_costs)
        path, raw, arcs = found.path, found.raw, None
        if len(path.alignment) != len(feats):
            raise UnusableUtteranceError("no path through the graph is as long as it is")
        if options.minimum_risk and raw is not None:
            raw = with_minimum_risk_path(raw, search.posterior_scale)
            path = raw.path
        if needs in (SearchFor.OUTPUT, SearchFor.ALL) and not path.is_complete:
            notes.remark("reach no end of the graph, so their words may be no whole sentence; try a wider --beam", utt)
        outcome, states = SearchResult(path), Posteriors.from_alignment(path.alignment)
        if needs_output and raw is not None:
            factor, lattice = options.pruning_factor, None
            if plan.lattices:
                scaled = raw if factor == 1 else raw.at_scale(factor)
                lattice = lattice_bytes(utt, scaled, factor * search.lattice_beam, notes)
            outcome = SearchResult(path, lattice, raw.word_confidences(search.posterior_scale) if plan.ctm else None)
        if needs_confidence and raw is not None:
            states, arcs = found.states(self.system.transitions, search.posterior_scale), np.unique(raw.arc_numbers)
        return Labelled(utt, feats, states, outcome, path.score / search.acwt, arcs)


def _pieces(speech: Labelled) -> Iterator[Labelled]:
    """A long recording's statistics would take several times the room of its features."""
    if len(speech.feats) <= _PIECE_FRAMES:
        yield speech
        return
    for start in range(0, len(speech.feats), _PIECE_FRAMES):
        feats = speech.feats[start : start + _PIECE_FRAMES]
        yield Labelled(speech.utt, feats, speech.states.between(start, start + len(feats)))


def joined(utterances: Iterable[Labelled], min_frames: int) -> Iterator[tuple[Array, Posteriors]]:
    """Utterances laid end to end, since some statistics cost less in long stretches."""
    waiting: list[Labelled] = []

    def flushed() -> tuple[Array, Posteriors]:
        return np.concatenate([one.feats for one in waiting]), Posteriors.joined([one.states for one in waiting])

    for speech in (piece for whole in utterances for piece in _pieces(whole)):
        waiting.append(speech)
        if sum(len(one.feats) for one in waiting) >= min_frames:
            yield flushed()
            waiting = []
    if waiting:
        yield flushed()
