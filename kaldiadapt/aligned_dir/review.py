"""The table of utterances to check by hand, worst first."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.errors import log
from kaldiadapt.io.segments import CorpusNames, Place, read_places
from kaldiadapt.io.spelling import shown
from kaldiadapt.io.text import write_rows
from kaldiadapt.io.timed_text import Timed
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import SearchResult
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.fit import DOUBTFUL, Fit

REVIEW = "check.tsv"
_NOT_ALIGNED, _WRONG_TEXT, _UNMATCHED = 4.0, 3.0, 2.0  # scores; a stretch that fits poorly has its own, up to 1
_UNKNOWN_WORD = 0.05
_DEVIATIONS = 3  # median absolute ones


@dataclass(frozen=True)
class Doubt:
    utt: str
    score: float
    seconds: float  # where to listen, from the start of the utterance
    reason: str
    is_relative: bool = False  # if so, it counts only where it stands out among the utterances


def doubts_of(
    inputs: Transcribed, utt: str, outcome: SearchResult, words: list[Timed], unmatched: list[Timed]
) -> list[Doubt]:
    """`unmatched` holds speech without text, which has no label, and text without speech."""
    fit, spelt, doubts = outcome.fit or Fit(), inputs.text[utt], []
    if fit.misfit > inputs.settings.text.most_misfit:
        doubts.append(Doubt(utt, _WRONG_TEXT + min(fit.worst, 0.99), 0.0, "the text does not fit the speech"))
    elif fit.worst:
        at = fit.frame * inputs.frame_shift
        near = " ".join(word.label for word in words if word.start < at + 0.25 and word.end > at - 0.25)
        reason = f"'{near}' fits poorly" if near else "a pause holds a sound that the text lacks"
        doubts.append(Doubt(utt, min(fit.worst, 1), at, reason, is_relative=True))
    for start, end, text, _ in unmatched:
        reason = f"'{text}' was not heard" if text else f"{end - start:.1f} s of speech are not in the text"
        doubts.append(Doubt(utt, _UNMATCHED, start, reason))
    if unknown := [word for word, number in zip(spelt.words, spelt.ids, strict=True) if not number]:
        at = next((word.start for word in words if unknown[0] in word.label), 0.0)
        doubts.append(Doubt(utt, _UNKNOWN_WORD, at, f"not in the dictionary: {' '.join(map(shown, unknown))}"))
    return doubts


def _standing_out(doubts: list[Doubt]) -> list[Doubt]:
    """In noisy speech every utterance has a stretch that fits poorly."""
    scores = np.array([one.score for one in doubts if one.is_relative] or [0.0])
    usual = np.median(scores) + _DEVIATIONS * np.median(np.abs(scores - np.median(scores)))
    least = np.clip(usual, DOUBTFUL / 2, DOUBTFUL)
    return [one for one in doubts if not one.is_relative or one.score > least]


def write_review(runner: Runner[Transcribed], doubts: list[Doubt], notes: Notes, names: CorpusNames) -> None:
    data, places, by_utt = runner.inputs.data, read_places(runner.inputs.data.folder), dict[str, list[Doubt]]()
    lost = [Doubt(utt, _NOT_ALIGNED, 0.0, f"not aligned: {reason}") for utt, reason in notes.skipped.items()]
    for doubt in sorted([*lost, *_standing_out(doubts)], key=lambda one: (-one.score, one.utt, one.seconds)):
        by_utt.setdefault(doubt.utt, []).append(doubt)
    rows = []
    for utt, own in by_utt.items():
        place, speaker = places.get(utt, Place(utt)), data.speaker_of.get(utt, "")
        file = names.files.get(place.name) or names.files.get(utt.removeprefix(f"{speaker}-"), place.name)
        seconds, reasons = f"{place.offset + own[0].seconds:.2f}", "; ".join(one.reason for one in own[:5])
        rows.append((utt, file, names.speakers.get(speaker, speaker), seconds, f"{own[0].score:.2f}", reasons))
    write_rows(
        runner.out.staging / REVIEW, [("utterance", "file", "speaker", "seconds", "score", "reason"), *rows], "\t"
    )
    if rows:
        log.info("%s lists %d utterances to check by hand, worst first", runner.out.path / REVIEW, len(rows))
