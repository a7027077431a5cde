"""Kaldi's numbered files, one for each job, split as utils/split_data.sh splits a data dir."""

import bisect
import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from kaldiadapt.arrays import offsets_of
from kaldiadapt.io.tables import archive_stream
from kaldiadapt.io.text import write_text


def split_by_speaker(speaker_of: Mapping[str, str], jobs: int) -> dict[str, int]:
    """Each speaker's job, counted from 1. Stock scripts pair ali.N.gz with the N-th split, so this must be theirs.

    Speakers start in equal runs. Then those at the border of two jobs cross it while that evens out the utterances.
    """
    counts = Counter(speaker_of[utt] for utt in sorted(speaker_of))
    before = offsets_of(list(counts.values())).tolist()
    borders = [-(-job * len(counts) // jobs) for job in range(jobs + 1)]

    def imbalance(border: int, place: int) -> int:
        return abs(before[borders[border + 1]] - 2 * before[place] + before[borders[border - 1]])

    earlier: list[int] = []
    while borders != earlier:
        earlier = borders.copy()
        for job in range(jobs):
            for border, step in ((job + 1, -1), (job, 1)):
                can_move = 0 < border < jobs and borders[job] < borders[job + 1]
                if can_move and imbalance(border, borders[border] + step) < imbalance(border, borders[border]):
                    borders[border] += step
    return {speaker: bisect.bisect_right(borders, place) for place, speaker in enumerate(counts)}


class JobFiles:
    def __init__(self, folder: Path, speaker_of: Mapping[str, str], jobs: int = 1) -> None:
        self._folder, self._speaker_of, self._jobs = folder, speaker_of, jobs
        self._job_of = split_by_speaker(speaker_of, jobs)

    def write(self, name: str, entries: Iterable[tuple[str, bytes]], *, by_speaker: bool = False) -> None:
        """`name` has {} for the job. Each file keeps the order of the entries."""
        with contextlib.ExitStack() as stack:
            paths = (self._folder / name.format(job + 1) for job in range(self._jobs))
            streams = [stack.enter_context(archive_stream(path)) for path in paths]
            for key, encoded in entries:
                streams[self._job_of[key if by_speaker else self._speaker_of[key]] - 1].write(
                    key.encode() + b" " + encoded
                )
        write_text(self._folder / "num_jobs", f"{self._jobs}\n")
