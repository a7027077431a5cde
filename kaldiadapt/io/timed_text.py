"""Labels with their times: CTM files and Praat TextGrids."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from kaldiadapt.io.segments import Place
from kaldiadapt.io.text import write_rows, write_text

BY_UTTERANCE = "by_utterance"  # holds the CTM files in each utterance's own time, where that differs


class Timed(NamedTuple):
    start: float  # seconds from the start of the utterance
    end: float
    label: str
    confidence: float | None = None


def _ctm_row(place: Place, item: Timed) -> list[str]:
    row = [place.name, place.channel, f"{place.offset + item.start:.3f}", f"{item.end - item.start:.3f}", item.label]
    return row if item.confidence is None else [*row, f"{item.confidence:.2f}"]


def write_ctm(
    path: Path, utterances: Callable[[], Iterable[tuple[str, list[Timed]]]], places: dict[str, Place]
) -> None:
    """In the time of the recordings. `utterances` is called once for each file."""
    own = (_ctm_row(Place(utt), item) for utt, items in utterances() for item in items)
    if all(place == Place(utt) for utt, place in places.items()):
        write_rows(path, own)
        return
    write_rows(path.parent / BY_UTTERANCE / path.name, own)
    rows = (_ctm_row(places.get(utt, Place(utt)), item) for utt, items in utterances() for item in items)
    write_rows(path, sorted(rows, key=lambda row: (row[0], row[1], float(row[2]))))


def _filled(items: list[Timed], end: float) -> list[Timed]:
    """Praat wants intervals that cover the whole time and do not overlap."""
    intervals, now = [], 0.0
    for item in sorted(items):
        start, stop = max(round(item.start, 4), now), round(item.end, 4)
        if stop > start:
            intervals += [Timed(now, start, ""), Timed(start, stop, item.label)]
            now = stop
    return [item for item in (*intervals, Timed(now, end, "")) if item.end > item.start]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def write_textgrid(path: Path, tiers: dict[str, list[Timed]], end: float) -> None:
    end = round(end, 4)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {end}"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, items) in enumerate(tiers.items(), 1):
        intervals = _filled(items, end)
        head = ['class = "IntervalTier"', f"name = {_quoted(name)}", "xmin = 0", f"xmax = {end}"]
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in (*head, f"intervals: size = {len(intervals)}"))]
        lines += [
            f"        intervals [{index}]:\n            xmin = {one.start}\n            xmax = {one.end}\n"
            f"            text = {_quoted(one.label)}"
            for index, one in enumerate(intervals, 1)
        ]
    write_text(path, "\n".join(lines) + "\n")
