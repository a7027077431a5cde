"""The `kaldiadapt-words` file: how often each speaker said each word, by its spelling, so that any graph can use it."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from kaldiadapt.io.bundles import damaged_if_odd
from kaldiadapt.io.records import read_record, write_record
from kaldiadapt.io.text import fields

WORD_COUNTS, _KIND = "word_counts.json", "kaldiadapt-words"


@dataclass(frozen=True, eq=False)
class WordCounts:
    by_key: dict[str, dict[str, int]] = field(default_factory=dict)
    is_pooled: bool = False  # whether a speaker may learn from the others
    recognised: dict[str, list[str]] = field(default_factory=dict)  # by utterance, since none may vouch for itself

    @cached_property
    def total(self) -> Counter[str]:
        total: Counter[str] = Counter()
        for counts in self.by_key.values():
            total.update(counts)
        return total

    def write(self, folder: Path) -> None:
        if self.by_key:
            guesses = {utt: " ".join(words) for utt, words in sorted(self.recognised.items())}
            record = {"pooled": self.is_pooled, "counts": dict(sorted(self.by_key.items())), "recognised": guesses}
            write_record(folder / WORD_COUNTS, _KIND, record)

    @classmethod
    def read(cls, folder: Path) -> "WordCounts":
        if not (folder / WORD_COUNTS).exists():
            return cls()
        record = read_record(folder / WORD_COUNTS, _KIND)
        with damaged_if_odd(folder / WORD_COUNTS):
            counts = {key: {word: abs(int(n)) for word, n in own.items()} for key, own in record["counts"].items()}
            guesses = record["recognised"] if record["format_version"] > 1 else {}
            return cls(counts, bool(record["pooled"]), {utt: fields(line) for utt, line in guesses.items()})
