"""What `make-data` needs to know of its source, be that a `wav.scp` or lhotse manifests."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input, log
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.datadir import read_utt2spk
from kaldiadapt.io.manifests import IN_SHAR, audio_sources, plain_id, prefixed_id, read_pieces, speaker_id
from kaldiadapt.io.segments import CorpusNames, Segment, read_segments
from kaldiadapt.io.sources import Location, Resolver
from kaldiadapt.io.text import keyed_like, read_table


@dataclass(frozen=True)
class Utterance:
    """Its audio is a location in a wav.scp, or a cut as lhotse writes it."""

    name: str  # in the source
    speaker: str
    text: str | None
    location: Location | None = None
    cut: dict[str, Any] | None = None
    segment: Segment | None = None  # a cut has been made to it already
    warp: float | None = None
    recording_seconds: float | None = None  # where a manifest says so
    is_unpaired: bool = False  # a sound without text, or text without sound
    fault: str = ""  # why it cannot be used, where that is known from the start


@dataclass
class Corpus:
    utterances: dict[str, Utterance] = field(default_factory=dict)
    files: set[Path] = field(default_factory=set)
    has_pipes: bool = False
    names: CorpusNames = field(default_factory=CorpusNames)

    def sort_by_speaker(self) -> None:
        """Kaldi's scripts need utterances and speakers to sort alike. Where they do not, ids get the speaker first."""
        speakers = [one.speaker for _, one in sorted(self.utterances.items()) if not one.fault]
        if speakers != sorted(speakers):
            renamed = {prefixed_id(utt, one.speaker): one for utt, one in self.utterances.items()}
            if len(renamed) < len(self.utterances):
                raise bad_input("The ids", "clash once their speakers stand before them", "Rename them")
            self.utterances = renamed


def _warps(folder: Path, speakers: dict[str, str], options: MfccOptions) -> Mapping[str, float | None]:
    """For each utterance that has one. As in steps/make_mfcc.sh, spk2warp goes before utt2warp."""
    path = next((folder / name for name in ("spk2warp", "utt2warp") if (folder / name).exists()), None)
    if path is None:
        return dict.fromkeys(speakers)
    log.info("The features are warped by %s", path)
    table = read_table(path, columns=1)
    for key, text in table.items():
        if not re.fullmatch(r"\d*\.?\d+", text) or not options.allows_warp(float(text)):
            fault = f"expected a factor from 0.5 to 2 that suits --vtln-low and --vtln-high, found '{text}'"
            raise bad_input(f"{path}, key '{key}'", fault, "Correct it, or the MFCC settings")
    keys = {utt: speaker if path.name == "spk2warp" else utt for utt, speaker in speakers.items()}
    return {utt: float(table[key]) for utt, key in keys.items() if key in table}


def from_wav_scp(folder: Path, options: MfccOptions, allow_pipes: bool) -> Corpus:
    speakers, resolve = read_utt2spk(folder), Resolver(folder / "wav.scp", allow_pipes)
    segments = keyed_like(read_segments(folder / "segments"), speakers) if (folder / "segments").exists() else None
    recordings = keyed_like(
        read_table(folder / "wav.scp"), {one.recording for one in segments.values()} if segments else speakers
    )
    text = keyed_like(read_table(folder / "text"), speakers) if (folder / "text").exists() else {}
    corpus, warps = (
        Corpus(files={path for path in folder.iterdir() if path.is_file()}),
        _warps(folder, speakers, options),
    )
    for utt in sorted({*speakers, *(recordings if segments is None else segments)}):
        segment = None if segments is None else segments.get(utt)
        name, one = segment.recording if segment else utt, Utterance(utt, speakers.get(utt, utt), text.get(utt))
        tables = {"utt2spk": utt in speakers, "segments": segments is None or utt in segments}
        tables |= {"wav.scp": name in recordings, "spk2warp or utt2warp": utt in warps}
        if not all(tables.values()):
            corpus.utterances[utt] = replace(one, fault=f"it has no entry in {min(tables, key=tables.__getitem__)}")
            continue
        location = resolve(name, recordings[name])
        corpus.utterances[utt] = replace(one, location=location, segment=segment, warp=warps[utt])
        corpus.has_pipes |= location.is_pipe
        corpus.files |= set() if location.is_pipe else {Path(location.target)}
    return corpus


def from_manifests(source: Path, supervisions: Path | None, allow_pipes: bool) -> Corpus:
    corpus = Corpus(files={*(source.iterdir() if source.is_dir() else [source]), supervisions or source})
    for piece in read_pieces(source, supervisions):
        own, cut = piece.segment, json.loads(json.dumps(piece.cut))
        utt, text = plain_id(own.id), own.text and " ".join(own.text.split())
        channel = own.channel if isinstance(own.channel, int) else None
        segment = Segment(plain_id(own.recording_id), own.start, own.end, channel)
        corpus.utterances[utt] = Utterance(
            utt,
            speaker_id(own),
            text,
            cut=cut,
            segment=segment,
            fault=piece.fault,
            recording_seconds=piece.recording_seconds,
        )
        for audio in audio_sources(cut):
            if audio["type"] == "file":
                audio["source"] = str(Path(audio["source"]).absolute())
                corpus.files.add(Path(audio["source"]))
            elif audio["type"] != IN_SHAR:
                if not allow_pipes:
                    fault = f"the audio of '{utt}' is of type {audio['type']}, and --no-pipes allows only files"
                    raise bad_input(source, fault, "Store it in a file")
                corpus.has_pipes = True
    return corpus
