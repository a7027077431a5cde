"""From a corpus to every pdf's ladder, with the frames on disk and one pdf's in memory."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.errors import bad_input
from kaldiadapt.io.bundles import Bundle, read_bundle
from kaldiadapt.methods.ladder import Mixture, climb, cross_validated
from kaldiadapt.methods.training import collapsed
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import UNIT_KIND, Runner, Step, chunks
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.speech import training_states
from kaldiadapt.stages.training import normalised_features

_UNIT_PDFS = 20


def read_alignments(context: Context, utts: list[str]) -> Bundle:
    notes, transitions, arrays = Notes(), context.system.transitions, {}
    counts = np.zeros(transitions.num_pdfs, np.int64)
    for index, utt in enumerate(utts):
        with notes.trying(utt):
            training_states(context, utt, frames := len(context.data.stored(utt)))
            arrays[str(index)] = context.training_labels.alignment(utt, frames)
            counts += np.bincount(transitions.pdf_of_id[arrays[str(index)]], minlength=len(counts))
    return Bundle(notes.to_meta(), arrays | {"counts": counts})


def sample_frames(context: Context, unit: tuple[list[str], str], counts: list[int]) -> Bundle:
    """Frames sorted by pdf. A pdf with more than the cap keeps a seeded random share of them."""
    system, stored = context.system, read_bundle(Path(unit[1]), UNIT_KIND).arrays
    shares = context.settings.bic.max_frames / np.maximum(counts, 1)
    frames, pdfs = [np.zeros((0, system.gmm.dim), np.float32)], [np.zeros(0, np.int32)]
    for index, utt in enumerate(unit[0]):
        if str(index) in stored:
            own = system.transitions.pdf_of_id[stored[str(index)]]
            kept = np.random.default_rng(zlib.crc32(utt.encode())).random(len(own)) < shares[own]
            frames.append(normalised_features(context, utt)[1][kept])
            pdfs.append(own[kept])
    joined = np.concatenate(pdfs)
    ordered = np.concatenate(frames)[np.argsort(joined, kind="stable")]
    return Bundle({}, {"frames": ordered, "counts": np.bincount(joined, minlength=len(counts))})


def _gather(step: Step, path: Path, dim: int) -> Array:
    """Lay all of each pdf's frames together in one file. Returns the pdfs' offsets in frames."""
    offsets = offsets_of(np.sum([part.arrays["counts"] for part in step], axis=0))
    places = offsets[:-1].copy()
    with path.open("wb") as file:
        for part in step:
            counts, starts = part.arrays["counts"], offsets_of(part.arrays["counts"])
            for pdf in np.flatnonzero(counts):
                file.seek(4 * dim * int(places[pdf]))
                file.write(part.arrays["frames"][starts[pdf] : starts[pdf + 1]].tobytes())
            places += counts
    return offsets


def climb_ladders(context: Context, unit: list[tuple[int, int, int]], path: str) -> Bundle:
    """For each (pdf, first frame, end): its rungs as rows of [weight, mean, variance], and their fit per frame."""
    gmm, settings = context.system.gmm, context.settings.bic
    arrays: dict[str, Array] = {}
    (means, variances), spread = collapsed(gmm), gmm.variances.mean(axis=0)
    for pdf, start, end in unit:
        frames = np.fromfile(path, np.float32, (end - start) * gmm.dim, offset=4 * gmm.dim * start).reshape(-1, gmm.dim)
        size = int(np.clip(len(frames) // settings.min_frames, 1, settings.max_components))
        ladder = [(Mixture(np.ones(1), means[pdf, None], variances[pdf, None]), 0.0)]
        if len(frames):
            ladder = list(climb(frames, size, settings, spread))
        loglikes = np.array([loglike for _, loglike in ladder])
        if context.options["rule"] == "cv" and size > 1 and len(frames) >= settings.folds:
            loglikes = cross_validated(frames, size, settings, spread)
        rows = [np.column_stack([rung.weights, rung.means, rung.variances]) for rung, _ in ladder]
        arrays |= {f"rungs{pdf}": np.concatenate(rows, dtype=np.float32), f"fit{pdf}": loglikes / max(len(frames), 1)}
    return Bundle({}, arrays)


@dataclass(frozen=True, eq=False)
class Ladders:
    frames: Array  # [pdfs]: the true counts
    loglikes: Array  # [pdfs, rungs]: of that many frames; minus infinity above a pdf's top rung
    step: Step

    @property
    def limits(self) -> Array:
        return np.isfinite(self.loglikes).sum(axis=1)

    def mixtures(self, sizes: Array) -> GmmSet:
        parts = []
        for pdfs, bundle in zip(chunks(range(len(sizes)), _UNIT_PDFS), self.step, strict=True):
            parts += [bundle.arrays[f"rungs{p}"][sizes[p] * (sizes[p] - 1) // 2 :][: sizes[p]].copy() for p in pdfs]
        table = np.concatenate(parts)
        return GmmSet.from_moments(offsets_of(sizes), table[:, 0], *np.split(table[:, 1:], 2, axis=1))


def build_ladders(runner: Runner, units: list[list[str]], alignments: Step) -> Ladders:
    context, gmm, path = runner.context, runner.context.system.gmm, runner.out.work / "frames.f32"
    counts = np.sum([part.arrays["counts"] for part in alignments], axis=0)
    if not counts.any():
        raise bad_input(context.paths["exp"], "has no usable alignment of this data", "Align the data first")
    paired = [(utts, str(alignments.path(index))) for index, utts in enumerate(units)]
    offsets = _gather(runner.run("frames", sample_frames, paired, counts=counts.tolist()), path, gmm.dim).tolist()
    spans = chunks([(pdf, offsets[pdf], offsets[pdf + 1]) for pdf in range(gmm.num_pdfs)], _UNIT_PDFS)
    step = runner.run("ladders", climb_ladders, spans, path=str(path))
    loglikes = np.full((gmm.num_pdfs, context.settings.bic.max_components), -np.inf)
    for unit, part in zip(spans, step, strict=True):
        for pdf, _, _ in unit:
            fit = part.arrays[f"fit{pdf}"]
            loglikes[pdf, : len(fit)] = counts[pdf] * fit
    return Ladders(counts, loglikes, step)
