"""MFCCs as Kaldi's compute-mfcc-feats gives them."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array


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


def compute_mfcc(samples: Array, options: MfccOptions, seed: int = 0) -> Array:
    """Samples are on the scale of 16-bit integers. Dither comes from `seed`, so that a rerun gives the same bytes."""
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
    if options.dither:
        samples = samples + options.dither * np.random.default_rng(seed).standard_normal(len(samples))
    computer = native.OnlineMfcc(config)
    computer.accept_waveform(options.sample_frequency, samples.astype(np.float32).tolist())
    computer.input_finished()
    rows = [computer.get_frame(index) for index in range(computer.num_frames_ready)]
    return np.array(rows, np.float32).reshape(-1, options.num_ceps)
