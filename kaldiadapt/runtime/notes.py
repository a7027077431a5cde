"""What a command could not use. It is counted and listed, never dropped in silence."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kaldiadapt.errors import UnusableUtteranceError, bad_input, log
from kaldiadapt.io.datadir import SKIPPED, UNPAIRED, DataDir
from kaldiadapt.io.text import write_rows
from kaldiadapt.runtime.output import OutputDir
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
    remarks: dict[str, set[str]] = field(default_factory=dict)  # what was repaired or is doubtful: the utterances

    def remark(self, what: str, utt: str) -> None:
        """`what` completes "N utterances ..."."""
        self.remarks.setdefault(what, set()).add(utt)

    @contextmanager
    def trying(self, utt: str) -> Iterator[None]:
        """Skip the rest of the block if the utterance proves unusable."""
        try:
            yield
        except UnusableUtteranceError as reason:
            self.skipped[utt] = " ".join(str(reason).split())

    def take(self, others: Iterable["Notes"]) -> None:
        for other in others:
            self.skipped |= other.skipped
            self.unknown_words |= other.unknown_words
            for what, utts in other.remarks.items():
                self.remarks.setdefault(what, set()).update(utts)

    def require_most_of(self, utts: Collection[str], where: Path) -> None:
        """A run that loses most of its utterances has failed. It names the commonest kind of reason."""
        lost = [utt for utt in utts if utt in self.skipped]
        if not utts:
            raise bad_input(where, "holds no utterances", "Check the path")
        if 2 * len(lost) > len(utts):
            kinds = {utt: re.sub(r"\S*[\d/']\S*", "", self.skipped[utt]) for utt in lost}
            counts = Counter(kinds.values())
            utt = max(lost, key=lambda utt: counts[kinds[utt]])
            reason = self.skipped[utt].rstrip(".")
            fault = f"{len(lost)} of its {len(utts)} utterances cannot be used; for '{utt}', {reason}"
            raise bad_input(where, fault, "Check that the data, its text and the model belong together")

    def account_for(self, data: DataDir) -> None:
        self.skipped |= data.strays
        # A folder of sound files may hold any number that are not meant to be aligned.
        utts = [utt for utt in data.speaker_of if not self.skipped.get(utt, "").endswith(UNPAIRED)]
        self.require_most_of([*utts, *data.strays], data.origin or data.folder)

    def publish(self, out: OutputDir, score: Score | None = None, *, tells_skipped: bool = True) -> Result:
        skipped = dict(sorted(self.skipped.items()))
        if skipped:
            write_rows(out.staging / SKIPPED, skipped.items())
        if skipped and tells_skipped:
            log.warning("%d utterances could not be used; %s gives the reasons", len(skipped), out.path / SKIPPED)
        if self.unknown_words:
            path = out.staging / "unknown_words.txt"
            write_rows(path, ([word] for word in sorted(self.unknown_words)))
        for what, utts in sorted(self.remarks.items()):
            log.warning("%d utterances, such as '%s', %s", len(utts), min(utts), what)
        if self.remarks:
            write_rows(
                out.staging / "remarks.txt", sorted((u, what) for what, utts in self.remarks.items() for u in utts)
            )
        out.publish()
        return Result(out.path, skipped, score)
