"""A corpus as the Montreal Forced Aligner takes it: sound files, each with a .lab, .txt or TextGrid of its name."""

import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from kaldiadapt.audio.sources import Corpus, Utterance
from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.audio import audio_info
from kaldiadapt.io.datadir import UNPAIRED
from kaldiadapt.io.segments import Segment
from kaldiadapt.io.sources import Location
from kaldiadapt.io.text import read_text
from kaldiadapt.io.textgrids import read_textgrid

# Of several files with one name, the first kind is taken.
_SOUNDS = (".wav", ".flac", ".aiff", ".aif", ".sph", ".ogg", ".opus", ".mp3", ".m4a", ".mp4", ".mov", ".mkv", ".webm")
_TEXTS = (".textgrid", ".lab", ".txt")


def _files(folder: Path) -> Iterator[Path]:
    """Hidden ones are left out, and so are our own results. Links to folders are followed once."""
    seen = set()
    for place, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(place)) in seen or "kaldiadapt.json" in names:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        yield from (Path(place, name) for name in sorted(names) if not name.startswith("."))


def sound_files(folder: Path) -> Iterator[Path]:
    return (path for path in _files(folder) if path.suffix.lower() in _SOUNDS)


def _id(name: str, taken: dict[str, str]) -> str:
    """Without what Kaldi's tables cannot hold. `taken` has the name behind each id so far."""
    plain = "".join(one if one.isprintable() and not one.isspace() and one != "/" else "_" for one in name) or "_"
    if taken.setdefault(plain, name) != name:
        plain += f"_{zlib.crc32(os.fsencode(name)):08x}"
        taken[plain] = name
    return plain


def _speaker(path: Path, rule: str | None) -> str:
    if rule == "prosodylab":
        return [*path.stem.split("_"), path.stem][1]
    return path.stem[: int(rule)] if rule and rule.isdecimal() else path.absolute().parent.name


def _intervals(grid: Path, sound: Location, speaker: str | None) -> list[tuple[str, Segment, str]]:
    """Each with its speaker and text. The tiers are the speakers, unless `speaker` is given."""
    tiers = [tier for tier in read_textgrid(grid) if tier.intervals is not None and tier.name.lower() != "notes"]
    # The tiers of an earlier alignment hold no utterances.
    spoken = [tier for tier in tiers if not re.search(r"(^| - )(words|phones)$", tier.name.lower())]
    spoken = spoken or (tiers if len(tiers) == 1 else [])
    is_stereo, found = len(spoken) > 1 and (audio_info(sound) or (0, 1))[1] == 2, []
    for number, tier in enumerate(spoken):
        channel = int(number >= len(spoken) / 2) if is_stereo else None
        name = speaker or tier.name.strip() or f"tier{number + 1}"
        found += [
            (name, Segment("", max(a, 0), b, channel), text) for a, b, text in tier.intervals or () if text.strip()
        ]
    if not found:
        raise bad_input(grid, "has no interval with text on a speaker's tier", "Add one, or remove the file")
    return found


def _utterances(sound: Path | None, text: Path | None, rule: str | None, *, needs_text: bool) -> list[Utterance]:
    """Of one name. Their ids and recording are still to be given."""
    path = sound or text
    assert path is not None
    whole = Utterance(
        "", _speaker(path, rule), None, Location(str(sound.absolute())) if sound else None, segment=Segment("", 0, -1)
    )
    if whole.location is None:
        return [replace(whole, fault=f"{text} has no sound file {UNPAIRED}", is_unpaired=True)]
    if text is None:
        fault = f"{sound} has no .lab, .txt or .TextGrid {UNPAIRED}" if needs_text else ""
        return [replace(whole, fault=fault, is_unpaired=needs_text)]
    try:
        if text.suffix.lower() != ".textgrid":
            return [replace(whole, text=" ".join(read_text(text).split()))]
        intervals = _intervals(text, whole.location, whole.speaker if rule not in (None, "find") else None)
    except (KaldiAdaptError, OSError) as error:
        return [replace(whole, fault=str(error))]
    return [replace(whole, speaker=who, segment=part, text=" ".join(words.split())) for who, part, words in intervals]


def from_sound_files(folder: Path, rule: str | None, *, needs_text: bool) -> Corpus:
    """`rule` is that of --speakers. Without one, a file's speaker is its folder."""
    corpus, by_name, depth = Corpus(), dict[str, dict[str, Path]](), len(folder.parts)
    stems: dict[Path, str] = {}  # of each file: its path below the folder, less the suffix
    for path in _files(folder):
        if (suffix := path.suffix.lower()) in _SOUNDS or suffix in _TEXTS:
            stems[path] = "/".join(path.parts[depth:])[: -len(suffix)]
            by_name.setdefault(unicodedata.normalize("NFC", stems[path]), {}).setdefault(suffix, path)
    recordings: dict[str, str] = {}
    for name, paths in by_name.items():
        sound, text = (next((paths[kind] for kind in kinds if kind in paths), None) for kinds in (_SOUNDS, _TEXTS))
        if sound is None and not needs_text:
            continue
        recording, own = _id(name, recordings), _utterances(sound, text, rule, needs_text=needs_text)
        corpus.files.update(paths.values())
        corpus.names.files[recording] = stems[sound or next(iter(paths.values()))]
        for number, one in enumerate(own, 1):
            speaker = _id(one.speaker, corpus.names.speakers)
            utt = f"{speaker}-{recording}" + (f"-{number:04d}" if len(own) > 1 else "")
            while utt in corpus.utterances:
                utt += "_"
            segment = one.segment and replace(one.segment, recording=recording)
            corpus.utterances[utt] = replace(one, name=utt, speaker=speaker, segment=segment)
    if all(one.is_unpaired for one in corpus.utterances.values()):
        raise bad_input(folder, "no sound file has a .lab, .txt or .TextGrid of its name", "Put each beside its sound")
    return corpus
