"""Utterances with their states, from whichever source the command has: a folder, transcripts, or recognition."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.io.datadir import read_data_text
from kaldiadapt.io.expdir import read_tree
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes

if TYPE_CHECKING:
    from kaldiadapt.search.aligner import Aligner
    from kaldiadapt.search.viterbi import BestPath


@dataclass(frozen=True, eq=False)
class Speech:
    utt: str
    feats: Array  # before any speaker transform
    states: Posteriors
    path: "BestPath | None" = None  # if the states come from a search
    loglike: float = -np.inf  # of that path, on the scale of acoustic log-likelihoods


class Speeches(Inputs, ABC):
    """Inputs that can find the states of their utterances. The drivers take nothing else."""

    has_transcripts: ClassVar[bool]

    @abstractmethod
    def searched(self, model: AcousticModel, utt: str, feats: Array, notes: Notes, *, confidence: bool) -> Speech: ...

    def path_score(self, model: AcousticModel, utt: str, feats: Array) -> float:
        try:
            return self.searched(model, utt, feats, Notes(), confidence=False).loglike
        except UnusableUtteranceError:
            return -np.inf

    def labelled(
        self, model: AcousticModel, utts: Iterable[str], notes: Notes, *, is_first: bool, confidence: bool = True
    ) -> Iterator[Speech]:
        """The first round takes its states from --ali, if that was given."""
        for utt in utts:
            notes.skipped.pop(utt, None)
            with notes.trying(utt):
                feats = self.data.features(utt, self.system)
                if not (is_first and self.paths.ali):
                    speech = self.searched(model, utt, feats, notes, confidence=confidence)
                elif utt in self.labels and (states := self.labels.posteriors(utt, len(feats))).num_frames:
                    speech = Speech(utt, feats, states)
                else:
                    raise UnusableUtteranceError("it has no alignment or lattice in --ali")
                yield speech


class Untranscribed(Speeches):
    """States come from recognition."""

    has_transcripts = False

    def searched(self, model: AcousticModel, utt: str, feats: Array, notes: Notes, *, confidence: bool) -> Speech:
        found = self.decoder.decode(model, feats, lattice=confidence)
        if len(found.path.alignment) != len(feats):
            raise UnusableUtteranceError("no path through the graph is as long as it is")
        return Speech(utt, feats, found.posteriors, found.path, found.path.score / self.settings.search.acwt)


class Transcribed(Speeches):
    """States come from forced alignment."""

    has_transcripts = True

    @cached_property
    def text(self) -> dict[str, list[str]]:
        return read_data_text(self.data.folder)

    @cached_property
    def dev_text(self) -> dict[str, list[str]]:
        return read_data_text(self.dev.folder)

    @cached_property
    def aligner(self) -> "Aligner":
        from kaldiadapt.search.aligner import Aligner

        tree = read_tree(self.exp, self.system)
        return Aligner(self.lang.lexicon, tree, self.system.transitions, self.settings.align)

    def word_ids(self, utt: str, notes: Notes, text: dict[str, list[str]] | None = None) -> list[int]:
        text = self.text if text is None else text
        if utt not in text:
            raise UnusableUtteranceError("it has no entry in text")
        ids, unknown = self.lang.encode(text[utt])
        notes.unknown_words.update(unknown)
        return ids

    def searched(self, model: AcousticModel, utt: str, feats: Array, notes: Notes, *, confidence: bool) -> Speech:
        path = self.aligner.align(model, feats, self.word_ids(utt, notes))
        return Speech(
            utt, feats, Posteriors.from_alignment(path.alignment), path, path.score / self.settings.align.acwt
        )


def joined(utterances: Iterable[Speech], min_frames: int) -> Iterator[tuple[Array, Posteriors]]:
    """Utterances laid end to end, since some statistics cost less in long stretches."""
    waiting: list[Speech] = []

    def flushed() -> tuple[Array, Posteriors]:
        return np.concatenate([one.feats for one in waiting]), Posteriors.joined([one.states for one in waiting])

    for speech in utterances:
        waiting.append(speech)
        if sum(len(one.feats) for one in waiting) >= min_frames:
            yield flushed()
            waiting = []
    if waiting:
        yield flushed()
