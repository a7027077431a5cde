"""Several systems' errors on one test set, each against the first or the one before."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.search.wer import Transcripts, bootstrap_interval, error_table

FEWEST_SPEAKERS = 10


@dataclass(frozen=True)
class Entry:
    name: str
    hypotheses: Transcripts
    reports: dict[str, dict[str, Any]] = field(default_factory=dict)  # what adaptation chose, by speaker
    sizes: list[tuple[str, int, int]] = field(default_factory=list)  # of each pdf: phone, frames, Gaussians


class Comparison:
    HEADINGS = (
        "system",
        "WER %",
        "95% interval",
        "errors",
        "change",
        "paired 95% interval",
        "verdict",
        "speakers worse",
    )

    def __init__(
        self, references: Transcripts, speaker_of: dict[str, str], entries: list[Entry], *, stepwise: bool = False
    ) -> None:
        self.references, self.entries, self.is_stepwise = references, entries, stepwise
        tables = [error_table(references, entry.hypotheses) for entry in entries]
        self.words, self.errors = tables[0][:, 0], [table[:, 1:].sum(axis=1) for table in tables]
        self.speakers = sorted({speaker_of[utt] for utt in references})
        numbers = {speaker: number for number, speaker in enumerate(self.speakers)}
        self._speaker_of = np.array([numbers[speaker_of[utt]] for utt in references])

    def speaker_rates(self, index: int) -> Array:
        errors, words = (np.bincount(self._speaker_of, values) for values in (self.errors[index], self.words))
        return 100 * errors / np.maximum(words, 1)

    def rate(self, index: int) -> float:
        return float(100 * self.errors[index].sum() / max(self.words.sum(), 1))

    def interval(self, index: int) -> tuple[float, float]:
        return self._interval(self.errors[index])

    @property
    def resampled(self) -> str:
        """A speaker's utterances are not independent, but a few speakers give no usable interval."""
        return "speakers" if len(self.speakers) >= FEWEST_SPEAKERS else "utterances"

    @property
    def note(self) -> str:
        changes = "Each change is from the row above. " * self.is_stepwise
        if self.resampled == "speakers":
            return f"{changes}The intervals come from resampling the {len(self.speakers)} speakers."
        reason = f"there are fewer than {FEWEST_SPEAKERS} speakers, so they hold only for these"
        return f"{changes}The intervals come from resampling utterances: {reason}."

    def _interval(self, errors: Array) -> tuple[float, float]:
        if self.resampled == "utterances":
            return bootstrap_interval(errors, self.words)
        return bootstrap_interval(np.bincount(self._speaker_of, errors), np.bincount(self._speaker_of, self.words))

    def row(self, index: int) -> list[str]:
        errors, (low, high) = self.errors[index], self.interval(index)
        cells = [self.entries[index].name, f"{self.rate(index):.2f}", f"{low:.1f} to {high:.1f}"]
        cells.append(f"{errors.sum()} / {self.words.sum()}")
        if index == 0:
            return [*cells, "", "", "baseline", ""]
        base = index - 1 if self.is_stepwise else 0
        low, high = self._interval(errors - self.errors[base])
        verdict = "better" if high < 0 else "worse" if low > 0 else "within noise"
        worse = f"{(self.speaker_rates(index) > self.speaker_rates(base)).sum()} of {len(self.speakers)}"
        return [*cells, f"{self.rate(index) - self.rate(base):+.2f}", f"{low:+.1f} to {high:+.1f}", verdict, worse]

    @property
    def rows(self) -> list[list[str]]:
        return [list(self.HEADINGS), *map(self.row, range(len(self.entries)))]


def aligned_text(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)
