"""MFCCs as Kaldi's compute-mfcc-feats gives them."""

import functools
from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array, windows

MAX_PITCH_COLUMNS = 4  # that Kaldi may append to the cepstra
_BLOCK_FRAMES = 128  # so many stay in the cache
_PIECE_FRAMES = 64 * _BLOCK_FRAMES
_NOISE_SAMPLES, _NOISE_STRETCH = 1 << 18, 1 << 10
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
    vtln_warp: float = 1.0  # unless the data dir has spk2warp or utt2warp
    subtract_mean: bool = False
    channel: int = -1  # counted from 0; -1 expects one
    min_duration: float = 0.0

    @property
    def window_size(self) -> int:
        return int(self.sample_frequency * 0.001 * self.frame_length + 1e-6)

    @property
    def window_shift(self) -> int:
        return int(self.sample_frequency * 0.001 * self.frame_shift + 1e-6)

    @property
    def fft_size(self) -> int:
        return 1 << (self.window_size - 1).bit_length() if self.round_to_power_of_two else self.window_size

    def hertz(self, value: float) -> float:
        """Zero and below count back from the Nyquist frequency."""
        return value if value > 0 else self.sample_frequency / 2 + value

    @property
    def seconds_per_frame(self) -> float:
        """The shift is a whole number of samples."""
        return self.window_shift / self.sample_frequency

    def allows_warp(self, warp: float) -> bool:
        low, high = self.vtln_low * max(1, warp), self.hertz(self.vtln_high) * min(1, warp)
        knees_fit = self.low_freq < self.vtln_low and self.hertz(self.vtln_high) < self.hertz(self.high_freq)
        return warp == 1 or (0.5 <= warp <= 2 and knees_fit and low < high)

    def fault(self) -> str | None:
        """Why Kaldi would refuse these options, if it would."""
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
            "--vtln-warp must lie from 0.5 to 2, and suit --vtln-low and --vtln-high": self.allows_warp(self.vtln_warp),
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


def mel(hertz: Array | float) -> Array:
    return 1127 * np.log1p(np.asarray(hertz) / 700)


def band_edges(options: MfccOptions) -> Array:
    """[bins + 2], in Hz: each filter rises from one to the next, and falls to the one after."""
    mels = np.linspace(mel(options.low_freq), mel(options.hertz(options.high_freq)), options.num_mel_bins + 2)
    return 700 * np.expm1(mels / 1127)


def _mel_filters(options: MfccOptions, warp: float) -> Array:
    """[bins, fft size / 2]. A warp moves the edges along Kaldi's line of three pieces."""
    edges, low, high = band_edges(options), options.low_freq, options.hertz(options.high_freq)
    if warp != 1:
        knees = np.array([options.vtln_low * max(1, warp), options.hertz(options.vtln_high) * min(1, warp)])
        edges = np.interp(edges, [low, *knees, high], [low, *(knees / warp), high])
    left, centre, right = (mel(edges[start : start + options.num_mel_bins])[:, None] for start in range(3))
    points = mel(np.arange(options.fft_size // 2) * options.sample_frequency / options.fft_size)
    return np.maximum(np.minimum((points - left) / (centre - left), (right - points) / (right - centre)), 0)


def _window(options: MfccOptions) -> Array:
    angles, blackman = np.linspace(0, 2 * np.pi, options.window_size), options.blackman_coeff
    hann = np.maximum(0.5 - 0.5 * np.cos(angles), 0)
    shapes = {"hanning": hann, "povey": hann**0.85, "sine": np.sin(angles / 2), "rectangular": np.ones_like(hann)}
    shapes["hamming"] = 0.54 - 0.46 * np.cos(angles)
    shapes["blackman"] = blackman - 0.5 * np.cos(angles) + (0.5 - blackman) * np.cos(2 * angles)
    return shapes[options.window_type]


@functools.lru_cache(8)
def _matrices(options: MfccOptions, warp: float) -> tuple[Array, Array, Array]:
    """The window, the filters for interleaved squares of real and imaginary parts, and from log energies to cepstra."""
    filters = np.repeat(_mel_filters(options, warp).T, 2, axis=0) * options.fft_size**2
    filters = np.pad(filters, ((0, 2), (0, -options.num_mel_bins % 8)))  # a product is quickest on whole vectors
    dct = cosines(options, np.arange(options.num_mel_bins), options.num_ceps)
    to_cepstra = (cepstral_storage(options, options.num_ceps) @ dct).T
    return _window(options).astype(np.float32), filters.astype(np.float32), to_cepstra.astype(np.float32)


@functools.lru_cache(1)
def _noise(deviation: float) -> Array:
    """[starts, stretch]: every stretch of one fixed table."""
    table = deviation * np.random.Generator(np.random.SFC64(0)).standard_normal(_NOISE_SAMPLES, np.float32)
    return windows(table, _NOISE_STRETCH, 1)


def _dithered(samples: Array, deviation: float, random: "np.random.Generator") -> Array:
    """With random stretches of a table of noise. Drawing each sample would take longer than the MFCCs do."""
    stretches, count = _noise(deviation), -(-len(samples) // _NOISE_STRETCH)
    noisy = stretches[random.integers(len(stretches), size=count)].ravel()[: len(samples)]
    noisy += samples
    return noisy


def _cepstra(samples: Array, options: MfccOptions, warp: float) -> Array:
    """Of every whole window in `samples`."""
    (window, filters, to_cepstra), size, shift = _matrices(options, warp), options.window_size, options.window_shift
    factor, frames = np.float32(options.preemphasis_coefficient), windows(samples, size, shift)
    # Pre-emphasis is applied to the signal once. Each frame then differs only in its first sample and by a constant.
    emphasised = np.empty_like(samples)
    emphasised[0] = 0
    np.multiply(samples[:-1], -factor, out=emphasised[1:])
    emphasised += samples
    shaped_frames = windows(emphasised, size, shift)
    means = np.einsum("ij->i", frames) / np.float32(size) if options.remove_dc_offset else np.zeros(len(frames), "f4")
    offsets, firsts = (1 - factor) * means[:, None], (1 - factor) * window[0] * (frames[:, 0] - means)
    room = np.zeros((min(len(frames), _BLOCK_FRAMES), options.fft_size), np.float32)
    bands, energies = np.empty((len(frames), filters.shape[1]), np.float32), np.empty(len(frames), np.float32)
    for start in range(0, len(frames), _BLOCK_FRAMES):
        span, padded = slice(start, start + _BLOCK_FRAMES), room[: len(frames) - start]
        np.multiply(shaped_frames[span] - offsets[span], window, out=padded[:, :size])
        padded[:, 0] = firsts[span]
        if options.use_energy:
            signal = frames[span] - means[span, None] if options.raw_energy else padded
            energies[span] = np.einsum("ij,ij->i", signal, signal)
        # Without a scale, which the filters undo, NumPy would work in double precision.
        parts = np.fft.rfft(padded, norm="forward").view(np.float32)
        np.matmul(np.square(parts, out=parts), filters, out=bands[span])
    cepstra = np.log(np.maximum(bands, _EPSILON))[:, : options.num_mel_bins] @ to_cepstra
    if options.use_energy:
        cepstra[:, -1 if options.htk_compat else 0] = np.log(np.maximum(energies, max(_EPSILON, options.energy_floor)))
    return cepstra


def compute_mfcc(samples: Array, options: MfccOptions, seed: int = 0, warp: float | None = None) -> Array:
    """[frames, num_ceps], from samples on the scale of 16-bit integers.

    Dither comes from `seed`, so that a rerun gives the same bytes. `warp` replaces the options' own.
    """
    size, shift, samples = options.window_size, options.window_shift, np.ascontiguousarray(samples, np.float32)
    count = (len(samples) - size) // shift + 1 if options.snip_edges else (len(samples) + shift // 2) // shift
    first = 0 if options.snip_edges else shift // 2 - size // 2
    random = np.random.Generator(np.random.SFC64(seed)) if options.dither else None
    feats = np.empty((max(count, 0), options.num_ceps), np.float32)
    for start in range(0, count, _PIECE_FRAMES):
        low = first + start * shift
        high = low + (min(_PIECE_FRAMES, count - start) - 1) * shift + size
        piece = samples[max(low, 0) : high]
        if len(piece) < high - low:  # windows that reach past an end see the signal mirrored
            piece = np.pad(piece, (max(-low, 0), max(high - len(samples), 0)), "symmetric")
        if random is not None:
            piece = _dithered(piece, options.dither, random)
        feats[start : start + _PIECE_FRAMES] = _cepstra(piece, options, warp or options.vtln_warp)
    return feats - feats.mean(axis=0) if options.subtract_mean and len(feats) else feats
