"""Frequency warping and spectral slope as linear operations on a system's own cepstra."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.features.mfcc import MfccOptions, band_edges, cepstral_storage, cosines, mel


def _bin_position(options: MfccOptions, hertz: Array) -> Array:
    """In bins: 0 is the centre of the first."""
    low, high = mel(options.low_freq), mel(options.hertz(options.high_freq))
    return (mel(hertz) - low) / (high - low) * (options.num_mel_bins + 1) - 1


def _bin_centres(options: MfccOptions) -> Array:
    return band_edges(options)[1:-1]


def warp_matrix(options: MfccOptions, factor: float, source_ceps: int | None = None) -> Array:
    """[num_ceps, source_ceps]: moves formants up by `factor`, like compute-mfcc-feats --vtln-warp=factor.

    More source cepstra than the system keeps supply the detail that warping brings down into its range.
    """
    source_ceps = source_ceps or options.num_ceps
    low, high = options.low_freq, options.hertz(options.high_freq)
    knees = np.array([options.vtln_low * max(1, factor), options.hertz(options.vtln_high) * min(1, factor)])
    knees = np.clip(knees, low * max(1, factor) + 1, high * min(1, factor) - 1)
    source_hertz = np.interp(_bin_centres(options), [low, *knees, high], [low, *(knees / factor), high])
    positions = np.clip(_bin_position(options, source_hertz), -0.5, options.num_mel_bins - 0.5)
    plain = (
        cosines(options, np.arange(options.num_mel_bins), options.num_ceps) @ cosines(options, positions, source_ceps).T
    )
    if options.use_energy:
        plain[0] = np.eye(source_ceps)[0]
    return cepstral_storage(options, options.num_ceps) @ plain @ np.linalg.inv(cepstral_storage(options, source_ceps))


def pole_cepstrum(options: MfccOptions, bandwidth: float, num_ceps: int) -> Array:
    """What a real pole of this bandwidth in Hz adds to the cepstra, overall level aside."""
    radius = np.exp(-np.pi * bandwidth / options.sample_frequency)
    angles = 2 * np.pi * _bin_centres(options) / options.sample_frequency
    log_power = -np.log(1 - 2 * radius * np.cos(angles) + radius**2)
    plain = cosines(options, np.arange(options.num_mel_bins), num_ceps) @ (log_power - log_power.mean())
    return cepstral_storage(options, num_ceps) @ plain
