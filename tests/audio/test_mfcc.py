"""Our MFCCs against kaldi-native-fbank, and against Kaldi where it is installed."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

from kaldiadapt.features.mfcc import MfccOptions, compute_mfcc
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.tables import read_archive
from tests.helpers import needs_kaldi, shell

SAMPLES = (700 + np.convolve(900 * np.random.default_rng(0).standard_normal(24_123), [1, 2, 1], "same")).astype("i2")
CHANGES = [
    {},
    *({"window_type": name} for name in ("hamming", "hanning", "rectangular", "sine")),
    {"window_type": "blackman", "blackman_coeff": 0.4},
    {"use_energy": False, "htk_compat": True},
    {"htk_compat": True, "energy_floor": 2e9},
    {"snip_edges": False, "raw_energy": False},
    {"remove_dc_offset": False, "preemphasis_coefficient": 0.0, "cepstral_lifter": 0.0},
    {"round_to_power_of_two": False, "frame_length": 20.0, "frame_shift": 5.0},
    {"sample_frequency": 22050.0, "snip_edges": False, "num_mel_bins": 40, "num_ceps": 40, "high_freq": -400.0},
    {"sample_frequency": 8000.0, "low_freq": 200.0, "high_freq": 3500.0, "vtln_low": 300.0},
]


def by_the_library(samples, options):
    native = pytest.importorskip("kaldi_native_fbank", reason="kaldi-native-fbank is not installed")
    config = native.MfccOptions()
    names = {"sample_frequency": "samp_freq", "frame_length": "frame_length_ms", "frame_shift": "frame_shift_ms"}
    names |= {"preemphasis_coefficient": "preemph_coeff", "num_mel_bins": "num_bins"}
    for name, value in vars(options).items():
        for part in (config, config.frame_opts, config.mel_opts):
            if hasattr(part, names.get(name, name)):
                setattr(part, names.get(name, name), value)
    computer = native.OnlineMfcc(config)
    computer.accept_waveform(options.sample_frequency, samples.tolist())
    computer.input_finished()
    return np.array([computer.get_frame(index) for index in range(computer.num_frames_ready)])


@pytest.mark.parametrize("changes", CHANGES)
def test_every_option_gives_the_librarys_values(changes, monkeypatch):
    options = replace(MfccOptions(dither=0), **changes)
    monkeypatch.setattr("kaldiadapt.features.mfcc._PIECE_FRAMES", 140)
    assert_allclose(compute_mfcc(SAMPLES, options), by_the_library(SAMPLES, options), atol=2e-3)


@pytest.mark.parametrize("count", [80, 150, 399, 400])
def test_a_signal_shorter_than_its_windows_is_mirrored(count):
    options = MfccOptions(dither=0, snip_edges=False)
    assert_allclose(compute_mfcc(SAMPLES[:count], options), by_the_library(SAMPLES[:count], options), atol=2e-3)


def test_dither_has_its_strength_and_its_seed():
    silence, options = np.zeros(160_000), MfccOptions(dither=2)
    assert compute_mfcc(silence, options)[:, 0].mean() == pytest.approx(np.log(4 * 399), abs=0.02)
    assert np.array_equal(compute_mfcc(silence, options, 7), compute_mfcc(silence, options, 7))


def test_dither_is_like_fresh_white_noise():
    silence, noise = np.zeros(1_600_000), np.random.default_rng(0).standard_normal(1_600_000)
    ours, fresh = compute_mfcc(silence, MfccOptions(dither=1)), compute_mfcc(noise, MfccOptions(dither=0))
    assert_allclose(ours.std(axis=0), fresh.std(axis=0), rtol=0.1)
    assert (np.abs(ours.mean(axis=0) - fresh.mean(axis=0)) < 0.2 * fresh.std(axis=0)).all()
    assert len(np.unique(ours, axis=0)) > 0.95 * len(ours)
    assert abs(np.corrcoef(ours[:, 1], compute_mfcc(silence, MfccOptions(dither=1), 1)[:, 1])[0, 1]) < 0.05


@needs_kaldi
@pytest.mark.parametrize("changes", [*CHANGES, {"subtract_mean": True}])
def test_every_option_gives_kaldis_values_under_a_warp(tmp_path, changes):
    changes = {"dither": 0, "vtln_high": -600.0, "vtln_warp": 0.9} | changes
    options = MfccOptions(**changes)
    soundfile.write(tmp_path / "a.wav", SAMPLES, round(options.sample_frequency))
    flags = [f"--{name.replace('_', '-')}={str(value).lower()}" for name, value in changes.items()]
    shell('echo a a.wav | compute-mfcc-feats "$@" scp:- ark:out', *flags, cwd=tmp_path)
    assert_allclose(compute_mfcc(SAMPLES, options), read_archive(tmp_path / "out", parse_matrix)["a"], atol=0.01)
