"""Reading Praat's TextGrids. praatio reads the two usual text forms; the chronological and binary ones are ours."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.text import decode_text

_BINARY = b"ooBinaryFile\x08TextGrid"
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|!.*|(?<!\S)([-+]?\.?\d\S*)')


@dataclass(frozen=True)
class Tier:
    name: str
    intervals: list[tuple[float, float, str]] | None  # None for a tier of points


def _binary(data: bytes) -> list[Tier]:
    place = len(_BINARY)

    def take(layout: str) -> tuple:
        nonlocal place
        place += struct.calcsize(layout)
        return struct.unpack_from(layout, data, place - struct.calcsize(layout))

    def text() -> str:
        if (length := take(">H")[0]) < 0xFFFF:
            return take(f"{length}s")[0].decode("latin-1")
        units = b""
        for _ in range(take(">H")[0]):  # characters, of which some take two units
            units += (unit := take("2s")[0]) + (take("2s")[0] if 0xD8 <= unit[0] < 0xDC else b"")
        return units.decode("utf-16-be")

    tiers = []
    for _ in range(take(">dd?i")[3]):
        has_intervals, name = take(f"{take('B')[0]}s")[0] == b"IntervalTier", text()
        items: list[Any] = [(*take(">dd" if has_intervals else ">d"), text()) for _ in range(take(">ddi")[2])]
        tiers.append(Tier(name, items if has_intervals else None))
    return tiers


def _tokens(text: str) -> Iterator[str]:
    """The strings and numbers, without comments and names."""
    return (one[2] or one[1].replace('""', '"') for one in _TOKEN.finditer(text) if one.lastindex)


def _chronological(text: str) -> list[Tier]:
    tokens, tiers = _tokens(text), []
    for _ in range(int([next(tokens) for _ in range(4)][3])):
        kind, name, _, _ = [next(tokens) for _ in range(4)]
        tiers.append(Tier(name, [] if kind == "IntervalTier" else None))
    for number in tokens:
        intervals, start, second = tiers[int(number) - 1].intervals, float(next(tokens)), next(tokens)
        if intervals is not None:
            intervals.append((start, float(second), next(tokens)))
    return tiers


def _long_or_short(text: str) -> list[Tier]:
    """praatio is given the short form, since in the long one it takes no exponent and trips on some labels."""
    from praatio.utilities.textgrid_io import parseTextgridStr

    items = [one[0] for one in _TOKEN.finditer(text) if one.lastindex]
    short = "\n".join(['"ooTextFile short"', items[1], "", *items[2:4], "<exists>", *items[4:], ""])
    found = parseTextgridStr(short, includeEmptyIntervals=True)["tiers"] if len(items) > 5 else []
    sizes = (5 + len(tier["entries"]) * (3 if tier["class"] == "IntervalTier" else 2) for tier in found)
    stated, place = [], 5
    for size in sizes:
        stated.append(5 + int(items[place + 4]) * (3 if items[place] == '"IntervalTier"' else 2) == size)
        place += size
    if items[1] != '"TextGrid"' or not all(stated) or len(found) != int(items[4]):
        raise ValueError("it holds fewer tiers or intervals than it states")
    return [
        Tier(
            tier["name"],
            [(float(a), float(b), label) for a, b, label in tier["entries"]]
            if tier["class"] == "IntervalTier"
            else None,
        )
        for tier in found
    ]


def read_textgrid(path: Path) -> list[Tier]:
    data = path.read_bytes()
    try:
        if data.startswith(_BINARY):
            return _binary(data)
        try:
            text = decode_text(data, path)
        except KaldiAdaptError:
            text = decode_text(data.decode("latin-1").encode(), path)  # one of Praat's preferences for writing
        return _chronological(text) if "chronological" in text[:40] else _long_or_short(text)
    except (ValueError, LookupError, StopIteration, RuntimeError, struct.error) as error:
        raise bad_input(
            path, f"is no whole TextGrid ({error or 'it ends early'})", "Save it again with Praat"
        ) from None
