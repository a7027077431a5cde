"""The pipe behind a wav.scp entry that came from a cut: python -m kaldiadapt.stages.cut_to_wav CUTS OFFSET RATE"""

import io
import json
import sys

import numpy as np
import soundfile

from kaldiadapt.io.audio import resampled
from kaldiadapt.io.manifests import read_cut

if __name__ == "__main__":
    path, offset, rate = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    with open(path, "rb") as cuts:
        cuts.seek(offset)
        recording = read_cut(json.loads(cuts.readline()), path)
    samples = resampled(recording.samples[:, 0], recording.rate, rate)
    wav = io.BytesIO()
    soundfile.write(wav, np.clip(np.round(samples), -32768, 32767).astype(np.int16), rate, format="WAV")
    sys.stdout.buffer.write(wav.getvalue())
