"""What every command that writes a folder does first: lock it, bring its inputs into Kaldi's forms, and check them."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.audio.extraction import extract_features, is_audio
from kaldiadapt.audio.speakers import suggest_finding, with_found_speakers
from kaldiadapt.mfa.conversion import with_exp_dir, with_lang_dir
from kaldiadapt.runtime.checks import check_features, source_for_audio
from kaldiadapt.runtime.inputs import DATA_ROLES, Inputs
from kaldiadapt.runtime.jobs import Jobs, Opened, Runner
from kaldiadapt.runtime.output import CONVERTED, OutputDir
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request


def _with_features(request: Request, out: OutputDir, jobs: Jobs) -> Request:
    """Data that comes as audio gets its features in a folder below the output."""
    inputs = Inputs(request)
    for role, path in request.paths.by_role().items():
        if role in DATA_ROLES and is_audio(path):
            own = Request(Paths(source=path, lang=inputs.paths.lang), plan=Plan(speakers=request.plan.speakers))
            folder = out.path / CONVERTED / role
            extract_features(own, source_for_audio(inputs), folder, jobs, keep_ids=True, final=out.path / role)
            out.adopted.append(folder)
            changes = {role: folder} | ({"corpus": path} if role == "data" else {})
            request = replace(request, paths=replace(request.paths, **changes))
    return request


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
    with OutputDir(Path(out), replace(paths, exp=None).by_role().values(), paths.exp, stock_files) as folder:
        for name in ("exp", "lang"):
            shutil.rmtree(folder.path / CONVERTED / name, ignore_errors=True)
        request = with_exp_dir(replace(request, allow_pipes=jobs.allow_pipes), folder.path / CONVERTED / "exp")
        inputs = kind(with_lang_dir(_with_features(request, folder, jobs), folder.path / CONVERTED / "lang"))
        inputs.begin(folder, command, options)
        runner = Runner(inputs, folder, jobs)
        if inputs.plan.speakers == "find":
            runner = with_found_speakers(runner)
        elif inputs.paths.data:
            suggest_finding(inputs)
        if inputs.paths.data and inputs.paths.exp:
            check_features(runner.inputs)
        yield runner
