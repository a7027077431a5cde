"""Audio of a `wav.scp`, in any format that libsndfile reads: WAV, FLAC, SPHERE and more."""

import io
import math
import re
import struct
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError
from kaldiadapt.io.sources import Buffer, Location

INT16_SCALE = 32768.0
_STREAM_SIZE = 0x7FFF0000  # sox, ffmpeg and arecord write sizes from here up when they cannot know
_LONGEST_HEADER, _BLOCK_SAMPLES, _LOUDEST_FLOAT = 1 << 20, 1 << 16, 32.0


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


def _data_chunk(data: bytes | bytearray) -> tuple[int, int, int] | None:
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
    head = data[offset : offset + _LONGEST_HEADER]
    if (chunk := _data_chunk(head)) is None:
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
    mended = bytearray(data[offset : offset + start + claimed])
    struct.pack_into("<I", mended, 4, min(len(mended) - 8, 2**32 - 1))
    struct.pack_into("<I", mended, start - 4, min(claimed, 2**32 - 1))
    return mended, missing, tuple(repairs)


def _promised(data: bytearray, frames: int) -> int:
    """libsndfile takes a SPHERE file's length from its size, and gives a huge one for a FLAC stream."""
    stated = re.search(rb"\nsample_count -i (\d+)", data[:4096]) if data.startswith(b"NIST") else None
    return int(stated[1]) if stated else frames if frames < 1 << 40 else 0


def _decoded(data: bytearray, name: str) -> tuple[Array, int, int]:
    """Samples up to the end or the first damage, their rate, and how many the header promises."""
    import soundfile

    try:
        file = soundfile.SoundFile(io.BytesIO(data))
    except (soundfile.SoundFileError, ValueError) as error:
        cure = "pipe it through sph2pipe" if b"shorten" in data[:1024] else "pipe it through sox or ffmpeg"
        raise UnusableUtteranceError(
            f"{name} is no audio that we read ({getattr(error, 'error_string', error)}); {cure}"
        ) from None
    with file:
        blocks, promised = [np.zeros((0, file.channels), np.float32)], _promised(data, file.frames)
        while True:
            block = np.full((_BLOCK_SAMPLES, file.channels), np.nan, np.float32)
            try:
                count = file.buffer_read_into(block, "float32")
            except soundfile.SoundFileError:  # also at the end of a stream, since the library then seeks
                blocks.append(block[~np.isnan(block[:, 0])])
                break
            blocks.append(block[:count])
            if count < len(block):
                break
        return np.concatenate(blocks), file.samplerate, promised


def read_audio(location: Location) -> Recording:
    """Raises UnusableUtteranceError, since one recording must not stop a corpus."""
    try:
        source = location.opened()
    except KaldiAdaptError as error:
        raise UnusableUtteranceError(str(error)) from None
    if len(source.data) <= location.offset:
        raise UnusableUtteranceError(f"{source.name} is empty")
    data, missing, repairs = _mended(source.data, location.offset)
    samples, rate, promised = _decoded(data, source.name)
    if len(samples) and _LOUDEST_FLOAT < max(samples.max(), -samples.min()) < np.inf:
        repairs += ("hold floating-point samples on the scale of integers, and were taken so",)
    else:
        samples *= np.float32(INT16_SCALE)
    return Recording(samples, rate, max(missing, (promised - len(samples)) / rate), repairs)
