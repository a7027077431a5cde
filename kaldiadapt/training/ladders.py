"""From a corpus to every pdf's ladder, with the frames on disk and one pdf's in memory."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.errors import bad_input
from kaldiadapt.methods.bic.ladder import Mixture, Rung, cross_validated, sampled_ladder
from kaldiadapt.methods.reestimation import collapsed
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Step, Stored, chunks
from kaldiadapt.training.rounds import Aligned, normalised_features

_UNIT_PDFS = 20


def read_alignments(inputs: Inputs, utts: list[str]) -> Aligned:
    notes, alignments = Notes(), {}
    for utt in utts:
        with notes.trying(utt):
            alignments[utt] = inputs.training_states(utt, len(inputs.data.stored(utt))).ids
    return Aligned(notes, alignments)


@dataclass(frozen=True, eq=False)
class Sample:
    frames: Array  # sorted by pdf
    counts: Array  # [pdfs]


@dataclass(frozen=True, eq=False)
class Ladder:
    rungs: Array  # one after another, as rows of [weight, mean, variance]
    loglikes: Array  # [rungs]: of all the pdf's frames


def sample_frames(inputs: Inputs, aligned: Stored[Aligned], counts: Array) -> Sample:
    """A pdf with more frames than twice the cap keeps a seeded random share of them."""
    system, shares = inputs.system, 2 * inputs.settings.bic.max_frames / np.maximum(counts, 1)
    frames, pdfs = [np.zeros((0, system.gmm.dim), np.float32)], [np.zeros(0, np.int32)]
    for utt, alignment in aligned.load().alignments.items():
        own = system.transitions.pdf_of_id[alignment]
        kept = np.random.default_rng(zlib.crc32(utt.encode())).random(len(own)) < shares[own]
        frames.append(normalised_features(inputs, utt)[1][kept])
        pdfs.append(own[kept])
    owners = np.concatenate(pdfs)
    return Sample(np.concatenate(frames)[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=len(counts)))


def _gather(step: Step[Sample], path: Path, dim: int) -> Array:
    """Lay all of each pdf's frames together in one file. Returns the pdfs' offsets in frames."""
    offsets = offsets_of(np.sum([part.counts for part in step], axis=0))
    places = offsets[:-1].copy()
    with path.open("wb") as file:
        for part in step:
            starts = offsets_of(part.counts)
            for pdf in np.flatnonzero(part.counts):
                file.seek(4 * dim * int(places[pdf]))
                file.write(part.frames[starts[pdf] : starts[pdf + 1]].tobytes())
            places += part.counts
    return offsets


def climb_ladders(
    inputs: Inputs, unit: list[tuple[int, int, int]], path: Path, counts: Array, rule: str
) -> list[Ladder]:
    """For each (pdf, first frame, end)."""
    gmm, settings, ladders = inputs.system.gmm, inputs.settings.bic, []
    (means, variances), spread = collapsed(gmm), gmm.variances.mean(axis=0)
    for pdf, start, end in unit:
        frames = np.fromfile(path, np.float32, (end - start) * gmm.dim, offset=4 * gmm.dim * start).reshape(-1, gmm.dim)
        ladder, loglikes = [Rung(Mixture(np.ones(1), means[pdf, None], variances[pdf, None]), 0.0)], np.zeros(1)
        if len(frames):
            own = slice(gmm.offsets[pdf], gmm.offsets[pdf + 1])
            trained = (
                Mixture(gmm.weights[own], gmm.means[own], gmm.variances[own]) if settings.start == "trained" else None
            )
            ladder, loglikes = sampled_ladder(frames, int(counts[pdf]), settings, spread, trained)
        if rule == "cv" and len(ladder) > 1 and len(frames) >= settings.folds:
            loglikes = cross_validated(frames, len(ladder), settings, spread) * counts[pdf] / len(frames)
        rows = [np.column_stack([one.weights, one.means, one.variances]) for one in (rung.mixture for rung in ladder)]
        ladders.append(Ladder(np.concatenate(rows, dtype=np.float32), loglikes))
    return ladders


@dataclass(frozen=True, eq=False)
class Ladders:
    frames: Array  # [pdfs]: the true counts
    loglikes: Array  # [pdfs, rungs]: of that many frames; minus infinity above a pdf's top rung
    step: Step[list[Ladder]]

    @property
    def limits(self) -> Array:
        return np.isfinite(self.loglikes).sum(axis=1)

    def mixtures(self, sizes: Array) -> GmmSet:
        ladders = zip((ladder for part in self.step for ladder in part), sizes, strict=True)
        table = np.concatenate([ladder.rungs[size * (size - 1) // 2 :][:size].copy() for ladder, size in ladders])
        return GmmSet.from_moments(offsets_of(sizes), table[:, 0], *np.split(table[:, 1:], 2, axis=1))


def build_ladders(runner: Runner, alignments: Step[Aligned], rule: str) -> Ladders:
    inputs, gmm, path = runner.inputs, runner.inputs.system.gmm, runner.out.work / "frames.f32"
    counts = np.zeros(gmm.num_pdfs, np.int64)
    for alignment in (alignment for part in alignments for alignment in part.alignments.values()):
        counts += np.bincount(inputs.system.transitions.pdf_of_id[alignment], minlength=len(counts))
    if not counts.any():
        raise bad_input(inputs.exp, "has no usable alignment of this data", "Align the data first")
    offsets = _gather(runner.run("frames", sample_frames, alignments.files, counts), path, gmm.dim).tolist()
    spans = chunks([(pdf, offsets[pdf], offsets[pdf + 1]) for pdf in range(gmm.num_pdfs)], _UNIT_PDFS)
    step = runner.run("ladders", climb_ladders, spans, path, counts, rule)
    loglikes = np.full((gmm.num_pdfs, inputs.settings.bic.max_components), -np.inf)
    for pdf, ladder in enumerate(ladder for part in step for ladder in part):
        loglikes[pdf, : len(ladder.loglikes)] = ladder.loglikes
    return Ladders(counts, loglikes, step)
