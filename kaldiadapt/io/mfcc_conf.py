"""Reading an mfcc.conf, and a data dir's frame shift."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.options import read_options
from kaldiadapt.io.text import read_text

# Options of compute-mfcc-feats that change no value here. Audio is always resampled as needed.
_IDLE: dict[str, Any] = dict.fromkeys(("allow_downsample", "allow_upsample", "debug_mel", "print_args", "help"), False)
_IDLE |= {"max_feature_vectors": 0, "verbose": 0, "output_format": "", "write_utt2dur": "", "utt2spk": "", "config": ""}
_NOT_IN_VALUES = ("dither", "channel", "min_duration", "vtln_warp", "vtln_low", "vtln_high")


def mfcc_options(values: Mapping[str, Any]) -> MfccOptions:
    return MfccOptions(**{name: value for name, value in values.items() if name not in (*_IDLE, "vtln_map")})


def read_mfcc_config(path: Path, *, to_compute: bool = False) -> MfccOptions:
    values = read_options(path, vars(MfccOptions()) | _IDLE | {"vtln_map": ""})
    if to_compute and values.get("vtln_map"):
        raise bad_input(
            path, "--vtln-map is not read from here", "Put the table in the data dir as spk2warp or utt2warp"
        )
    if fault := (options := mfcc_options(values)).fault():
        raise bad_input(path, fault, "Correct the options")
    return options


def read_framing(path: Path) -> MfccOptions:
    """From the config of any kind of features: the sample rate and the frames, with defaults for the rest."""
    names = ("sample_frequency", "frame_length", "frame_shift", "snip_edges", "channel", "min_duration", "num_ceps")
    known = {name: getattr(MfccOptions, name) for name in (*names, "num_mel_bins")}
    options = MfccOptions(**read_options(path, known, skip_others=True))
    if options.window_shift < 1:
        raise bad_input(path, "the frame shift is shorter than a sample", "Correct the options")
    return options


def differences(ours: MfccOptions, theirs: MfccOptions) -> list[str]:
    """The options that give other features, each with both values."""
    a, b = (vars(one) | {"high_freq": one.hertz(one.high_freq)} for one in (ours, theirs))
    names = [name for name in a if a[name] != b[name] and name not in _NOT_IN_VALUES]
    if not ours.use_energy:
        names = [name for name in names if name not in ("energy_floor", "raw_energy")]
    return [
        f"--{name.replace('_', '-')} is {a[name]:g}, not {b[name]:g}"
        if name != "window_type"
        else f"--window-type is {a[name]}, not {b[name]}"
        for name in names
        if name != "snip_edges"
    ]


def frame_shift_of(data: Path, recipe_config: Path | None) -> float | None:
    """In seconds. The data dir's own settings go first, since steps/make_mfcc.sh rounds its frame_shift."""
    for name in ("mfcc", "plp", "fbank"):
        if (path := data / "conf" / f"{name}.conf").is_file():
            return read_framing(path).seconds_per_frame
    if (path := data / "frame_shift").is_file():
        if not re.fullmatch(r"0?\.\d*[1-9]\d*", text := read_text(path).strip()):
            raise bad_input(path, f"expected seconds such as 0.01, found '{text:.40}'", "Correct it")
        return float(text)
    return read_framing(recipe_config).seconds_per_frame if recipe_config else None
