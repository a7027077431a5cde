"""Utterances with their states, from whichever source the command has: a folder, transcripts, or recognition."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.notes import Notes

if TYPE_CHECKING:
    from kaldiadapt.search.viterbi import BestPath


@dataclass(frozen=True, eq=False)
class Speech:
    utt: str
    feats: Array  # before any speaker transform
    states: Posteriors
    path: "BestPath | None" = None  # if the states come from a search


def word_ids(context: Context, utt: str, notes: Notes, role: str = "data") -> list[int]:
    text = context.data_dir(role).text
    if utt not in text:
        raise UnusableUtteranceError("it has no entry in text")
    ids, unknown = context.lang.encode(text[utt])
    notes.unknown_words.update(unknown)
    return ids


def searched(
    context: Context, model: AcousticModel, utt: str, feats: Array, notes: Notes, lattice: bool = True
) -> Speech:
    if context.has_transcripts:
        path = context.aligner.align(model, feats, word_ids(context, utt, notes))
        return Speech(utt, feats, Posteriors.from_alignment(path.alignment), path)
    found = context.decoder.decode(model, feats, lattice)
    if len(found.path.alignment) != len(feats):
        raise UnusableUtteranceError("no path through the graph is as long as it is")
    return Speech(utt, feats, found.posteriors, found.path)


def path_score(context: Context, model: AcousticModel, utt: str, feats: Array) -> float:
    """Of the best path, on the scale of acoustic log-likelihoods."""
    try:
        return loglike(context, searched(context, model, utt, feats, Notes(), lattice=False))
    except UnusableUtteranceError:
        return -np.inf


def loglike(context: Context, speech: Speech) -> float:
    acwt = (context.settings.align if context.has_transcripts else context.settings.search).acwt
    return -np.inf if speech.path is None else speech.path.score / acwt


def labelled(
    context: Context, model: AcousticModel, utts: Iterable[str], notes: Notes, is_first: bool, lattice: bool = True
) -> Iterator[Speech]:
    """The first round takes its states from --ali, if that was given."""
    for utt in utts:
        notes.skipped.pop(utt, None)
        with notes.trying(utt):
            feats = context.data.features(utt, context.system)
            if not is_first or "ali" not in context.paths:
                speech = searched(context, model, utt, feats, notes, lattice)
            elif utt in context.labels and (states := context.labels.posteriors(utt, len(feats))).num_frames:
                speech = Speech(utt, feats, states)
            else:
                raise UnusableUtteranceError("it has no alignment or lattice in --ali")
            yield speech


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


def require_labels(context: Context, role: str, source: str) -> None:
    """Stored alignments (`source` is ali or exp) that cover none of the data belong to other data."""
    labels, data = context.labels if source == "ali" else context.training_labels, context.data_dir(role)
    if not any(utt in labels for utt in data.speaker_of):
        fault = f"expected alignments of {data.folder}, found none, not even for '{next(iter(data.speaker_of))}'"
        raise bad_input(context.paths[source], fault, "Name the data dir that was aligned, or align this one first")


def training_states(context: Context, utt: str, num_frames: int | None) -> Posteriors:
    labels = context.training_labels
    if utt not in labels or not (states := labels.posteriors(utt, num_frames)).num_frames:
        raise UnusableUtteranceError("the exp dir has no alignment for this training utterance")
    return states


def known_transform(context: Context, utt: str, role: str = "data") -> Array | None:
    """The transform in the exp dir's own trans.N, which its training speakers have."""
    return context.training_transforms.get(utt, context.data_dir(role).speaker_of[utt])
