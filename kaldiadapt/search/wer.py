"""Word errors, and how far a difference in them can be trusted."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import log
from kaldiadapt.io.spelling import bare

Transcripts = Mapping[str, Sequence[str]]
_RESAMPLES = 2000


@dataclass(frozen=True)
class Score:
    """Error counts. An utterance with no hypothesis counts as all deleted."""

    words: int
    insertions: int
    deletions: int
    substitutions: int
    sentences: int
    wrong_sentences: int
    missing: int

    @property
    def errors(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def wer(self) -> float:
        """In percent."""
        return 100 * self.errors / max(self.words, 1)

    def __str__(self) -> str:
        """The format of Kaldi's compute-wer."""
        return (
            f"%WER {self.wer:.2f} [ {self.errors} / {self.words}, {self.insertions} ins, {self.deletions} del, "
            f"{self.substitutions} sub ]{' [PARTIAL]' if self.missing else ''}\n"
            f"%SER {100 * self.wrong_sentences / max(self.sentences, 1):.2f} "
            f"[ {self.wrong_sentences} / {self.sentences} ]\n"
            f"Scored {self.sentences} sentences, {self.missing} not present in hyp.\n"
        )


def error_table(references: Transcripts, hypotheses: Transcripts) -> Array:
    """[utterances, 4] in the references' order: words, insertions, deletions, substitutions."""
    rows = []
    for key, reference in references.items():
        pair = [
            [unicodedata.normalize("NFC", word) for word in words] for words in (reference, hypotheses.get(key, ()))
        ]
        edits = kaldialign.edit_distance(*pair) if reference else {"ins": len(pair[1]), "del": 0, "sub": 0}
        rows.append((len(reference), edits["ins"], edits["del"], edits["sub"]))
    return np.array(rows, np.int64).reshape(-1, 4)


def count_errors(references: Transcripts, hypotheses: Transcripts) -> Score:
    table = error_table(references, hypotheses)
    words, insertions, deletions, substitutions = table.sum(axis=0).tolist()
    missing = sum(key not in hypotheses for key in references)
    return Score(words, insertions, deletions, substitutions, len(table), int(table[:, 1:].any(axis=1).sum()), missing)


def bootstrap_interval(errors: Array, words: Array) -> tuple[float, float]:
    """A 95% interval of sum(errors) / sum(words), in points, by resampling their items: utterances or speakers.

    For a paired interval, pass each item's difference in errors between two systems.
    """
    random = np.random.default_rng(0)
    draws = (random.integers(len(words), size=len(words)) for _ in range(_RESAMPLES))
    low, high = np.percentile([100 * errors[draw].sum() / max(words[draw].sum(), 1) for draw in draws], [2.5, 97.5])
    return float(low), float(high)


def warn_of_spelling(references: Transcripts, hypotheses: Transcripts, where: object) -> None:
    """For scoring without a lexicon, which takes the words as they stand."""
    plain = [
        {utt: [form for word in words if (form := bare(word))] for utt, words in one.items()}
        for one in (references, hypotheses)
    ]
    if (fewer := count_errors(references, hypotheses).errors - count_errors(*plain).errors) > 0:
        log.warning("%s: %d of the errors are differences in letter case or punctuation alone", where, fewer)
