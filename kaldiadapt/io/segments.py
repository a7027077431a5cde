"""Where each utterance lies in its recording."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from kaldiadapt.errors import bad_input
from kaldiadapt.io.text import fields, read_table, write_rows

ORIGINS = "recording_segments"  # like `segments`, for data from cuts, whose wav.scp has an entry for each utterance
ORIGIN_DURATIONS = "recording_durations"  # like reco2dur, for those recordings
OVERSHOOT_SECONDS = 0.5  # how far past its recording a segment may end, as in extract-segments


@dataclass(frozen=True)
class Segment:
    recording: str
    start: float
    end: float  # -1 is the end of the recording
    channel: int | None = None  # counted from 0

    def row(self) -> list[object]:
        return [self.recording, self.start, self.end, *([] if self.channel is None else [self.channel])]


def read_segments(path: Path) -> dict[str, Segment]:
    """Times that make no sense are left for the utterance's own reader to report."""
    segments = {}
    for utt, row in read_table(path).items():
        parts = fields(row)
        try:
            if len(parts) not in (3, 4) or not all(map(str.isdecimal, parts[3:])):
                raise ValueError(row)
            segments[utt] = Segment(parts[0], float(parts[1]), float(parts[2]), *map(int, parts[3:]))
        except ValueError:
            fault = f"expected a recording, a start and an end in seconds, and perhaps a channel from 0, found '{row}'"
            raise bad_input(f"{path}, key '{utt}'", fault, "Correct the line; numbers take a decimal point") from None
    return segments


@dataclass(frozen=True)
class Place:
    """In the terms of a CTM file."""

    name: str
    channel: str = "1"
    offset: float = 0.0


def read_places(folder: Path) -> dict[str, Place]:
    """Empty where each utterance is its own recording. Names follow reco2file_and_channel, as in get_train_ctm.sh."""
    path = next((folder / name for name in ("segments", ORIGINS) if (folder / name).exists()), None)
    table = folder / "reco2file_and_channel"
    files = read_table(table, columns=2) if table.exists() else {}
    places = {}
    for utt, segment in (read_segments(path) if path else {}).items():
        own = [segment.recording, str((segment.channel or 0) + 1)]
        name, channel = fields(files[segment.recording]) if segment.recording in files else own
        places[utt] = Place(name, channel, segment.start)
    return {} if all(place == Place(utt) for utt, place in places.items()) else places


def read_durations(folder: Path) -> dict[str, float]:
    """In seconds, by the names that `read_places` gives, as far as the data dir tells."""
    names = [ORIGIN_DURATIONS, "reco2dur", *([] if (folder / "segments").exists() else ["utt2dur"])]
    path = next((folder / name for name in names if (folder / name).exists()), None)
    table = folder / "reco2file_and_channel"
    files = read_table(table, columns=2) if table.exists() else {}
    seconds = {}
    for key, text in (read_table(path, columns=1) if path else {}).items():
        try:
            seconds[fields(files[key])[0] if key in files else key] = float(text)
        except ValueError:
            raise bad_input(f"{path}, key '{key}'", f"expected seconds, found '{text}'", "Correct the line") from None
    return seconds


@dataclass(frozen=True)
class CorpusNames:
    """What a folder of sound files calls the things whose ids cannot hold spaces. The tables are percent-encoded."""

    files: dict[str, str] = field(default_factory=dict)  # by recording: its path in the corpus, without the suffix
    speakers: dict[str, str] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        for name, table in (("reco2path", self.files), ("spk2name", self.speakers)):
            if table:
                write_rows(folder / name, ((key, quote(os.fsencode(value))) for key, value in sorted(table.items())))

    @classmethod
    def read(cls, folder: Path) -> "CorpusNames":
        tables = (read_table(path) if path.exists() else {} for path in (folder / "reco2path", folder / "spk2name"))
        names = cls(*({key: unquote(text, errors="surrogateescape") for key, text in one.items()} for one in tables))
        if outside := [path for path in names.files.values() if path.startswith("/") or ".." in path.split("/")]:
            raise bad_input(folder / "reco2path", f"'{outside[0]}' is no path within a corpus", "Correct the line")
        return names
