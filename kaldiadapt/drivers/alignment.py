"""Aligning a data dir, for `align` and for commands that need alignments which the exp dir lacks."""

from dataclasses import replace

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.drivers.last_pass import PassResults, adapted_folder, last_pass
from kaldiadapt.drivers.pipeline import run_stages
from kaldiadapt.drivers.stock_transforms import write_stock_transforms
from kaldiadapt.errors import log
from kaldiadapt.io.expdir import write_speaker_system, write_system
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.request import Plan
from kaldiadapt.runtime.transcribed import Transcribed


def write_alignment_dir(runner: Runner[Transcribed]) -> PassResults:
    inputs, staging = runner.inputs, runner.out.staging
    inputs.open_now("aligner", "text", "frame_shift")
    if inputs.plan.method:
        run_stages(runner, Notes(), stands_alone=False)  # the last pass reports what still cannot be aligned
    folder, files = adapted_folder(runner), JobFiles(staging, inputs.data.speaker_of)
    outcomes = PassResults(last_pass(runner, folder), runner.out.work)
    outcomes.notes.account_for(inputs.data)
    outcomes.write_alignments(files)
    inputs.copy_structure(staging)
    write_system(staging, inputs.system)
    is_for_praat = inputs.paths.archive is not None and inputs.plan.ctm  # no Kaldi script follows
    if not is_for_praat and (folder is not None or inputs.system.is_sat or inputs.training_transforms.files):
        write_stock_transforms(runner, outcomes, folder, files)
    return outcomes


def with_alignments(runner: Runner[Transcribed]) -> Runner[Transcribed]:
    """A runner whose exp dir holds alignments of the data, made with the model in --adapted or the exp dir's own."""
    inputs, paths, out = runner.inputs, runner.inputs.paths, runner.out.part("ali")
    log.info("Aligning %s first", paths.data)
    plan = Plan(None if paths.adapted else "auto" if paths.archive else "fmllr" if inputs.system.is_sat else None)
    write_alignment_dir(runner.for_stage(inputs.for_stage(replace(inputs.request, plan=plan)), out))
    if paths.adapted:
        result = opened(inputs, paths.adapted)
        model = result.model(result.default)
        if model.class_transforms is None:  # else training starts from the base model, with the better alignments
            for name in ("final.alimdl", "trans.1"):
                (out.staging / name).unlink(missing_ok=True)
            write_speaker_system(out.staging, inputs.exp, inputs.system, model)
    request = replace(inputs.request, paths=replace(paths, exp=out.staging, adapted=None))
    return runner.for_stage(Transcribed(request), runner.out)
