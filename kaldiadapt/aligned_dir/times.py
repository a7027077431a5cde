"""The times of a forced alignment, as CTM files and TextGrids."""

import functools
import itertools
import re
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from kaldiadapt.aligned_dir.review import Doubt, doubts_of, write_review
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.errors import log
from kaldiadapt.io.audio import audio_info
from kaldiadapt.io.datadir import group_by_value
from kaldiadapt.io.segments import CorpusNames, Place, read_durations, read_places
from kaldiadapt.io.sources import Location, Resolver
from kaldiadapt.io.text import read_table, write_rows, write_text
from kaldiadapt.io.timed_text import BY_UTTERANCE, Timed, ctm_files, textgrid
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import SearchResult, SearchResults
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Stored
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.word_times import phones_of, spans_from_labels

_UNIT_UTTERANCES = 100
_LEAST_SECONDS = 0.002  # of a phone
Tiers = dict[str, list[Timed]]


@dataclass(frozen=True)
class Recordings:
    """A unit of work."""

    utts: dict[str, list[str]]  # by the recording's name
    files: dict[str, Stored[SearchResults]]  # by utterance
    places: dict[str, Place]
    seconds: dict[str, float]  # of each recording, where that is known
    speakers: dict[str, str]  # their names, where those are not their ids


@dataclass(frozen=True)
class Times:
    ctms: dict[str, str]  # a part of each file, by its path
    textgrids: dict[str, str]
    unmatched: list[list[str]]
    doubts: list[Doubt]


def _boundaries(inputs: Transcribed, outcome: SearchResult, frames: list[int]) -> list[float]:
    """In seconds, from each phone's first frame and the end of the last.

    Kaldi's times put a frame at the start of its window. A posterior boundary lies between the centres of two.
    """
    if outcome.shifts is None:
        return [frame * inputs.frame_shift for frame in frames]
    times = (frames + np.append(outcome.shifts[frames[:-1]], 0).astype(np.float64)) * inputs.frame_shift
    if inputs.framing is not None and inputs.framing.snip_edges:
        times[1:] += (inputs.framing.frame_length - inputs.framing.frame_shift) / 2000
    least = _LEAST_SECONDS * np.arange(len(times))
    return (np.maximum.accumulate(times - least) + least).tolist()


def _tiers(inputs: Transcribed, utt: str, outcome: SearchResult) -> Tiers:
    (phones, frames), spelt = phones_of(inputs.system.transitions, outcome.path.alignment), inputs.text[utt]
    time_of, names = dict(zip(frames, _boundaries(inputs, outcome, frames), strict=True)), inputs.lang.phones
    unspoken = set(outcome.unmatched.words.tolist()) if outcome.unmatched else set()
    places = [place for place in range(len(spelt.words)) if place not in unspoken]
    words: list[Timed] = []
    for place, (start, end) in zip(
        places, spans_from_labels(outcome.path, phones, frames, inputs.lang.pauses), strict=True
    ):
        word = Timed(time_of[start], time_of[end], spelt.words[place])
        if place in spelt.clitics and place - 1 not in unspoken:
            first = words.pop()
            word = Timed(first.start, word.end, first.label + word.label)
        words.append(word)
    spans = zip(pairwise(frames), phones, strict=True)
    tiers = {"words": words, "phones": [Timed(time_of[a], time_of[b], names[n]) for (a, b), n in spans]}
    if outcome.unmatched is not None and (len(outcome.unmatched.frames) or not inputs.paths.dictionary):
        stretches = (outcome.unmatched.frames * inputs.frame_shift).tolist()
        tiers["unmatched"] = [Timed(a, b, "not in the text") for a, b in stretches]
    return tiers


def _as_mfa_writes(inputs: Transcribed, tiers: Tiers) -> Tiers:
    """Pauses are empty intervals, and a phone's name does not tell its place in the word."""
    pauses = {inputs.lang.phones[phone] for phone in inputs.lang.pauses}
    phones = [
        one._replace(label=re.sub("_[BEIS]$", "", one.label)) for one in tiers["phones"] if one.label not in pauses
    ]
    return tiers | {"phones": phones}


def _unmatched(inputs: Transcribed, utt: str, outcome: SearchResult, words: list[Timed]) -> list[Timed]:
    """Stretches of speech, which have no label, and of text, which lie where the spoken word before them ends."""
    if outcome.unmatched is None:
        return []
    items = [Timed(start, end, "") for start, end in (outcome.unmatched.frames * inputs.frame_shift).tolist()]
    spoken_before = {place: place - rank for rank, place in enumerate(outcome.unmatched.words.tolist())}
    for count, places in itertools.groupby(spoken_before, spoken_before.__getitem__):
        at = words[min(count, len(words)) - 1].end if count else 0.0
        items.append(Timed(at, at, " ".join(inputs.text[utt].words[place] for place in places)))
    return sorted(items)


def _file_name(name: str) -> str:
    """An id may hold anything but white space."""
    safe = re.sub(r"^\.|[/\\%]", lambda match: f"%{ord(match[0]):02X}", name)
    return safe if len(safe.encode()) < 200 else f"{safe[:40]}-{zlib.crc32(name.encode()):08x}"


def _joined(inputs: Transcribed, own: dict[str, Tiers], offsets: dict[str, float], names: dict[str, str]) -> Tiers:
    """Those of one recording's utterances. With several speakers or channels, each has its own."""
    tiers: Tiers = {}
    speakers = {utt: inputs.data.speaker_of[utt] for utt in own}
    is_shared = len(set(speakers.values())) > 1
    for utt in sorted(own, key=offsets.__getitem__):
        prefix, offset = f"{names.get(speakers[utt], speakers[utt])} - " if is_shared else "", offsets[utt]
        while tiers.get(prefix + "phones") and tiers[prefix + "phones"][-1].end > offset + inputs.frame_shift:
            prefix += "overlap - "  # the intervals of one tier cannot overlap
        for kind, items in (_as_mfa_writes(inputs, own[utt]) if inputs.paths.dictionary else own[utt]).items():
            moved = [Timed(offset + a, offset + b, label) for a, b, label, _ in items] if offset else items
            tiers.setdefault(prefix + kind, []).extend(moved)
    return tiers


def format_times(inputs: Transcribed, unit: Recordings) -> Times:
    load, tiers, result = functools.lru_cache(1)(Stored.load), {}, Times({}, {}, [], [])
    offsets = {utt: unit.places.get(utt, Place(utt)).offset for utt in unit.files}
    for utt, file in sorted(unit.files.items()):
        outcome, offset = load(file).outcomes[utt], offsets[utt]
        tiers[utt] = _tiers(inputs, utt, outcome)
        unmatched = _unmatched(inputs, utt, outcome, tiers[utt]["words"])
        for start, end, text, _ in unmatched:
            result.unmatched.append(
                [utt, "text" if text else "audio", f"{offset + start:.2f}", f"{offset + end:.2f}", text]
            )
        result.doubts.extend(doubts_of(inputs, utt, outcome, tiers[utt]["words"], unmatched))
    for kind in ("words", "phones"):
        result.ctms.update(ctm_files(f"{kind}.ctm", ((utt, own[kind]) for utt, own in tiers.items()), unit.places))
    for name, utts in unit.utts.items():
        grid = _joined(inputs, {utt: tiers[utt] for utt in utts}, offsets, unit.speakers)
        last = max(offsets[utt] + tiers[utt]["phones"][-1].end for utt in utts)
        result.textgrids[name] = textgrid(grid, unit.seconds.get(name) or _seconds_from_header(inputs, name) or last)
    return result


@cached_on_first_argument(1)
def _recordings(inputs: Transcribed) -> dict[str, Location]:
    path = inputs.data.folder / "wav.scp"
    resolve = Resolver(path)
    return {key: resolve(key, value) for key, value in read_table(path).items() if value} if path.exists() else {}


def _seconds_from_header(inputs: Transcribed, name: str) -> float | None:
    info = audio_info(location) if (location := _recordings(inputs).get(name)) else None
    return info[0] if info else None


def _units(inputs: Transcribed, files: dict[str, Stored[SearchResults]], names: CorpusNames) -> Iterator[Recordings]:
    places, seconds = read_places(inputs.data.folder), read_durations(inputs.data.folder)
    recordings = deque(group_by_value({utt: places.get(utt, Place(utt)).name for utt in files}).items())
    while recordings:
        unit = Recordings({}, {}, {}, {}, {})
        while recordings and len(unit.files) < _UNIT_UTTERANCES:
            name, utts = recordings.popleft()
            unit.utts[name] = utts
            unit.files.update({utt: files[utt] for utt in utts})
            unit.places.update({utt: places.get(utt, Place(utt)) for utt in utts if places})
            unit.seconds.update({name: seconds[name]} if name in seconds else {})
            unit.speakers.update(
                {who: names.speakers.get(who, who) for who in map(inputs.data.speaker_of.__getitem__, utts)}
            )
        yield unit


def _grid_folder(staging: Path, names: CorpusNames) -> Path:
    """Those of a folder of sound files lie as its files do, unless its folders have names that our own files need."""
    ours = {path.name for path in staging.iterdir()} | {"data", "log", BY_UTTERANCE}
    if clashes := sorted(ours & {path.partition("/")[0] for path in names.files.values() if "/" in path}):
        log.warning("The corpus has a folder '%s', as the output does, so the TextGrids are in textgrids/", clashes[0])
    return staging if names.files and not clashes else staging / "textgrids"


def write_times(runner: Runner[Transcribed], files: dict[str, Stored[SearchResults]], notes: Notes) -> None:
    """`files` hold the alignments, by utterance."""
    inputs, folder, rows, doubts = runner.inputs, runner.out.staging, [], []
    names = CorpusNames.read(inputs.data.folder)
    grids = _grid_folder(folder, names)
    for part in runner.run("times", format_times, list(_units(inputs, files, names))):
        for name, text in part.ctms.items():
            write_text(folder / name, text, append=True)
        for name, text in part.textgrids.items():
            write_text(grids / f"{names.files.get(name) or _file_name(name)}.TextGrid", text)
        rows += part.unmatched
        doubts += part.doubts
    for path in folder.glob(f"{BY_UTTERANCE}/*.ctm"):  # the parts came in the order of the recordings
        lines = path.read_text(encoding="utf-8").split("\n")[:-1]
        write_rows(path, ([line] for line in sorted(lines, key=lambda line: line.partition(" ")[0])))
    if rows:
        head = ["utterance", "kind", "start", "end", "words"]
        write_rows(folder / "unmatched.tsv", [head, *sorted(rows, key=lambda row: row[0])], "\t")
    write_review(runner, doubts, notes, names)
