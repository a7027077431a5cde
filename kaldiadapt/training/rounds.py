"""Rounds of EM as jobs, for `bic` and `train-mono`."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.expdir import write_system
from kaldiadapt.io.labels import write_alignments
from kaldiadapt.methods.bic.discriminative import believed_states, discriminated, moved_likewise
from kaldiadapt.methods.reestimation import reestimated
from kaldiadapt.methods.statistics import Moments, Statistics, added, summed, transition_counts
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import apply_transform
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Step, Stored, chunks
from kaldiadapt.runtime.transcribed import Transcribed

UNIT_UTTERANCES = 200
_JOINED_UTTERANCES = 25
_TRANSITION_PRIOR_FRAMES = 5.0


@dataclass(frozen=True, eq=False)
class Aligned:
    notes: Notes
    alignments: dict[str, Array]


@dataclass(eq=False)
class TrainingStats(Statistics):
    moments: Moments
    transitions: Array  # [ids + 1]
    raw: Moments | None = None  # on a SAT system: of the features before the speakers' transforms


@dataclass(frozen=True, eq=False)
class Accumulated(Aligned):
    """Holds alignments only if they are new."""

    stats: TrainingStats | None
    loglike: float


def normalised_features(inputs: Inputs, utt: str) -> tuple[Array, Array]:
    """Before and after the speaker's transform."""
    feats, transform = (
        inputs.data.features(utt, inputs.system),
        inputs.training_transforms.get(utt, inputs.data.speaker_of[utt]),
    )
    if transform is None and inputs.system.is_sat:
        fault = f"is a SAT system, and its trans.N has no transform for '{inputs.data.speaker_of[utt]}'"
        raise bad_input(inputs.exp, fault, "Align this data with steps/align_fmllr.sh, and name that dir")
    return feats, apply_transform(transform, feats)


def accumulate(inputs: Transcribed, earlier: Stored[Aligned], system: System, *, realign: bool) -> Accumulated:
    """An utterance that cannot be realigned keeps its alignment."""
    model, count = AcousticModel(system.transitions, system.gmm), system.gmm.num_gauss
    notes, alignments, loglike, stats = Notes(), earlier.load().alignments, 0.0, None
    for utts in chunks(list(alignments), _JOINED_UTTERANCES):
        pairs = [normalised_features(inputs, utt) for utt in utts]
        for utt, (_, feats) in zip(utts, pairs, strict=True) if realign else ():
            try:
                alignments[utt] = inputs.aligner.align(model, feats, inputs.word_ids(utt, notes)).alignment
            except UnusableUtteranceError as reason:
                notes.skipped[utt] = f"it keeps its earlier alignment, since {reason}"
        raw, feats = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        states = Posteriors.from_alignment(np.concatenate([alignments[utt] for utt in utts]))
        gaussians, total = model.gaussian_posteriors(feats, states)
        own = TrainingStats(
            Moments.of(feats, gaussians, count),
            transition_counts(states, model.transitions.num_ids),
            Moments.of(raw, gaussians, count) if system.is_sat else None,
        )
        stats, loglike = added(stats, own), loglike + total
    return Accumulated(notes, alignments if realign else {}, stats, loglike)


@dataclass(eq=False)
class Contrast(Statistics):
    right: Moments
    believed: Moments


def contrast(inputs: Inputs, aligned: Stored[Aligned], system: System) -> Contrast | None:
    assert system.occupancies is not None
    model, alignments, stats = AcousticModel(system.transitions, system.gmm), aligned.load().alignments, None
    log_priors = np.log(system.occupancies + 1).astype(np.float32)
    for utts in chunks(list(alignments), _JOINED_UTTERANCES):
        feats = np.concatenate([normalised_features(inputs, utt)[1] for utt in utts])
        right = Posteriors.from_alignment(np.concatenate([alignments[utt] for utt in utts]))
        pdfs = system.transitions.pdf_of_id[right.ids]
        believed = believed_states(model, feats, pdfs, log_priors, inputs.settings.bic.discriminative_scale)
        gaussians = (model.gaussian_posteriors(feats, states, 0.01)[0] for states in (right, believed))
        stats = added(stats, Contrast(*(Moments.of(feats, one, model.gmm.num_gauss) for one in gaussians)))
    return stats


@dataclass
class Training:
    runner: Runner[Transcribed]
    system: System
    alignments: Step[Any]  # of `Aligned`
    notes: Notes = field(default_factory=Notes)
    loglike: float = 0.0  # per frame, before the last update

    def iterate(self, name: str, *, realign: bool) -> None:
        system, prior = self.system, self.runner.inputs.settings.bic.variance_frames
        step = self.runner.run(name, accumulate, self.alignments.files, system, realign=realign)
        stats = summed(part.stats for part in step)
        if realign:
            self.alignments, self.notes = step, Notes()
            self.notes.take(part.notes for part in step)
        occupancies = system.gmm.sum_by_pdf(stats.moments.sums[:, -1])
        self.loglike = sum(part.loglike for part in step) / occupancies.sum()
        self.system = replace(
            system,
            transitions=system.transitions.updated(stats.transitions, _TRANSITION_PRIOR_FRAMES),
            gmm=reestimated(system.gmm, stats.moments, prior),
            unadapted_gmm=reestimated(system.unadapted.gmm, stats.raw, prior) if stats.raw else None,
            occupancies=occupancies,
        )

    def discriminate(self) -> None:
        """After the last `iterate`."""
        own, anchor = self.runner.inputs.settings.bic, self.system.gmm
        for index in range(own.discriminative_iterations):
            name = f"contrast{anchor.num_gauss}-{index + 1}"
            stats = summed(self.runner.run(name, contrast, self.alignments.files, self.system))
            gmm = discriminated(self.system.gmm, stats.right, stats.believed, anchor, own.anchor_frames)
            twin = self.system.unadapted_gmm and moved_likewise(self.system.unadapted_gmm, self.system.gmm, gmm)
            self.system = replace(self.system, gmm=gmm, unadapted_gmm=twin)

    def write(self, folder: Path, notes: Notes) -> None:
        write_system(folder, self.system)
        write_alignments(folder, (pair for part in self.alignments for pair in part.alignments.items()))
        notes.take([self.notes])
