"""PLP, filterbank and pitch features, by Kaldi's own programs."""

import tempfile
import wave
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import bad_input
from kaldiadapt.io.feature_source import FeatureSource
from kaldiadapt.io.kaldi_programs import find_program, run_program
from kaldiadapt.io.matrices import parse_matrix
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_text, write_rows, write_text

_LENGTH_TOLERANCE = 2  # frames, as in steps/make_mfcc_pitch.sh


def require_programs(source: FeatureSource) -> None:
    names = [f"compute-{source.kind}-feats", *["compute-kaldi-pitch-feats"] * bool(source.pitch_config)]
    if missing := [name for name in names if find_program(name) is None]:
        kind = {"mfcc": "MFCC", "plp": "PLP", "fbank": "filterbank"}[source.kind] + " and pitch" * bool(
            source.pitch_config
        )
        fault = f"the model takes {kind} features, for which Kaldi's {missing[-1]} is needed"
        raise bad_input(source.config, fault, "Put Kaldi on PATH, or give features that it has made")


def compute_with_kaldi(source: FeatureSource, rate: float, audio: dict[str, tuple[Array, float]]) -> dict[str, Array]:
    """From each utterance's samples and warp. One that is too short is left out."""
    with tempfile.TemporaryDirectory(prefix="kaldiadapt-") as name:
        folder = Path(name)
        for number, (samples, _) in enumerate(audio.values()):
            with wave.open(str(folder / f"{number}.wav"), "wb") as file:
                file.setparams((1, 2, round(rate), 0, "NONE", ""))
                file.writeframes(np.clip(np.round(samples), -32768, 32767).astype("<i2").tobytes())
        write_rows(folder / "wav.scp", ((number, f"{number}.wav") for number in range(len(audio))))
        write_rows(folder / "warps", enumerate(warp for _, warp in audio.values()))
        write_text(folder / "conf", read_text(source.config))
        flags = "--config=conf --channel=0 --vtln-map=ark:warps scp:wav.scp ark:feats"
        run_program(folder, f"compute-{source.kind}-feats", *flags.split())
        if source.pitch_config is not None:
            write_text(folder / "conf", read_text(source.pitch_config))
            run_program(folder, "compute-kaldi-pitch-feats", "--config=conf", "scp:wav.scp", "ark:raw")
            run_program(folder, "process-kaldi-pitch-feats", "ark:raw", "ark:pitch")
            (folder / "feats").rename(folder / "spectral")
            tolerance = f"--length-tolerance={_LENGTH_TOLERANCE}"
            run_program(folder, "paste-feats", tolerance, "ark:spectral", "ark:pitch", "ark:feats")
        utts = list(audio)
        return {utts[int(key)]: np.array(feats) for key, feats in read_archive(folder / "feats", parse_matrix).items()}
