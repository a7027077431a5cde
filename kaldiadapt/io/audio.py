"""Audio of a `wav.scp`, in any format that libsndfile reads: WAV, FLAC, SPHERE and more."""

import io
import math

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import bad_input
from kaldiadapt.io.sources import Location, Source

INT16_SCALE = 32768.0


def resampled(samples: Array, rate: float, target: float) -> Array:
    if rate == target or not len(samples):
        return samples
    from scipy.signal import resample_poly

    common = math.gcd(round(rate), round(target))
    return resample_poly(samples, round(target) // common, round(rate) // common).astype(np.float32)


def read_audio(location: Location, where: str) -> tuple[Array, int]:
    """The first channel, as compute-mfcc-feats takes it, on the scale of 16-bit integers; and the sample rate."""
    import soundfile

    source = Source(location.target, location.folder)
    try:
        samples, rate = soundfile.read(io.BytesIO(source.data[location.offset :]), dtype="float32", always_2d=True)
    except (soundfile.SoundFileError, ValueError) as error:
        reason = getattr(error, "error_string", error)
        raise bad_input(where, f"expected audio in {source.name}, found none ({reason})", "Convert it to WAV") from None
    return samples[:, 0] * np.float32(INT16_SCALE), rate
