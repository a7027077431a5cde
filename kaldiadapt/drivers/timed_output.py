"""The times of a forced alignment, as CTM files and TextGrids."""

import itertools
import re
import zlib
from itertools import pairwise
from pathlib import Path

from kaldiadapt.drivers.last_pass import Outcomes
from kaldiadapt.io.datadir import group_by_value
from kaldiadapt.io.segments import Place, read_places
from kaldiadapt.io.text import write_rows
from kaldiadapt.io.timed_text import Timed, write_ctm, write_textgrid
from kaldiadapt.runtime.speech import Outcome
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.word_times import phones_of, spans_from_labels


def _phones(inputs: Transcribed, outcome: Outcome) -> list[Timed]:
    (phones, bounds), shift = phones_of(inputs.system.transitions, outcome.path.alignment), inputs.frame_shift
    names = (inputs.lang.phones[phone] for phone in phones)
    return [Timed(start * shift, end * shift, name) for (start, end), name in zip(pairwise(bounds), names, strict=True)]


def _words(inputs: Transcribed, utt: str, outcome: Outcome) -> list[Timed]:
    spans, shift = spans_from_labels(outcome.path, inputs.system.transitions, inputs.lang.pauses), inputs.frame_shift
    unspoken = set(outcome.unmatched.words.tolist()) if outcome.unmatched else set()
    words = [word for place, word in enumerate(inputs.text[utt].words) if place not in unspoken]
    return [Timed(start * shift, end * shift, word) for (start, end), word in zip(spans, words, strict=True)]


def _unmatched(inputs: Transcribed, utt: str, outcome: Outcome, words: list[Timed]) -> list[Timed]:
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


def _write_textgrids(inputs: Transcribed, folder: Path, outcomes: Outcomes, places: dict[str, Place]) -> None:
    """One for each recording. With several speakers or channels, each has its own tiers."""
    recordings = group_by_value({utt: places.get(utt, Place(utt)).name for utt in outcomes.file_of})
    for name, utts in recordings.items():
        tiers: dict[str, list[Timed]] = {}
        speakers = {utt: inputs.data.speaker_of[utt] for utt in utts}
        for utt in sorted(utts, key=lambda utt: places.get(utt, Place(utt)).offset):
            outcome, offset = outcomes[utt], places.get(utt, Place(utt)).offset
            own = {"words": _words(inputs, utt, outcome), "phones": _phones(inputs, outcome)}
            if outcome.unmatched is not None:
                stretches = (outcome.unmatched.frames * inputs.frame_shift).tolist()
                own["unmatched"] = [Timed(start, end, "not in the text") for start, end in stretches]
            prefix = f"{speakers[utt]} - " if len(set(speakers.values())) > 1 else ""
            while tiers.get(prefix + "phones") and tiers[prefix + "phones"][-1].end > offset + inputs.frame_shift:
                prefix += "overlap - "  # the intervals of one tier cannot overlap
            for kind, items in own.items():
                tiers.setdefault(prefix + kind, []).extend(
                    Timed(offset + a, offset + b, label) for a, b, label, _ in items
                )
        end = max(item.end for items in tiers.values() for item in items)
        write_textgrid(folder / f"{_file_name(name)}.TextGrid", tiers, end)


def write_times(inputs: Transcribed, folder: Path, outcomes: Outcomes) -> None:
    places, rows = read_places(inputs.data.folder), []
    write_ctm(folder / "words.ctm", lambda: ((utt, _words(inputs, utt, one)) for utt, one in outcomes), places)
    write_ctm(folder / "phones.ctm", lambda: ((utt, _phones(inputs, one)) for utt, one in outcomes), places)
    _write_textgrids(inputs, folder / "textgrids", outcomes, places)
    for utt, one in ((utt, one) for utt, one in outcomes if one.unmatched):
        offset = places.get(utt, Place(utt)).offset
        for start, end, text, _ in _unmatched(inputs, utt, one, _words(inputs, utt, one)):
            rows.append((utt, "text" if text else "audio", f"{offset + start:.2f}", f"{offset + end:.2f}", text))
    if rows:
        write_rows(folder / "unmatched.tsv", [("utterance", "kind", "start", "end", "words"), *rows], "\t")
