"""The align command: a Kaldi alignment dir, with word and phone CTM."""

from kaldiadapt.adapted_dir.reader import with_stored
from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.dispatch import run_method
from kaldiadapt.drivers.last_pass import PassResults, adapted_folder, last_pass
from kaldiadapt.drivers.stock_transforms import write_stock_transforms
from kaldiadapt.drivers.timed_output import write_times
from kaldiadapt.io.expdir import copy_structure, write_system
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.settings import Settings


def align(
    data: PathArg,
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    adapted: PathArg | None = None,
    adapt: str | None = None,
    independent: bool = False,
    train: PathArg | None = None,
    profile_tree: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """Force-align transcripts: as they are, with an `adapted` dir, or adapting first."""
    paths = Paths.checked(
        data=data, lang=lang, exp=exp, adapted=adapted, train=train, profile_tree=profile_tree, mfcc_config=mfcc_config
    )
    plan = Plan(adapt, independent=independent)
    plan.check(paths)
    request = Request(paths, with_stored(settings, paths, adapt), plan)
    with running("align", Transcribed, request, out, jobs) as runner:
        inputs, staging = runner.inputs, runner.out.staging
        inputs.open_now("aligner", "text", "frame_shift")
        if adapt:
            run_method(runner, Notes(), stands_alone=False)  # the last pass reports what still cannot be aligned
        folder, files = adapted_folder(runner), JobFiles(staging, inputs.data.speaker_of)
        outcomes = PassResults(last_pass(runner, folder), runner.out.work)
        outcomes.notes.account_for(inputs.data)
        outcomes.write_alignments(files)
        write_times(runner, outcomes)
        copy_structure(inputs.exp, staging)
        write_system(staging, inputs.system)
        if folder is not None or inputs.system.is_sat or inputs.training_transforms.files:
            write_stock_transforms(runner, outcomes, folder, files)
        return outcomes.notes.publish(runner.out)
