"""One utterance's samples from its recording: its stretch, its channel and the model's rate."""

import math
from collections.abc import Callable

import numpy as np

from kaldiadapt.arrays import Array, concatenated_ranges
from kaldiadapt.errors import UnusableUtteranceError
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.audio import Recording, resampled
from kaldiadapt.io.segments import OVERSHOOT_SECONDS, Segment

Remark = Callable[[str], None]  # its words complete "N utterances ..."
_DEAD_CHANNEL = 0.01  # of the loudest one's amplitude
_STEP_SECONDS, _QUIET_SECONDS, _LEAST_SILENT_SECONDS = 0.0125, 0.1, 0.1
_ENOUGH_DITHER = 0.1  # with this much, a model has seen what digital silence gives


def _channel(part: Array, named: int | None, remark: Remark) -> int:
    if named is not None and named >= part.shape[1]:
        raise UnusableUtteranceError(f"it names channel {named}, counted from 0, and its recording has {part.shape[1]}")
    if named is not None or part.shape[1] == 1 or not len(part):
        return named or 0
    levels = part.std(axis=0)
    if len(live := np.flatnonzero(levels > _DEAD_CHANNEL * levels.max())) == 1:
        remark(f"have a signal only in channel {live[0] + 1} of their {len(levels)}, which was taken")
    else:
        remark("have several channels and name none, so the first with a signal was taken")
    return int(live[0]) if len(live) else 0


def _stretch(recording: Recording, segment: Segment | None, remark: Remark) -> Array:
    start, end = (segment.start, segment.end) if segment else (0, -1)
    seconds, rate = recording.seconds, recording.rate
    if not (0 <= start < end < math.inf or (0 <= start < math.inf and end == -1)):
        raise UnusableUtteranceError(f"its segment from {start} to {end} s has no length")
    lacking = recording.missing if end == -1 else min(end - seconds, recording.missing)
    if lacking > min(OVERSHOOT_SECONDS, 0.05 * (seconds - start)):
        fault = f"its audio is cut short or damaged after {seconds:.2f} s, and lacks {recording.missing:.2f} s"
        raise UnusableUtteranceError(fault)
    if lacking > 0:
        remark("have a little less audio than their header says")
    if end > seconds + OVERSHOOT_SECONDS:
        raise UnusableUtteranceError(f"it ends at {end} s, and its recording at {seconds:.2f} s")
    return recording.samples[round(start * rate) : None if end < 0 else round(end * rate)]


def _without_digital_silence(samples: Array, rate: float, remark: Remark, *, fills: bool) -> Array:
    """Without dither, a run of equal samples gives cepstra far from any sound, which also spoil mean normalisation."""
    step = max(round(_STEP_SECONDS * rate), 2)
    rows = samples[: len(samples) // step * step].reshape(-1, step)
    is_flat = (rows[:, :: step // 4 + 1] == rows[:, -1:]).all(axis=1)
    if is_flat.sum() * _STEP_SECONDS >= _LEAST_SILENT_SECONDS:  # else that glance at each step is enough
        is_flat[is_flat] = (rows[is_flat] == rows[is_flat, :1]).all(axis=1)
    span = round(_QUIET_SECONDS / _STEP_SECONDS)
    if is_flat.sum() * _STEP_SECONDS < _LEAST_SILENT_SECONDS:
        return samples
    is_edge = np.convolve(is_flat, np.ones(3), "same") > 0
    if not fills or (~is_edge).sum() < span:
        remark("hold digital silence, which spoils features without dither; add --dither=1 to the MFCC settings")
        return samples
    remark("hold digital silence, which was replaced by their own quietest sound")
    sounds = rows[~is_edge]
    quietest = np.convolve(sounds.var(axis=1), np.ones(span), "valid").argmin()
    noise, filled = sounds[quietest : quietest + span].ravel(), samples.copy()
    near = concatenated_ranges(np.flatnonzero(is_edge) * step, np.full(is_edge.sum(), step))
    near = np.concatenate([near, np.arange(rows.size, len(samples))])
    places = near[samples[near] == rows[is_flat][0, 0]]
    filled[places] = np.concatenate([noise, noise[::-1]])[places % (2 * len(noise))]
    return filled


def samples_of(
    recording: Recording, segment: Segment | None, options: MfccOptions, remark: Remark, *, fills_silence: bool
) -> Array:
    """[samples], at the rate of `options`. Raises UnusableUtteranceError."""
    part, rate = _stretch(recording, segment, remark), options.sample_frequency
    named = segment.channel if segment and segment.channel is not None else options.channel
    if recording.is_one_channel_chosen:
        named = -1
    channel = _channel(part, None if named < 0 else named, remark)
    samples = part[:, channel]
    low, high = (samples.min(), samples.max()) if len(samples) > 1 else (0, 1)
    if not np.isfinite([low, high]).all():
        raise UnusableUtteranceError("its audio holds NaN or infinity")
    if low == high:
        raise UnusableUtteranceError("its audio holds no signal" + f" in channel {channel}" * (part.shape[1] > 1))
    if len(samples) < options.min_duration * recording.rate:
        raise UnusableUtteranceError(f"it is shorter than the --min-duration of {options.min_duration} s")
    for repair in recording.repairs:
        remark(repair)
    if options.dither < _ENOUGH_DITHER:
        samples = _without_digital_silence(samples, recording.rate, remark, fills=fills_silence)
    if recording.rate != rate:
        lacks = ", and lack the upper band that the model expects" if recording.rate < rate else ""
        remark(f"were resampled from {recording.rate} Hz to {rate:.0f} Hz{lacks}")
    return resampled(samples, recording.rate, rate)
