"""MFCCs as Kaldi's compute-mfcc-feats gives them."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array

MAX_PITCH_COLUMNS = 4  # that Kaldi may append to the cepstra
_PIECE_SAMPLES = 1 << 18
_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class MfccOptions:
    """The options of an mfcc.conf, with Kaldi's defaults."""

    sample_frequency: float = 16000.0
    frame_length: float = 25.0
    frame_shift: float = 10.0
    dither: float = 1.0
    preemphasis_coefficient: float = 0.97
    remove_dc_offset: bool = True
    window_type: str = "povey"
    round_to_power_of_two: bool = True
    blackman_coeff: float = 0.42
    snip_edges: bool = True
    num_mel_bins: int = 23
    low_freq: float = 20.0
    high_freq: float = 0.0
    vtln_low: float = 100.0
    vtln_high: float = -500.0
    num_ceps: int = 13
    use_energy: bool = True
    energy_floor: float = 0.0
    raw_energy: bool = True
    cepstral_lifter: float = 22.0
    htk_compat: bool = False
    allow_downsample: bool = False  # accepted for Kaldi's sake; audio is always resampled as needed
    allow_upsample: bool = False

    def hertz(self, value: float) -> float:
        """Zero and below count back from the Nyquist frequency."""
        return value if value > 0 else self.sample_frequency / 2 + value

    @property
    def seconds_per_frame(self) -> float:
        """The shift is a whole number of samples."""
        return int(self.sample_frequency * 0.001 * self.frame_shift + 1e-6) / self.sample_frequency

    def allows_warp(self, warp: float) -> bool:
        """The native code aborts on the others."""
        low, high = self.vtln_low * max(1, warp), self.hertz(self.vtln_high) * min(1, warp)
        knees_fit = self.low_freq < self.vtln_low and self.hertz(self.vtln_high) < self.hertz(self.high_freq)
        return warp == 1 or (0.5 <= warp <= 2 and knees_fit and low < high)

    def fault(self) -> str | None:
        """What would make the native code abort, if anything."""
        window = self.sample_frequency * self.frame_length / 1000
        checks = {
            "--window-type is not one of Kaldi's": self.window_type
            in ("povey", "hamming", "hanning", "rectangular", "sine", "blackman"),
            "the frame length or shift is too short or long": 2 * self.num_mel_bins <= window < 1e5
            and self.sample_frequency * self.frame_shift >= 1000,
            "--num-ceps must lie between 1 and --num-mel-bins, and that be 3 or more": 1
            <= self.num_ceps
            <= self.num_mel_bins
            >= 3,
            "the band edges must be in order below the Nyquist frequency": 0
            <= self.low_freq
            < self.hertz(self.high_freq)
            <= self.sample_frequency / 2,
        }
        return next((fault for fault, holds in checks.items() if not holds), None)


def cosines(options: MfccOptions, positions: Array, num_ceps: int) -> Array:
    """[ceps, positions]: the orthonormal DCT basis, also between the bins."""
    orders = np.arange(num_ceps)[:, None]
    scale = np.sqrt(np.where(orders == 0, 1, 2) / options.num_mel_bins)
    return scale * np.cos(np.pi / options.num_mel_bins * (positions + 0.5) * orders)


def cepstral_storage(options: MfccOptions, num_ceps: int) -> Array:
    """From plain DCT coefficients to stored ones: the lifter, and HTK's order if asked for."""
    lifter = options.cepstral_lifter
    matrix = np.diag(1 + 0.5 * lifter * np.sin(np.pi * np.arange(num_ceps) / lifter) if lifter else np.ones(num_ceps))
    if options.htk_compat:
        matrix[0, 0] = 1 if options.use_energy else np.sqrt(2)
        return np.roll(matrix, -1, axis=0)
    return matrix


def _native_options(options: MfccOptions) -> Any:
    import kaldi_native_fbank as native

    config = native.MfccOptions()
    frame, mel = config.frame_opts, config.mel_opts
    frame.samp_freq, frame.dither = options.sample_frequency, 0.0
    frame.frame_length_ms, frame.frame_shift_ms = options.frame_length, options.frame_shift
    frame.preemph_coeff, mel.num_bins = options.preemphasis_coefficient, options.num_mel_bins
    for part, names in (
        (frame, ("remove_dc_offset", "window_type", "round_to_power_of_two", "blackman_coeff", "snip_edges")),
        (mel, ("low_freq", "high_freq")),
        (config, ("num_ceps", "use_energy", "energy_floor", "raw_energy", "cepstral_lifter", "htk_compat")),
    ):
        for name in names:
            setattr(part, name, getattr(options, name))
    mel.vtln_low, mel.vtln_high = options.vtln_low, options.vtln_high
    return config


def _dithered(samples: Array, options: MfccOptions, seed: int) -> Iterator[Array]:
    """In pieces, since the native code takes Python lists."""
    random = np.random.default_rng(seed)
    for start in range(0, len(samples), _PIECE_SAMPLES):
        piece = samples[start : start + _PIECE_SAMPLES]
        yield (piece + options.dither * random.standard_normal(len(piece)) if options.dither else piece).astype(
            np.float32
        )


def _ready_frames(computer: Any, pieces: Iterable[Array], rate: float) -> Iterator[Array]:
    done = 0
    for piece in itertools.chain(pieces, [None]):
        if piece is None:
            computer.input_finished()
        else:
            computer.accept_waveform(rate, piece.tolist())
        if rows := [computer.get_frame(index) for index in range(done, computer.num_frames_ready)]:
            yield np.array(rows, np.float32)
            computer.pop(len(rows))
            done += len(rows)


def _warped(pieces: Iterable[Array], options: MfccOptions, warp: float) -> Iterator[Array]:
    """The library's MFCCs take no warp. So it cuts the frames and gives the warped filters, and the rest is here."""
    import kaldi_native_fbank as native

    config, cutting = _native_options(options), native.RawAudioSamplesOptions()
    cutting.frame_opts = config.frame_opts
    cutting.frame_opts.window_type, cutting.frame_opts.preemph_coeff = "rectangular", 0.0
    cutting.frame_opts.round_to_power_of_two = False
    filters = np.array(native.MelBanks(config.mel_opts, config.frame_opts, warp).get_matrix())
    bins = np.arange(options.num_mel_bins)
    to_cepstra = cepstral_storage(options, options.num_ceps) @ cosines(options, bins, options.num_ceps)
    for frames in _ready_frames(native.OnlineRawAudioSamples(cutting), pieces, options.sample_frequency):
        length = frames.shape[1]
        window = np.array(native.FeatureWindowFunction(config.frame_opts).apply([1.0] * length))
        shaped = window * (frames - options.preemphasis_coefficient * np.hstack([frames[:, :1], frames[:, :-1]]))
        size = 1 << (length - 1).bit_length() if options.round_to_power_of_two else length
        power = np.abs(np.fft.rfft(shaped, size)[:, : filters.shape[1]]) ** 2
        cepstra = np.log(np.maximum(power @ filters.T, _EPSILON)) @ to_cepstra.T
        if options.use_energy:
            energy = np.square(frames if options.raw_energy else shaped).sum(axis=1)
            cepstra[:, -1 if options.htk_compat else 0] = np.log(
                np.maximum(energy, max(_EPSILON, options.energy_floor))
            )
        yield cepstra.astype(np.float32)


def compute_mfcc(samples: Array, options: MfccOptions, seed: int = 0, warp: float = 1.0) -> Array:
    """Samples are on the scale of 16-bit integers. Dither comes from `seed`, so that a rerun gives the same bytes."""
    import kaldi_native_fbank as native

    pieces = _dithered(samples, options, seed)
    if warp == 1:
        parts = _ready_frames(native.OnlineMfcc(_native_options(options)), pieces, options.sample_frequency)
    else:
        parts = _warped(pieces, options, warp)
    return np.concatenate([np.zeros((0, options.num_ceps), np.float32), *parts])
