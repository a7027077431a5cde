"""Work that Kaldi has a program for and we have no command for: python -m benchmarks.tasks stats|likes DATA EXP"""

import sys
from pathlib import Path

from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.expdir import read_system
from kaldiadapt.io.labels import StoredLabels
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.methods.statistics import Moments, added, transition_counts
from kaldiadapt.runtime.speech import Speech, joined
from kaldiadapt.training.rounds import TrainingStats


def stats(data: DataDir, exp: Path) -> None:
    system = read_system(exp)
    labels = StoredLabels(exp, system.transitions, 0.1)
    features = ((utt, data.features(utt, system)) for utt in data.speaker_of if utt in labels)
    total = None
    for feats, states in joined((Speech(utt, x, labels.posteriors(utt, len(x))) for utt, x in features), 10_000):
        gaussians, _ = system.unadapted.gaussian_posteriors(feats, states)
        moments = Moments.of(feats, gaussians, system.gmm.num_gauss)
        total = added(total, TrainingStats(moments, transition_counts(states, system.transitions.num_ids)))
    assert total is not None
    sys.stdout.buffer.writelines(map(encode_matrix, (total.moments.sums, total.moments.squares, total.transitions)))


def likes(data: DataDir, exp: Path) -> None:
    system = read_system(exp)
    for utt in data.speaker_of:
        sys.stdout.buffer.write(encode_matrix(system.unadapted.loglikes(data.features(utt, system))))


if __name__ == "__main__":
    {"stats": stats, "likes": likes}[sys.argv[1]](DataDir(Path(sys.argv[2])), Path(sys.argv[3]))
