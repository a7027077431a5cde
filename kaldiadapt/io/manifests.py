"""lhotse manifests. lhotse brings torch, so it is imported only here and only on demand."""

import copy
import dataclasses
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError, bad_input
from kaldiadapt.io.audio import INT16_SCALE, Recording, read_audio
from kaldiadapt.io.segments import OVERSHOOT_SECONDS
from kaldiadapt.io.sources import Location

IN_SHAR = "shar_member"  # our own type of audio source
_COMPRESSED = (".mp3", ".ogg", ".opus", ".m4a", ".mp4", ".aac", ".webm")


def require_lhotse() -> ModuleType:
    try:
        import lhotse
    except ImportError as error:
        raise KaldiAdaptError(f"Manifests need lhotse ({error}). Run: pip install lhotse urllib3") from None
    return lhotse


@contextmanager
def blamed_on(where: str | Path, cure: str) -> Iterator[None]:
    """lhotse reports bad input by exceptions of any class."""
    try:
        yield
    except (KaldiAdaptError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise bad_input(where, f"lhotse cannot use it ({type(error).__name__}: {reason})", cure) from None


def _shards(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("cuts.*.jsonl*") if path.suffix in (".jsonl", ".gz"))


def is_shar(path: Path) -> bool:
    return path.is_dir() and bool(_shards(path))


def _shar_cuts(folder: Path) -> Iterator[Any]:
    """Each one's audio stays in its archive, named as ARCHIVE:OFFSET:SIZE."""
    lhotse = require_lhotse()
    for manifest in _shards(folder):
        archive = folder.absolute() / f"recording.{manifest.name.split('.')[1]}.tar"
        if not archive.exists():  # only other fields were packed, and the cuts name their audio
            yield from lhotse.CutSet.from_file(manifest)
            continue
        with tarfile.open(archive, "r:") as tar:
            members = {one.name.rpartition(".")[0]: one for one in tar if one.size and not one.name.endswith(".json")}
        for cut in lhotse.CutSet.from_file(manifest):
            if cut.has_recording and (member := members.get(cut.id)):
                place = f"{archive}:{member.offset_data}:{member.size}"
                cut.recording.sources = [lhotse.AudioSource(IN_SHAR, cut.recording.channel_ids, place)]
            yield cut


def read_cuts(source: Path) -> list[Any]:
    """Of a manifest, or of a folder in the Shar format."""
    lhotse, cure = require_lhotse(), "Give a manifest of cuts, or of recordings with --supervisions"
    with blamed_on(source, cure):
        if source.is_dir():
            return list(_shar_cuts(source))
        manifest = lhotse.load_manifest(source)
        if isinstance(manifest, lhotse.RecordingSet):
            return list(lhotse.CutSet.from_manifests(manifest))
        if not isinstance(manifest, lhotse.CutSet):
            raise bad_input(source, f"expected cuts or recordings, found a {type(manifest).__name__}", cure)
        return list(manifest)


@dataclass(frozen=True)
class Piece:
    """One supervision, or a cut that has none."""

    segment: Any  # a SupervisionSegment in its recording's time
    cut: dict[str, Any] | None  # of just that speech, as plain data
    fault: str = ""  # why there is no cut
    recording_seconds: float | None = None


def _from_recording(segment: Any, recording: Any) -> Piece:
    lhotse = require_lhotse()
    channels = segment.channel if isinstance(segment.channel, list) else [segment.channel]
    if recording is None:
        return Piece(segment, None, f"there is no audio for its recording '{segment.recording_id}'")
    if not set(channels) <= set(recording.channel_ids):
        return Piece(
            segment, None, f"it names channel {segment.channel}, and its recording has {recording.channel_ids}"
        )
    start, end = max(segment.start, 0), min(segment.end, recording.duration)
    if max(start - segment.start, segment.end - end) > OVERSHOOT_SECONDS or end <= start:
        return Piece(
            segment,
            None,
            f"it runs from {segment.start} to {segment.end} s, and its recording has {recording.duration} s",
        )
    if (start, end) != (segment.start, segment.end):
        segment = dataclasses.replace(segment, start=start, duration=round(end - start, 8))
    kind, channel = (lhotse.MonoCut, channels[0]) if len(channels) == 1 else (lhotse.cut.MultiCut, channels)
    if recording.id != segment.recording_id:  # the cut has audio of its own, and its place in the original is lost
        segment = dataclasses.replace(segment, recording_id=recording.id)
    cut = kind(segment.id, start, segment.duration, channel, recording=recording)
    return Piece(segment, cut.to_dict(), recording_seconds=recording.duration)


def _tracks(cut: Any, offset: float = 0.0) -> Iterator[tuple[Any, float]]:
    """The cuts of real audio within a cut, and where each starts in it."""
    for track in getattr(cut, "tracks", ()):
        if not getattr(track, "mute", False):
            yield from _tracks(track.cut, offset + track.offset)
    if isinstance(cut, require_lhotse().cut.data.DataCut):
        yield cut, offset


def _pieces_of(cut: Any) -> Iterator[Piece]:
    """A supervision comes whole from its recording, whatever the cut's window or padding, unless it is mixed."""
    tracks = list(_tracks(cut))
    if not cut.supervisions:
        own = tracks[0][0] if len(tracks) == 1 else None
        name, start, channel = (own.recording_id, own.start, own.channel) if own else (cut.id, 0, 0)
        segment = require_lhotse().SupervisionSegment(cut.id, name, start, (own or cut).duration, channel)
        yield _from_recording(segment, own.recording) if own else Piece(segment, cut.to_dict())
    for track, offset in tracks:
        for segment in track.supervisions:
            piece = _from_recording(segment.with_offset(track.start), track.recording)
            start = offset + piece.segment.start - track.start
            end = start + piece.segment.duration
            is_mixed = any(
                other is not track and at < end - 0.01 and at + other.duration > start + 0.01 for other, at in tracks
            )
            if piece.cut is None or not is_mixed:
                yield piece
            elif start < offset - 0.01 or end > offset + track.duration + OVERSHOOT_SECONDS:
                yield Piece(piece.segment, None, "only a part of it lies in its mixed cut")
            else:
                part = cut.drop_supervisions().truncate(
                    offset=max(start, 0), duration=min(end, cut.duration) - max(start, 0)
                )
                yield Piece(piece.segment, part.to_dict())


def _with_distinct_recordings(cuts: list[Any]) -> list[Any]:
    """Shar gives each cut audio of its own, and may keep the original's id for it."""
    tracks = [track for cut in cuts for track, _ in _tracks(cut) if track.has_recording]
    sources: dict[str, set[tuple[str, ...]]] = {}
    for track in tracks:
        sources.setdefault(track.recording.id, set()).add(
            tuple(str(one.source)[:999] for one in track.recording.sources)
        )
    for track in tracks:
        if len(sources[track.recording.id]) > 1:
            track.recording = dataclasses.replace(track.recording, id=track.id)
    return cuts


def read_pieces(source: Path, supervisions: Path | None = None) -> list[Piece]:
    """A supervision that lies in several windows comes once."""
    lhotse, cure = require_lhotse(), "Check it with `lhotse validate`"
    if supervisions is None:
        with blamed_on(source, cure):
            found = [piece for cut in _with_distinct_recordings(read_cuts(source)) for piece in _pieces_of(cut)]
    else:
        with blamed_on(source, cure):
            recordings = lhotse.load_manifest(source)
        with blamed_on(supervisions, cure):
            segments = lhotse.load_manifest(supervisions)
            if not isinstance(recordings, lhotse.RecordingSet) or not isinstance(segments, lhotse.SupervisionSet):
                raise bad_input(
                    source, "expected recordings, and supervisions with them", "Give cuts without --supervisions"
                )
            by_id, supervised = {one.id: one for one in recordings}, {one.recording_id for one in segments}
            found = [_from_recording(segment, by_id.get(segment.recording_id)) for segment in segments]
            rest = lhotse.RecordingSet.from_recordings(one for one in recordings if one.id not in supervised)
            found += [
                piece for cut in (lhotse.CutSet.from_manifests(rest) if rest else ()) for piece in _pieces_of(cut)
            ]
    pieces: dict[str, Piece] = {}
    for piece in found:
        earlier = pieces.setdefault(name := plain_id(piece.segment.id), piece)
        is_same = earlier.segment.recording_id == piece.segment.recording_id
        if earlier.cut is None:
            pieces[name] = piece
        elif piece.cut is not None and not (is_same and abs(earlier.segment.start - piece.segment.start) < 0.01):
            raise bad_input(source, f"the id '{name}' stands for two different stretches", "Give each its own id")
    return list(pieces.values())


def plain_id(name: str) -> str:
    return "_".join(name.split())


def speaker_id(supervision: Any) -> str:
    return plain_id(supervision.speaker or supervision.id)


def prefixed_id(utt: str, speaker: str) -> str:
    return utt if utt.startswith(f"{speaker}-") else f"{speaker}-{utt}"


def audio_sources(cut: Any) -> Iterator[dict[str, Any]]:
    """Of a cut as plain data, however its tracks nest."""
    if isinstance(cut, dict):
        if "source" in cut and "channels" in cut:
            yield cut
        for value in cut.values():
            yield from audio_sources(value)
    elif isinstance(cut, list):
        for item in cut:
            yield from audio_sources(item)


def _from_compressed_file(cut: dict[str, Any], read: Callable[[Location], Recording]) -> Recording | None:
    """lhotse would seek, which in such a file gives other samples than one whole decode does."""
    recording = cut.get("recording") or {}
    sources = recording.get("sources", ())
    if cut.get("type") != "MonoCut" or recording.get("transforms") or len(sources) != 1 or sources[0]["type"] != "file":
        return None
    if Path(sources[0]["source"]).suffix.lower() not in _COMPRESSED:
        return None
    whole = read(Location(sources[0]["source"]))
    first, channel = round(cut["start"] * whole.rate), sources[0]["channels"].index(cut["channel"])
    samples = whole.samples[first : first + round(cut["duration"] * whole.rate), channel : channel + 1]
    return Recording(samples, whole.rate, max(cut["duration"] - len(samples) / whole.rate - 0.01, 0), (), True)


def read_cut(cut: dict[str, Any], where: str, read: Callable[[Location], Recording] = read_audio) -> Recording:
    """Raises UnusableUtteranceError."""
    if (own := _from_compressed_file(cut, read)) is not None:
        return own
    require_lhotse()
    from lhotse.cut.set import deserialize_cut

    cut = copy.deepcopy(cut)
    try:
        with blamed_on(where, "Check the audio file, and run from where the manifest's paths start"):
            for audio in (audio for audio in audio_sources(cut) if audio["type"] == IN_SHAR):
                archive, offset, size = audio["source"].rsplit(":", 2)
                audio.update(
                    type="memory", source=np.fromfile(archive, np.uint8, int(size), offset=int(offset)).tobytes()
                )
            loaded = deserialize_cut(cut)
            samples = np.atleast_2d(loaded.load_audio())
    except KaldiAdaptError as error:
        raise UnusableUtteranceError(str(error)) from None
    repairs = ("have several channels, which were averaged",) if len(samples) > 1 else ()
    mixed = samples.mean(axis=0)[:, None] * np.float32(INT16_SCALE)
    return Recording(mixed, loaded.sampling_rate, repairs=repairs, is_one_channel_chosen=True)
