"""The tables of a new data dir, beside its features."""

import json
import shlex
import shutil
import sys
from pathlib import Path

from kaldiadapt.audio.sources import Utterance
from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.io.datadir import DATA_FILES, SKIPPED, group_by_value
from kaldiadapt.io.segments import ORIGIN_DURATIONS, ORIGINS
from kaldiadapt.io.sources import Location
from kaldiadapt.io.text import decode_text, keyed_like, read_table, write_rows
from kaldiadapt.runtime.output import RECORD

_OWN_FILES = {*DATA_FILES, "utt2num_frames", "cuts.jsonl", "remarks.txt", ORIGINS, ORIGIN_DURATIONS, RECORD, SKIPPED}


def _wav_entry(location: Location) -> str:
    if location.is_pipe:
        return f"cd {shlex.quote(str(location.folder))} && {location.target}"
    return f"{location.target}:{location.offset}" if location.offset else location.target


def write_audio_tables(
    utterances: dict[str, Utterance], seconds: dict[str, float], staging: Path, final: Path, rate: float
) -> None:
    """wav.scp, segments and durations. Each cut gets a pipe, since it may be any mix of channels and files."""
    entries, offset = {}, 0
    for utt, one in utterances.items():
        if one.location is not None:
            entries[one.segment.recording if one.segment else utt] = _wav_entry(one.location)
            continue
        with (staging / "cuts.jsonl").open("a", encoding="ascii") as file:
            command = [sys.executable, "-m", "kaldiadapt.stages.cut_to_wav", str(final / "cuts.jsonl"), str(offset)]
            offset += file.write(json.dumps(one.cut) + "\n")
        entries[utt] = f"{shlex.join(command)} {rate:.0f} |"
    write_rows(staging / "wav.scp", sorted(entries.items()))
    if segments := [(utt, *one.segment.row()) for utt, one in utterances.items() if one.segment]:
        write_rows(staging / (ORIGINS if offset else "segments"), segments)
    lengths = {one.segment.recording if one.segment else utt: seconds[utt] for utt, one in utterances.items()}
    write_rows(
        staging / (ORIGIN_DURATIONS if offset else "reco2dur"), ((k, f"{v:.10g}") for k, v in sorted(lengths.items()))
    )


def write_speaker_tables(utterances: dict[str, Utterance], staging: Path) -> None:
    speakers = {utt: one.speaker for utt, one in utterances.items()}
    write_rows(staging / "utt2spk", speakers.items())
    write_rows(staging / "spk2utt", ((key, *utts) for key, utts in group_by_value(speakers).items()))
    if text := [(utt, one.text) for utt, one in utterances.items() if one.text is not None]:
        write_rows(staging / "text", text)


def _is_table(path: Path) -> bool:
    """Audio and archives may lie among the tables."""
    if path.suffix in (".ark", ".wav", ".sph", ".flac") or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4096)
    try:
        decode_text(start[: start.rfind(b"\n") + 1] if len(start) == 4096 and b"\0" not in start else start, path)
    except KaldiAdaptError:
        return path.name.startswith(("utt2", "spk2", "reco2"))
    return True


def carry_over(source: Path, utterances: dict[str, Utterance], staging: Path) -> None:
    """The source's other files. A table of utterances, speakers or recordings keeps those that remain."""
    ids = {one.name: utt for utt, one in utterances.items()}
    recordings = {one.segment.recording: one.segment.recording for one in utterances.values() if one.segment}
    new_keys = {"utt2": ids, "text.": ids, "vad.scp": ids, "reco2": recordings or ids}
    new_keys["spk2"] = {one.speaker: one.speaker for one in utterances.values()}
    for path in sorted(source.iterdir(), key=str):
        if path.name in _OWN_FILES or path.name.startswith(".") or not _is_table(path):
            continue
        keys = next((keys for start, keys in new_keys.items() if path.name.startswith(start)), None)
        if keys is None:
            shutil.copyfile(path, staging / path.name)
        else:
            rows = keyed_like(read_table(path), keys).items()
            write_rows(staging / path.name, sorted((keys[key], row) for key, row in rows if key in keys))
