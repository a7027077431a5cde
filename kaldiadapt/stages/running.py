"""The frame around every command that writes a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.io.mfcc_conf import find_mfcc_config, require_mfcc_config
from kaldiadapt.settings import Settings
from kaldiadapt.stages.context import DATA_ROLES, Context, PathArg, Request
from kaldiadapt.stages.jobs import Jobs, Runner
from kaldiadapt.stages.output import OutputDir


def _is_audio(path: Path) -> bool:
    return path.is_file() or ((path / "wav.scp").is_file() and not (path / "feats.scp").is_file())


def _with_features(request: Request, out: OutputDir, jobs: Jobs) -> Request:
    """Data that comes as audio gets its features in a folder below the output."""
    paths = dict(request.paths)
    for role in DATA_ROLES:
        if role in paths and _is_audio(paths[role]):
            from kaldiadapt.stages.make_data import make_data

            config = require_mfcc_config(paths)
            paths[role] = make_data(paths[role], out.path / role, mfcc_config=config, keep_ids=True, jobs=jobs).folder
    return replace(request, paths=paths)


@contextmanager
def running(
    command: str,
    paths: dict[str, Path],
    out: PathArg,
    settings: Settings | None,
    jobs: Jobs | None,
    **options: Any,
) -> Iterator[Runner]:
    jobs = jobs or Jobs()
    if "exp" in paths and (config := find_mfcc_config(paths)):
        paths = paths | {"mfcc_config": config}  # so that it is part of the fingerprint
    inputs = [path for role, path in paths.items() if role != "exp"]
    with OutputDir(Path(out), inputs, paths.get("exp")) as folder:
        request = Request(paths, settings or Settings(), options, jobs.allow_pipes)
        context = Context(_with_features(request, folder, jobs))
        context.begin(folder, command)
        yield Runner(context, folder, jobs)
