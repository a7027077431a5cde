"""The starter's training: monophones on delta features, from a flat start."""

from dataclasses import replace

import numpy as np

from kaldiadapt.drivers.command import running
from kaldiadapt.errors import KaldiAdaptError, log
from kaldiadapt.io.expdir import copy_structure
from kaldiadapt.io.feature_source import FeatureSource
from kaldiadapt.methods.bic.allocation import sizes_by_occupancy
from kaldiadapt.methods.reestimation import mixed_up
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs, Runner
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Request
from kaldiadapt.runtime.steps import chunks
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.settings import Settings
from kaldiadapt.training.flat_start import align_equally, write_flat_start
from kaldiadapt.training.rounds import UNIT_UTTERANCES, Training

_FRAMES_PER_GAUSSIAN = 20
_GROWING_SHARE = 0.6  # of the rounds


def train_mono(
    data: PathArg,
    lang: PathArg,
    out: PathArg,
    *,
    num_gauss: int = 1000,
    rounds: int = 24,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """Train monophones on delta features from a flat start, and write an exp dir with its alignments.

    Args:
        data: A Kaldi data dir, a folder of sound files with transcripts, or lhotse cuts.
        lang: A lang dir.
        out: The output folder.
        num_gauss: How many Gaussians the model grows to.
        rounds: Each realigns, splits Gaussians and does two steps of EM.
        settings: From `load_settings`.
        jobs: How to run.
    """
    if min(num_gauss, rounds) < 1:
        raise KaldiAdaptError("--num-gauss and --rounds must be 1 or more. Correct them.")
    request = Request(Paths.checked(data=data, lang=lang), settings or Settings())
    with running("train-mono", Inputs, request, out, jobs, num_gauss=num_gauss, rounds=rounds) as first:
        start, request, notes = first.out.work / "flat", first.inputs.request, Notes()
        write_flat_start(first.inputs, start)
        # Early models prune almost nothing, and half the beam aligns as well in half the time.
        align = replace(request.settings.align, beam=request.settings.align.beam / 2)
        request = replace(
            request, paths=replace(request.paths, exp=start), settings=replace(request.settings, align=align)
        )
        runner = Runner(Transcribed(request), first.out, first.jobs)
        inputs = runner.inputs
        units = chunks(list(inputs.data.speaker_of), UNIT_UTTERANCES)
        alignments = runner.run("equal", align_equally, units)
        notes.take(part.notes for part in alignments)
        notes.account_for(inputs.data)
        training = Training(runner, inputs.system, alignments)
        training.iterate("mono0", realign=False)
        for number in range(1, rounds + 1):
            training.iterate(f"mono{number}", realign=True)
            gmm, frames = training.system.gmm, training.system.occupancies
            assert frames is not None
            growth = min(number / (_GROWING_SHARE * rounds), 1) ** 2
            budget = gmm.num_pdfs + int(growth * max(num_gauss - gmm.num_pdfs, 0))
            sizes = sizes_by_occupancy(frames, np.maximum(frames // _FRAMES_PER_GAUSSIAN, 1), 0.25, budget)
            if number <= _GROWING_SHARE * rounds:
                training.system = replace(training.system, gmm=mixed_up(gmm, sizes, number))
            training.iterate(f"mono{number}-em", realign=False)
        log.info("%d Gaussians, log-likelihood %.2f per frame", training.system.gmm.num_gauss, training.loglike)
        copy_structure(start, runner.out.staging)
        if (inputs.data.folder / "conf" / "mfcc.conf").is_file():
            FeatureSource("mfcc", inputs.data.folder / "conf" / "mfcc.conf", "").write(runner.out.staging)
        training.write(runner.out.staging, notes)
        return notes.publish(runner.out)
