"""The frame around every command that writes a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.audio.extraction import extract_features
from kaldiadapt.errors import bad_input
from kaldiadapt.features.mfcc import MAX_PITCH_COLUMNS
from kaldiadapt.io.manifests import is_shar
from kaldiadapt.io.mfcc_conf import find_mfcc_config, read_mfcc_config
from kaldiadapt.runtime.inputs import DATA_ROLES, Inputs
from kaldiadapt.runtime.jobs import Jobs, Opened, Runner
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import PathArg, Paths, Request


def _is_audio(path: Path) -> bool:
    return path.is_file() or is_shar(path) or ((path / "wav.scp").is_file() and not (path / "feats.scp").is_file())


def _require_plain_cepstra(inputs: Inputs) -> None:
    """Else the fault would show only after all features are computed, and without its cause."""
    if inputs.paths.exp is None:
        return
    ceps, system = read_mfcc_config(inputs.mfcc_config).num_ceps, inputs.system
    if 0 < (more := system.pipeline.stored_dim(system.gmm.dim) - ceps) <= MAX_PITCH_COLUMNS:
        fault = (
            f"expects {more} columns beside the {ceps} cepstra of {inputs.mfcc_config}: pitch, which we do not compute"
        )
        raise bad_input(inputs.exp, fault, "Give features from steps/make_mfcc_pitch.sh")


def _with_features(inputs: Inputs, out: OutputDir, jobs: Jobs) -> Request:
    """Data that comes as audio gets its features in a folder below the output."""
    paths = inputs.paths
    for role, path in inputs.paths.by_role().items():
        if role in DATA_ROLES and _is_audio(path):
            _require_plain_cepstra(inputs)
            source = Paths(source=path, mfcc_config=inputs.mfcc_config)
            paths = replace(
                paths, **{role: extract_features(source, out.path / role, jobs, keep_ids=True, keep_lost=True).folder}
            )
    return replace(inputs.request, paths=paths)


@contextmanager
def running(
    command: str,
    kind: type[Opened],
    request: Request,
    out: PathArg,
    jobs: Jobs | None = None,
    stock_files: str = "",
    **options: Any,
) -> Iterator[Runner[Opened]]:
    """`options` are the command's own. They go into its record, and so decide whether earlier work is reused.

    `stock_files` is for `OutputDir`.
    """
    jobs, paths = jobs or Jobs(), request.paths
    if paths.exp and not paths.mfcc_config:
        paths = replace(paths, mfcc_config=find_mfcc_config(paths.exp, paths.data))  # part of the fingerprint
    with OutputDir(Path(out), replace(paths, exp=None).by_role().values(), paths.exp, stock_files) as folder:
        request = replace(request, paths=paths, allow_pipes=jobs.allow_pipes)
        inputs = kind(_with_features(Inputs(request), folder, jobs))
        inputs.begin(folder, command, options)
        yield Runner(inputs, folder, jobs)
