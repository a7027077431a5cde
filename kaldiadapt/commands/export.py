"""The export command: one model of an adapted dir, expanded for stock Kaldi."""

import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.drivers.command import running
from kaldiadapt.io.expdir import write_speaker_system
from kaldiadapt.io.models import emit_gmm
from kaldiadapt.io.tokens import encode
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Request


def export(adapted: PathArg, key: str, out: PathArg) -> Result | None:
    """Write one model of an adapted dir as an exp dir.

    Args:
        adapted: An adapted dir or a profile tree.
        key: A speaker, an utterance, the name of a node, or "root".
        out: The exp dir. "-" writes the bare mixtures to standard output, as an entry of models.scp does.
    """
    paths = Paths.checked(adapted=adapted)
    adaptation = Adaptation(Path(adapted))
    if key not in adaptation.specs:
        key = adaptation.utt2model.get(key) or adaptation.spk2model.get(key) or key
    with threadpool_limits(1):
        model = adaptation.model(key)
    if out == "-":
        sys.stdout.buffer.write(encode(model.gmm, emit_gmm))
        sys.stdout.buffer.flush()
        return None
    with running("export", Inputs, Request(paths, adaptation.settings), out, key=key) as runner:
        write_speaker_system(runner.out.staging, adaptation.folder / "base", adaptation.system, model)
        return Notes().publish(runner.out)
