"""The export command: one model of an adapted dir, expanded for stock Kaldi."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from kaldiadapt.errors import bad_input
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import emit_gmm
from kaldiadapt.io.tokens import encode
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.system import System
from kaldiadapt.stages.adaptation import Adaptation
from kaldiadapt.stages.context import PathArg, given_paths
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.running import running


def write_speaker_system(folder: Path, source: Path, system: System, model: AcousticModel) -> None:
    """An exp dir that needs no speaker transform, since any that the model has goes into final.mat."""
    if model.class_transforms is not None:
        fault = "was adapted by regression-tree transforms, which cannot become one final.mdl"
        raise bad_input(system.name, fault, "Decode with the transforms, or adapt with the pooled method")
    copy_structure(source, folder)
    write_system(folder, replace(system, transitions=model.transitions, gmm=model.gmm, unadapted_gmm=None))
    if model.transform is None:
        return
    pipeline, dim = system.pipeline, system.gmm.dim
    stored_dim, matrix = pipeline.stored_dim(dim), pipeline.matrix
    if matrix is None:  # deltas are a linear map of spliced frames
        matrix, reach = np.kron(pipeline.filters, np.eye(stored_dim)), pipeline.filters.shape[1] // 2
        (folder / "splice_opts").write_text(f"--left-context={reach} --right-context={reach}\n")
        (folder / "delta_opts").unlink(missing_ok=True)
    if pipeline.matrix is None or matrix.shape[1] == pipeline.num_blocks * stored_dim:
        matrix = np.pad(matrix, ((0, 0), (0, 1)))
    last_row = np.eye(matrix.shape[1])[-1:]
    (folder / "final.mat").write_bytes(encode_matrix(model.transform @ np.vstack([matrix, last_row])))
    (folder / "full.mat").unlink(missing_ok=True)


def export(adapted: PathArg, key: str, out: PathArg) -> Result | None:
    """Write the model of a speaker, an utterance or a profile-tree node as an exp dir.

    With "-" as `out`, write its bare mixtures to standard output, as an entry of models.scp does.
    """
    paths = given_paths(adapted=adapted)
    adaptation = Adaptation(paths["adapted"])
    if key not in adaptation.specs:
        key = adaptation.utt2model.get(key) or adaptation.spk2model.get(key) or key
    with threadpool_limits(1):
        model = adaptation.model(key)
    if out == "-":
        sys.stdout.buffer.write(encode(model.gmm, emit_gmm))
        sys.stdout.buffer.flush()
        return None
    with running("export", paths, out, adaptation.settings, None, key=key) as runner:
        write_speaker_system(runner.out.staging, adaptation.folder / "base", adaptation.system, model)
        return Notes().publish(runner.out)
