"""In place of steps/decode_fmllr.sh."""

from dataclasses import replace
from pathlib import Path

from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.last_pass import PassResults
from kaldiadapt.drivers.recognition import read_references, recognise, write_hypotheses
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.labelling import Untranscribed
from kaldiadapt.runtime.notes import Result
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import Paths, Plan, Request
from kaldiadapt.settings import Settings

_STOCK_FILES = r"num_jobs|hyp\.txt|wer|(lat|lat\.tmp)\.\d+\.gz|(pre_trans|trans|trans_tmp)\.\d+"


def first_pass_dir(out: Path) -> Path:
    return out.with_name(f"{out.name}.si")


def decode_fmllr(
    paths: Paths, out: Path, settings: Settings, jobs: Jobs, job_files: int, *, independent: bool
) -> Result:
    """Without `paths.ali`, the first pass becomes a decode dir beside `out`."""
    request = Request(
        paths, settings, Plan("auto", independent=independent, lattices=True, keeps_first_pass=True, is_drop_in=True)
    )
    with running("decode-fmllr", Untranscribed, request, out, jobs, _STOCK_FILES, job_files=job_files) as runner:
        inputs, recognised = runner.inputs, recognise(runner, job_files=job_files)
        if recognised.first_pass is not None and not paths.ali:
            with OutputDir(
                first_pass_dir(out), replace(paths, exp=None).by_role().values(), paths.exp, _STOCK_FILES
            ) as first:
                first.begin("decode-fmllr", request.recorded({"pass": "first"}), [])
                outcomes = PassResults(recognised.first_pass, first.work / "outcomes")
                outcomes.write_lattices(JobFiles(first.staging, inputs.data.speaker_of, job_files))
                write_hypotheses(inputs, first.staging, outcomes, read_references(inputs))
                first.publish()
        return recognised.notes.publish(runner.out, recognised.score)
