"""Labels with their times: CTM files and Praat TextGrids."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldiadapt.io.segments import Place

BY_UTTERANCE = "by_utterance"  # holds the CTM files in each utterance's own time, where that differs


class Timed(NamedTuple):
    start: float  # seconds from the start of the utterance
    end: float
    label: str
    confidence: float | None = None


def _ctm_lines(place: Place, items: list[Timed]) -> list[str]:
    head, offset = f"{place.name} {place.channel}", place.offset
    return [
        f"{head} {offset + start:.3f} {end - start:.3f} {label}{'' if sure is None else f' {sure:.2f}'}\n"
        for start, end, label, sure in items
    ]


def _by_recording(line: str) -> tuple[str, str, float]:
    name, channel, start, _ = line.split(" ", 3)
    return name, channel, float(start)


def ctm_files(name: str, utterances: Iterable[tuple[str, list[Timed]]], places: dict[str, Place]) -> dict[str, str]:
    """The texts by their paths. That of `name` is in the time of the recordings."""
    own, placed = [], []
    for utt, items in utterances:
        own.append("".join(_ctm_lines(Place(utt), items)))
        placed += _ctm_lines(places.get(utt, Place(utt)), items) if places else []
    if not places:
        return {name: "".join(own)}
    return {f"{BY_UTTERANCE}/{name}": "".join(own), name: "".join(sorted(placed, key=_by_recording))}


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _filled(items: list[Timed], end: float) -> tuple[list[float], list[str]]:
    """Bounds, and the labels between them. Praat wants intervals that cover the whole time and do not overlap."""
    bounds, labels = [0.0], []
    ordered = sorted(items)
    for (start, stop), item in zip(np.round([item[:2] for item in ordered], 4).tolist(), ordered, strict=True):
        stop = min(stop, end)
        if stop > max(start, bounds[-1]):
            if start > bounds[-1]:
                bounds.append(start)
                labels.append("")
            bounds.append(stop)
            labels.append(item.label)
    return ([*bounds, end], [*labels, ""]) if end > bounds[-1] else (bounds, labels)


def textgrid(tiers: dict[str, list[Timed]], seconds: float) -> str:
    """Praat's long text form, for a recording of this length."""
    end = round(seconds, 7)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {end}"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, items) in enumerate(tiers.items(), 1):
        bounds, labels = _filled(items, end)
        head = ['class = "IntervalTier"', f"name = {_quoted(name)}", "xmin = 0", f"xmax = {end}"]
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in (*head, f"intervals: size = {len(labels)}"))]
        lines += [
            f"        intervals [{index}]:\n            xmin = {start}\n            xmax = {stop}\n"
            f"            text = {_quoted(label)}"
            for index, ((start, stop), label) in enumerate(zip(pairwise(map(str, bounds)), labels, strict=True), 1)
        ]
    return "\n".join(lines) + "\n"
