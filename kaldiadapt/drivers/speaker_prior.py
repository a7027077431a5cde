"""The prior of the pooled method, from how the training speakers differ."""

from dataclasses import dataclass

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import log
from kaldiadapt.methods.priors import MAX_SPEAKERS, SpeakerPrior, estimate_prior
from kaldiadapt.methods.statistics import first_order
from kaldiadapt.model.transforms import apply_transform
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import evenly


@dataclass(frozen=True, eq=False)
class TrainingSums:
    notes: Notes
    sums: Array  # [gauss, dim + 1], after the speaker's transform


def training_sums(inputs: Inputs, utts: list[str]) -> TrainingSums:
    system, notes = inputs.system, Notes()
    sums = np.zeros((system.gmm.num_gauss, system.gmm.dim + 1), np.float32)
    for utt in utts:
        with notes.trying(utt):
            feats = inputs.train.features(utt, system)
            transform = inputs.training_transforms.get(utt, inputs.train.speaker_of[utt])
            gaussians, _ = system.with_transform(transform).gaussian_posteriors(
                feats, inputs.training_states(utt, len(feats))
            )
            sums += first_order(apply_transform(transform, feats), gaussians, system.gmm.num_gauss)
    return TrainingSums(notes, sums)


def training_prior(runner: Runner, notes: Notes) -> SpeakerPrior:
    inputs = runner.inputs
    inputs.training_labels.require_some_of(inputs.train)
    speakers = list(inputs.train.utterances_of.values())
    if len(speakers) > MAX_SPEAKERS:
        log.info("The prior comes from %d of the %d training speakers", MAX_SPEAKERS, len(speakers))
    step = runner.run("prior", training_sums, evenly(speakers, MAX_SPEAKERS))
    notes.take(part.notes for part in step)
    sums = (part.sums for part in step if part.sums.any())
    return estimate_prior(inputs.system.gmm, sums, inputs.settings.pooled.neighbours)
