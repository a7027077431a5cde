"""In place of steps/align_fmllr.sh and steps/align_fmllr_lats.sh."""

import re
from pathlib import Path

from kaldiadapt.arrays import Array
from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.last_pass import PassResults, last_pass
from kaldiadapt.drivers.pipeline import run_stages
from kaldiadapt.drivers.stock_transforms import (
    write_stock_transforms,
    write_transforms,
)
from kaldiadapt.errors import bad_input
from kaldiadapt.io.expdir import EXP_FILES, SpeakerTransforms, write_system
from kaldiadapt.io.job_files import JobFiles
from kaldiadapt.io.text import read_text, write_text
from kaldiadapt.methods.fmllr.learner import GlobalFmllrLearner
from kaldiadapt.model.transforms import identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.labelling import SearchFor, joined
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import Request
from kaldiadapt.runtime.transcribed import Transcribed

_STOCK_FILES = "|".join([r"num_jobs|(ali|pre_ali|lat|fsts)\.\d+\.gz|trans\.\d+", *map(re.escape, EXP_FILES)])


def plain_estimate(inputs: Transcribed, utts: list[str]) -> Array:
    """The stock script's transform: one alignment, one round, no prior, and the identity below the minimum count."""
    learner, model = GlobalFmllrLearner(inputs.system, inputs.settings), inputs.system.unadapted
    speech = inputs.label(model, utts, Notes(), is_first=False, needs=SearchFor.PATH)  # the last pass reports faults
    for feats, states in joined(speech, learner.group_frames):
        learner.add(learner.collect(model, feats, states), len(feats))
    transform = learner.estimate().model.transform
    return identity(inputs.system.gmm.dim) if transform is None else transform


def _earlier_transforms(inputs: Inputs, folder: Path) -> list[Array]:
    known, transforms = SpeakerTransforms(folder, inputs.system.gmm.dim), []
    for speaker in inputs.data.utterances_of:
        if (transform := known.get(speaker)) is None:
            raise bad_input(folder, f"has no transform for '{speaker}' in its trans.N", "Leave out --stage")
        transforms.append(transform)
    return transforms


def align_fmllr(
    request: Request, out: Path, jobs: Jobs, job_files: int, *, alignments: bool, keeps_transforms: bool
) -> Result:
    """The plan says whether to write lattices, and whether a method stands in for plain fMLLR."""
    options = {"job_files": job_files, "alignments": alignments, "keeps_transforms": keeps_transforms}
    with running("align-fmllr", Transcribed, request, out, jobs, _STOCK_FILES, **options) as runner:
        inputs, staging = runner.inputs, runner.out.staging
        inputs.open_now("aligner", "text")
        files = JobFiles(staging, inputs.data.speaker_of, job_files)
        if inputs.plan.method:
            run_stages(runner, Notes(), stands_alone=False)
        else:
            speakers = list(inputs.data.utterances_of.values())
            transforms = (
                _earlier_transforms(inputs, out) if keeps_transforms else runner.run("fmllr", plain_estimate, speakers)
            )
            write_transforms(files, inputs.data.utterances_of, transforms)
        outcomes = PassResults(last_pass(runner, staging), runner.out.work)
        outcomes.notes.account_for(inputs.data)
        if inputs.plan.method:
            write_stock_transforms(runner, outcomes, staging, files)
        if alignments:
            outcomes.write_alignments(files)
        if inputs.plan.lattices:
            outcomes.write_lattices(files)
        inputs.copy_structure(staging)
        write_text(staging / "phones.txt", read_text(inputs.lang.folder / "phones.txt"))
        write_system(staging, inputs.system)
        return outcomes.notes.publish(runner.out)
