"""Audio of a `wav.scp`, in any format that libsndfile reads: WAV, FLAC, SPHERE, MP3 and more.

Any other, such as M4A or a video, goes through ffmpeg where that is installed.
"""

import functools
import io
import math
import os
import re
import shutil
import struct
import subprocess
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError
from kaldiadapt.io.sources import Buffer, Location, Source

INT16_SCALE = 32768.0
_STREAM_SIZE = 0x7FFF0000  # sox, ffmpeg and arecord write sizes from here up when they cannot know
_LONGEST_HEADER, _BLOCK_SAMPLES, _LOUDEST_FLOAT = 1 << 20, 1 << 16, 32.0
_SHORTEST_MP3_FRAME = 24  # bytes
_CONTAINERS = (
    "mov,matroska,avi,asf,aac,ac3,amr,ogg,flv,mpeg,mpegts,mp3,wav,caf,wv"  # and no playlist, which names others
)


def resampled(samples: Array, rate: float, target: float) -> Array:
    if rate == target or not len(samples):
        return samples
    from scipy.signal import resample_poly

    common = math.gcd(round(rate), round(target))
    return resample_poly(samples, round(target) // common, round(rate) // common).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Recording:
    samples: Array  # [time, channels], on the scale of 16-bit integers
    rate: int
    missing: float = 0.0  # seconds that the header promises and the file lacks
    repairs: tuple[str, ...] = ()  # each completes "N utterances ..."
    is_one_channel_chosen: bool = False  # by a manifest

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.rate


def _data_chunk(data: memoryview) -> tuple[int, int, int] | None:
    """Of a WAV file: where its samples start, how many bytes they claim, and the bytes of a second."""
    place, per_second = 12, 0
    while data[:4] == b"RIFF" and data[8:12] == b"WAVE" and place + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, place)
        if name == b"data":
            return place + 8, size, max(per_second, 1)
        if name == b"fmt " and place + 20 <= len(data):
            (per_second,) = struct.unpack_from("<I", data, place + 16)
        place += 8 + size + size % 2
    return None


def _mended(data: Buffer, offset: int) -> tuple[bytearray, float, tuple[str, ...]]:
    """The bytes with a header that tells their true length, the seconds that are missing, and what was repaired."""
    if (chunk := _data_chunk(memoryview(data)[offset : offset + _LONGEST_HEADER])) is None:
        return bytearray(data[offset:]), 0.0, ()
    start, claimed, per_second = chunk
    present, missing, repairs = len(data) - offset - start, 0.0, []
    end = offset + start + claimed + claimed % 2
    has_more_chunks = re.match(rb"[A-Za-z_][\w ]{3}|ID3|TAG", data[end : end + 4]) is not None
    if claimed >= _STREAM_SIZE or (claimed == 0 and not has_more_chunks):
        claimed = present  # a pipe cannot go back to write the length
    elif claimed > present:
        claimed, missing = present, (claimed - present) / per_second
    elif offset == 0 and present - claimed > per_second // 10 and not has_more_chunks:
        claimed = present
        repairs.append("have a WAV header that tells too short a length; all the samples were read")
    mended = bytearray(memoryview(data)[offset : offset + start + claimed])
    struct.pack_into("<I", mended, 4, min(len(mended) - 8, 2**32 - 1))
    struct.pack_into("<I", mended, start - 4, min(claimed, 2**32 - 1))
    return mended, missing, tuple(repairs)


def _promised(data: bytearray, frames: int) -> int:
    """libsndfile takes a SPHERE file's length from its size, and gives a huge one for a FLAC stream."""
    stated = re.search(rb"\nsample_count -i (\d+)", data[:4096]) if data.startswith(b"NIST") else None
    return int(stated[1]) if stated else frames if frames < 1 << 40 else 0


def _with_length_frame(data: bytearray) -> bytearray | None:
    """An MP3 file that does not state its length, with a first frame that states more than it can hold.

    libsndfile would guess the length from the first frame's bit rate, and stop there. None for any other file.
    """
    start = 0
    while data[start : start + 3] == b"ID3" and len(data) > start + 10:
        size = sum(
            (byte & 0x7F) << shift for byte, shift in zip(data[start + 6 : start + 10], (21, 14, 7, 0), strict=True)
        )
        start += 10 + size + 10 * bool(data[start + 5] & 0x10)
    head = data[start : start + 64]
    if len(head) < 64 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2 or b"Xing" in head or b"Info" in head:
        return None
    version, rate_index, is_mono = head[1] >> 3 & 3, head[2] >> 2 & 3, head[3] >> 6 == 3
    if version == 1 or rate_index == 3:
        return None
    rate, is_mpeg1 = (44100, 48000, 32000)[rate_index] >> {3: 0, 2: 1, 0: 2}[version], version == 3
    frame = bytearray((144 * 128_000 if is_mpeg1 else 72 * 80_000) // rate)  # at the ninth bit rate
    frame[:4] = 0xFF, head[1] | 1, 0x90 | rate_index << 2, head[3]
    place = 4 + ((17 if is_mono else 32) if is_mpeg1 else (9 if is_mono else 17))
    frame[place : place + 12] = b"Xing" + struct.pack(">II", 1, len(data) // _SHORTEST_MP3_FRAME)
    return frame + data[start:]


@functools.cache
def _stream_class() -> Any:
    import soundfile

    class Stream(soundfile.SoundFile):
        def seekable(self) -> bool:
            """Else the library seeks after each read, which changes an MP3's next samples."""
            return False

    return Stream


def _decoded(data: bytearray) -> tuple[Array, int, int]:
    """Samples up to the end or the first damage, their rate, and how many the header promises."""
    import soundfile

    restated = _with_length_frame(data)
    with _stream_class()(io.BytesIO(restated or data)) as file:
        blocks, promised = [np.zeros((0, file.channels), np.float32)], 0 if restated else _promised(data, file.frames)
        size = promised + 1 if 0 < promised <= len(data) else _BLOCK_SAMPLES
        while True:
            block = np.full((size, file.channels), np.nan, np.float32)
            try:
                count = file.buffer_read_into(block, "float32")
            except soundfile.SoundFileError:
                blocks.append(block[~np.isnan(block[:, 0])])
                break
            blocks.append(block[:count])
            if count < len(block):
                break
        return blocks[1] if len(blocks) == 2 else np.concatenate(blocks), file.samplerate, promised


def _through_ffmpeg(source: Source, reason: str) -> bytearray:
    """The first audio stream of a container, as a WAV file."""
    head, fault = source.data[:1024], f"{source.name} is no audio that we read ({reason})"
    if b"shorten" in head:
        raise UnusableUtteranceError(f"{fault}; pipe it through sph2pipe")
    if shutil.which("ffmpeg") is None:
        raise UnusableUtteranceError(f"{fault}; install ffmpeg, which reads M4A and video")
    command = ["ffmpeg", "-v", "error", "-xerror", "-format_whitelist", _CONTAINERS, "-i", f"file:{source.path}"]
    command += ["-map", "0:a:0", "-c:a", "pcm_f32le", "-f", "wav", "-"]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        raise UnusableUtteranceError(f"{fault}, and ffmpeg finds no sound audio in it")
    return _mended(done.stdout, 0)[0]


def _plain_wav(data: bytearray) -> Recording | None:
    """The usual file, 16-bit with the shortest header, needs no library."""
    if len(data) < 46 or data[:4] + data[8:22] != b"RIFFWAVEfmt \x10\0\0\0\x01\0" or data[34:40] != b"\x10\0data":
        return None
    channels, rate = struct.unpack_from("<HI", data, 22)
    if not 0 < channels <= 2 or not rate:
        return None
    samples = np.frombuffer(data, "<i2", (len(data) - 44) // (2 * channels) * channels, 44)
    return Recording(samples.reshape(-1, channels).astype(np.float32), rate)


def read_audio(location: Location) -> Recording:
    """Raises UnusableUtteranceError, since one recording must not stop a corpus."""
    try:
        source = location.opened()
    except KaldiAdaptError as error:
        raise UnusableUtteranceError(str(error)) from None
    if len(source.data) <= location.offset:
        raise UnusableUtteranceError(f"{source.name} is empty")
    data, missing, repairs = _mended(source.data, location.offset)
    if plain := _plain_wav(data):
        return replace(plain, missing=missing, repairs=repairs)
    import soundfile

    try:
        samples, rate, promised = _decoded(data)
    except (soundfile.SoundFileError, ValueError) as error:
        samples, rate, promised = _decoded(_through_ffmpeg(source, str(getattr(error, "error_string", error))))
    if len(samples) and _LOUDEST_FLOAT < max(samples.max(), -samples.min()) < np.inf:
        repairs += ("hold floating-point samples on the scale of integers, and were taken so",)
    else:
        samples *= np.float32(INT16_SCALE)
    return Recording(samples, rate, max(missing, (promised - len(samples)) / rate), repairs)


def audio_info(location: Location) -> tuple[float, int] | None:
    """The seconds and channels of a plain file, from its header."""
    import soundfile

    if location.is_pipe or location.is_lost or location.offset:
        return None
    try:
        info = soundfile.info(os.fsencode(location.target))
    except (soundfile.SoundFileError, ValueError):
        return None
    return info.duration, info.channels
