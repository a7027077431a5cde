"""The times of a forced alignment, as CTM files and TextGrids."""

import functools
import itertools
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from kaldiadapt.drivers.last_pass import PassResults
from kaldiadapt.io.datadir import group_by_value
from kaldiadapt.io.segments import Place, read_places
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.io.timed_text import BY_UTTERANCE, Timed, ctm_files, textgrid
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import SearchResult, SearchResults
from kaldiadapt.runtime.steps import Stored
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.word_times import phones_of, spans_from_labels

_UNIT_UTTERANCES = 100
Tiers = dict[str, list[Timed]]


@dataclass(frozen=True)
class Recordings:
    """A unit of work."""

    utts: dict[str, list[str]]  # by the recording's name
    files: dict[str, Stored[SearchResults]]  # by utterance
    places: dict[str, Place]


@dataclass(frozen=True)
class Times:
    ctms: dict[str, str]  # a part of each file, by its path
    textgrids: dict[str, str]
    unmatched: list[list[str]]


def _tiers(inputs: Transcribed, utt: str, outcome: SearchResult) -> Tiers:
    (phones, bounds), shift = phones_of(inputs.system.transitions, outcome.path.alignment), inputs.frame_shift
    spans, names = spans_from_labels(outcome.path, phones, bounds, inputs.lang.pauses), inputs.lang.phones
    unspoken = set(outcome.unmatched.words.tolist()) if outcome.unmatched else set()
    words = [word for place, word in enumerate(inputs.text[utt].words) if place not in unspoken]
    tiers = {
        "words": [Timed(a * shift, b * shift, word) for (a, b), word in zip(spans, words, strict=True)],
        "phones": [Timed(a * shift, b * shift, names[n]) for (a, b), n in zip(pairwise(bounds), phones, strict=True)],
    }
    if outcome.unmatched is not None:
        tiers["unmatched"] = [Timed(a, b, "not in the text") for a, b in (outcome.unmatched.frames * shift).tolist()]
    return tiers


def _unmatched(inputs: Transcribed, utt: str, outcome: SearchResult, words: list[Timed]) -> list[Timed]:
    """Stretches of speech, which have no label, and of text, which lie where the spoken word before them ends."""
    if outcome.unmatched is None:
        return []
    items = [Timed(start, end, "") for start, end in (outcome.unmatched.frames * inputs.frame_shift).tolist()]
    spoken_before = {place: place - rank for rank, place in enumerate(outcome.unmatched.words.tolist())}
    for count, places in itertools.groupby(spoken_before, spoken_before.__getitem__):
        at = words[count - 1].end if count else 0.0
        items.append(Timed(at, at, " ".join(inputs.text[utt].words[place] for place in places)))
    return sorted(items)


def _file_name(name: str) -> str:
    """An id may hold anything but white space."""
    safe = re.sub(r"^\.|[/\\%]", lambda match: f"%{ord(match[0]):02X}", name)
    return safe if len(safe.encode()) < 200 else f"{safe[:40]}-{zlib.crc32(name.encode()):08x}"


def _joined(inputs: Transcribed, own: dict[str, Tiers], offsets: dict[str, float]) -> Tiers:
    """Those of one recording's utterances. With several speakers or channels, each has its own."""
    tiers: Tiers = {}
    speakers = {utt: inputs.data.speaker_of[utt] for utt in own}
    is_shared = len(set(speakers.values())) > 1
    for utt in sorted(own, key=offsets.__getitem__):
        prefix, offset = f"{speakers[utt]} - " if is_shared else "", offsets[utt]
        while tiers.get(prefix + "phones") and tiers[prefix + "phones"][-1].end > offset + inputs.frame_shift:
            prefix += "overlap - "  # the intervals of one tier cannot overlap
        for kind, items in own[utt].items():
            moved = [Timed(offset + a, offset + b, label) for a, b, label, _ in items] if offset else items
            tiers.setdefault(prefix + kind, []).extend(moved)
    return tiers


def format_times(inputs: Transcribed, unit: Recordings) -> Times:
    load, tiers, rows = functools.lru_cache(1)(Stored.load), {}, []
    offsets = {utt: unit.places.get(utt, Place(utt)).offset for utt in unit.files}
    for utt, file in sorted(unit.files.items()):
        outcome, offset = load(file).outcomes[utt], offsets[utt]
        tiers[utt] = _tiers(inputs, utt, outcome)
        for start, end, text, _ in _unmatched(inputs, utt, outcome, tiers[utt]["words"]):
            rows.append([utt, "text" if text else "audio", f"{offset + start:.2f}", f"{offset + end:.2f}", text])
    ctms: dict[str, str] = {}
    for kind in ("words", "phones"):
        ctms |= ctm_files(f"{kind}.ctm", ((utt, own[kind]) for utt, own in tiers.items()), unit.places)
    grids = {name: _joined(inputs, {utt: tiers[utt] for utt in utts}, offsets) for name, utts in unit.utts.items()}
    return Times(ctms, {name: textgrid(grid) for name, grid in grids.items()}, rows)


def _units(outcomes: PassResults, places: dict[str, Place]) -> Iterator[Recordings]:
    unit = Recordings({}, {}, {})
    for name, utts in group_by_value({utt: places.get(utt, Place(utt)).name for utt in outcomes.file_of}).items():
        if len(unit.files) >= _UNIT_UTTERANCES:
            yield unit
            unit = Recordings({}, {}, {})
        unit.utts[name] = utts
        unit.files.update({utt: outcomes.file_of[utt] for utt in utts})
        unit.places.update({utt: places.get(utt, Place(utt)) for utt in utts if places})
    yield unit


def write_times(runner: Runner[Transcribed], outcomes: PassResults) -> None:
    folder, rows = runner.out.staging, []
    for part in runner.run("times", format_times, list(_units(outcomes, read_places(runner.inputs.data.folder)))):
        for name, text in part.ctms.items():
            write_text(folder / name, text, append=True)
        for name, text in part.textgrids.items():
            write_text(folder / "textgrids" / f"{_file_name(name)}.TextGrid", text)
        rows += part.unmatched
    for path in folder.glob(f"{BY_UTTERANCE}/*.ctm"):  # the parts came in the order of the recordings
        lines = path.read_text(encoding="utf-8").split("\n")[:-1]
        write_rows(path, ([line] for line in sorted(lines, key=lambda line: line.partition(" ")[0])))
    if rows:
        head = ["utterance", "kind", "start", "end", "words"]
        write_rows(folder / "unmatched.tsv", [head, *sorted(rows, key=lambda row: row[0])], "\t")
