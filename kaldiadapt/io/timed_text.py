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


def _ctm_lines(items: list[Timed], offset: float) -> list[str]:
    """Without their first two fields."""
    return [
        f"{offset + start:.3f} {end - start:.3f} {label}{'' if sure is None else f' {sure:.2f}'}\n"
        for start, end, label, sure in items
    ]


def _text(place: Place, lines: list[str]) -> str:
    return f"{place.name} {place.channel} ".join(["", *lines])


def ctm_files(name: str, utterances: Iterable[tuple[str, list[Timed]]], places: dict[str, Place]) -> dict[str, str]:
    """The texts by their paths. That of `name` is in the time of the recordings."""
    own, placed = [], dict[Place, list[str]]()
    for utt, items in utterances:
        own.append(_text(Place(utt), lines := _ctm_lines(items, 0)))
        if places:
            place = places.get(utt, Place(utt))
            track = placed.setdefault(Place(place.name, place.channel), [])
            track += _ctm_lines(items, place.offset) if place.offset else lines
    if not places:
        return {name: "".join(own)}
    texts = (
        _text(track, sorted(placed[track], key=lambda line: float(line.partition(" ")[0])))
        for track in sorted(placed, key=lambda track: (track.name, track.channel))
    )
    return {f"{BY_UTTERANCE}/{name}": "".join(own), name: "".join(texts)}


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
