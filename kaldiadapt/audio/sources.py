"""What `make-data` needs to know of its source, be that a `wav.scp` or lhotse manifests."""

import json
import math
import shlex
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input
from kaldiadapt.io.datadir import read_utt2spk
from kaldiadapt.io.manifests import audio_sources, prefixed_id, read_cuts, utterance_cuts
from kaldiadapt.io.sources import Location, Resolver
from kaldiadapt.io.text import fields, read_table, write_rows


@dataclass(frozen=True)
class Stretch:
    """Of a recording in a wav.scp."""

    recording: str
    location: Location
    times: tuple[float, float] | None = None  # from `segments`; an end of -1 is that of the recording


@dataclass(frozen=True)
class Cut:
    plain: dict[str, Any]  # as lhotse writes it


@dataclass
class Utterance:
    speaker: str
    text: str | None
    audio: Stretch | Cut


@dataclass
class Corpus:
    utterances: dict[str, Utterance] = field(default_factory=dict)
    files: set[Path] = field(default_factory=set)
    has_pipes: bool = False

    def sort_by_speaker(self) -> None:
        """Kaldi's scripts need utterances and speakers to sort alike. Where they do not, ids get the speaker first."""
        speakers = [self.utterances[utt].speaker for utt in sorted(self.utterances)]
        if speakers != sorted(speakers):
            renamed = {prefixed_id(utt, one.speaker): one for utt, one in self.utterances.items()}
            if len(renamed) < len(self.utterances):
                raise bad_input("The ids", "clash once their speakers stand before them", "Rename them")
            self.utterances = renamed


def _segment(where: str, row: str, recordings: dict[str, str]) -> tuple[str, tuple[float, float]]:
    recording, *times = fields(row)[:3] or [""]
    try:
        start, end = map(float, times)
    except ValueError:
        start = end = math.nan
    if recording not in recordings or not (0 <= start < end < math.inf or (0 <= start < math.inf and end == -1)):
        raise bad_input(
            where, f"expected a recording of wav.scp, a start and an end, found '{row}'", "Correct the line"
        )
    return recording, (start, end)


def from_wav_scp(folder: Path, allow_pipes: bool) -> Corpus:
    recordings, resolve = read_table(folder / "wav.scp"), Resolver(folder / "wav.scp", allow_pipes)
    segments = read_table(folder / "segments") if (folder / "segments").exists() else None
    text, speakers = read_table(folder / "text") if (folder / "text").exists() else {}, read_utt2spk(folder)
    corpus = Corpus(files={path for path in folder.iterdir() if path.is_file()})
    odd = sorted(set(speakers) ^ set(recordings if segments is None else segments))
    if odd:
        fault = f"'{odd[0]}' is in only one of utt2spk and {'wav.scp' if segments is None else 'segments'}"
        raise bad_input(folder, fault, "Run utils/fix_data_dir.sh, or add the entry")
    for utt, speaker in speakers.items():
        where = f"{folder / 'segments'}, key '{utt}'"
        name, times = (utt, None) if segments is None else _segment(where, segments[utt], recordings)
        location = resolve(name, recordings[name])
        target = location.target if location.is_pipe else str(Path(location.target).absolute())
        corpus.utterances[utt] = Utterance(
            speaker,
            text.get(utt),
            Stretch(name, replace(location, target=target, folder=location.folder.absolute()), times),
        )
        corpus.has_pipes |= location.is_pipe
        corpus.files |= set() if location.is_pipe else {Path(target)}
    return corpus


def from_manifests(source: Path, supervisions: Path | None, allow_pipes: bool) -> Corpus:
    corpus = Corpus(files={source, supervisions or source})
    for utt, speaker, text, cut in utterance_cuts(read_cuts(source, supervisions), source):
        if utt in corpus.utterances:
            raise bad_input(source, f"the id '{utt}' appears twice", "Give each supervision its own id, in one cut")
        corpus.utterances[utt] = Utterance(speaker, text and " ".join(text.split()), Cut(cut))
        for audio in audio_sources(cut):
            if audio["type"] == "file":
                audio["source"] = str(Path(audio["source"]).absolute())
                corpus.files.add(Path(audio["source"]))
            elif allow_pipes:
                corpus.has_pipes = True
            else:
                fault = f"the audio of '{utt}' is of type {audio['type']}, and --no-pipes allows only files"
                raise bad_input(source, fault, "Store it in a file")
    return corpus


def _wav_entry(location: Location) -> str:
    if location.is_pipe:
        return f"cd {shlex.quote(str(location.folder))} && {location.target}"
    return f"{location.target}:{location.offset}" if location.offset else location.target


def write_audio_tables(corpus: Corpus, staging: Path, final: Path, rate: float) -> None:
    """wav.scp and segments. Each cut gets a pipe, since it may be any mix of channels and files."""
    entries, segments, offset = {}, [], 0
    for utt, one in sorted(corpus.utterances.items()):
        if isinstance(one.audio, Cut):
            with (staging / "cuts.jsonl").open("a", encoding="ascii") as file:
                command = [sys.executable, "-m", "kaldiadapt.stages.cut_to_wav", str(final / "cuts.jsonl"), str(offset)]
                offset += file.write(json.dumps(one.audio.plain) + "\n")
            entries[utt] = f"{shlex.join(command)} {rate:.0f} |"
        elif one.audio.times:
            entries[one.audio.recording] = _wav_entry(one.audio.location)
            segments.append((utt, one.audio.recording, *one.audio.times))
        else:
            entries[utt] = _wav_entry(one.audio.location)
    write_rows(staging / "wav.scp", sorted(entries.items()))
    if segments:
        write_rows(staging / "segments", segments)
