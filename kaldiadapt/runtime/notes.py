"""What a command could not use. It is counted and listed, never dropped in silence."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.text import write_rows
from kaldiadapt.runtime.output import OutputDir, log
from kaldiadapt.search.wer import Score


@dataclass(frozen=True)
class Result:
    """What a command returns. Everything else is in `folder`."""

    folder: Path
    skipped: dict[str, str]  # utterance: reason
    score: Score | None = None


@dataclass
class Notes:
    skipped: dict[str, str] = field(default_factory=dict)
    unknown_words: set[str] = field(default_factory=set)

    @contextmanager
    def trying(self, utt: str) -> Iterator[None]:
        """Skip the rest of the block if the utterance proves unusable."""
        try:
            yield
        except UnusableUtteranceError as reason:
            self.skipped[utt] = str(reason)

    def take(self, others: Iterable["Notes"]) -> None:
        for other in others:
            self.skipped |= other.skipped
            self.unknown_words |= other.unknown_words

    def require_some_use(self, data: DataDir) -> None:
        if all(utt in self.skipped for utt in data.speaker_of):
            utt = next(iter(data.speaker_of))
            fault = f"none of its utterances can be used; for '{utt}', {self.skipped[utt]}"
            raise bad_input(data.folder, fault, "Check that the data, its text and the model belong together")

    def publish(self, out: OutputDir, score: Score | None = None) -> Result:
        skipped = dict(sorted(self.skipped.items()))
        if skipped:
            write_rows(out.staging / "skipped.txt", skipped.items())
            log.warning("%d utterances could not be used; %s gives the reasons", len(skipped), out.path / "skipped.txt")
        if self.unknown_words:
            path = out.staging / "unknown_words.txt"
            write_rows(path, ([word] for word in sorted(self.unknown_words)))
            log.warning("%d words are not in the lexicon; see %s", len(self.unknown_words), out.path / path.name)
        out.publish()
        return Result(out.path, skipped, score)
