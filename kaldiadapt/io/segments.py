"""Where each utterance lies in its recording."""

from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.errors import bad_input
from kaldiadapt.io.text import fields, read_table

ORIGINS = "recording_segments"  # like `segments`, for data from cuts, whose wav.scp has an entry for each utterance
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
