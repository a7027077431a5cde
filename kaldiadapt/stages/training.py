"""Rounds of EM as jobs, for `bic` and `train-mono`."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

from kaldiadapt.arrays import Array
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.bundles import Bundle, read_bundle, write_bundle
from kaldiadapt.io.expdir import write_system
from kaldiadapt.methods.statistics import Stats, add_into, packed, prefixed, summed, transition_counts, under, unpacked
from kaldiadapt.methods.training import moments, reestimated
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import apply_transform
from kaldiadapt.stages.adaptation import STATE_KIND
from kaldiadapt.stages.align import alignments_of, write_alignments
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import UNIT_KIND, Runner, Step
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.speech import known_transform, word_ids

UNIT_UTTERANCES = 200
_TRANSITION_PRIOR_FRAMES = 5.0


def stored_system(runner: Runner, name: str, system: System) -> str:
    """A file from which jobs get a system whose mixtures differ from the exp dir's."""
    arrays = system.gmm.arrays("") | system.unadapted.gmm.arrays("unadapted.")
    arrays |= {"offsets": system.gmm.offsets, "log_probs": system.transitions.log_probs}
    path = runner.out.work / f"{name}.npz"
    write_bundle(path, STATE_KIND, Bundle({}, arrays), durable=False)
    return str(path)


@functools.lru_cache(maxsize=1)
def loaded_system(context: Context, path: str) -> System:
    base, arrays = context.system, read_bundle(Path(path), STATE_KIND).arrays
    gmm = GmmSet(arrays["offsets"], arrays["weights"], arrays["means_invvars"], arrays["inv_vars"])
    unadapted = gmm.with_arrays(arrays, "unadapted.") if base.is_sat else None
    transitions = replace(base.transitions, log_probs=arrays["log_probs"])
    return replace(base, transitions=transitions, gmm=gmm, unadapted_gmm=unadapted)


def normalised_features(context: Context, utt: str) -> tuple[Array, Array]:
    """Before and after the speaker's transform."""
    feats, transform = context.data.features(utt, context.system), known_transform(context, utt)
    if transform is None and context.system.is_sat:
        fault = f"is a SAT system, and its trans.N has no transform for '{context.data.speaker_of[utt]}'"
        raise bad_input(context.paths["exp"], fault, "Align this data with steps/align_fmllr.sh, and name that dir")
    return feats, apply_transform(transform, feats)


def accumulate(context: Context, unit: tuple[list[str], str], system: str, realign: bool) -> Bundle:
    """The unit names the file that holds its utterances' alignments. One that cannot be realigned keeps its own."""
    current, notes = loaded_system(context, system), Notes()
    model, count = AcousticModel(current.transitions, current.gmm), current.gmm.num_gauss
    stored, alignments, loglike = read_bundle(Path(unit[1]), UNIT_KIND).arrays, {}, 0.0
    stats: Stats = {}
    for index, utt in enumerate(unit[0]):
        if str(index) not in stored:
            continue
        (raw, feats), alignment = normalised_features(context, utt), stored[str(index)]
        if realign:
            try:
                alignment = context.aligner.align(model, feats, word_ids(context, utt, notes)).alignment
            except UnusableUtteranceError as reason:
                notes.skipped[utt] = f"it keeps its earlier alignment, since {reason}"
            alignments[str(index)] = alignment
        states = Posteriors.from_alignment(alignment)
        gaussians, total = model.gaussian_posteriors(feats, states)
        add_into(
            stats, moments(feats, gaussians, count) | {"ids": transition_counts(states, model.transitions.num_ids)}
        )
        if current.is_sat:
            add_into(stats, prefixed(moments(raw, gaussians, count), "raw."))
        loglike += total
    return Bundle(notes.to_meta() | {"loglike": loglike}, alignments | prefixed(packed(stats), "stats."))


@dataclass
class Training:
    runner: Runner
    system: System
    units: list[list[str]]
    alignments: Step  # each under its utterance's place in the unit
    notes: Notes
    loglike: float = 0.0  # per frame, before the last update

    def iterate(self, name: str, realign: bool) -> None:
        runner, system, prior = self.runner, self.system, self.runner.context.settings.bic.variance_frames
        units = [(utts, str(self.alignments.path(index))) for index, utts in enumerate(self.units)]
        step = runner.run(name, accumulate, units, system=stored_system(runner, name, system), realign=realign)
        stats, metas = summed(unpacked(under(part.arrays, "stats.")) for part in step), [part.meta for part in step]
        if realign:
            self.alignments, self.notes = step, Notes()
            self.notes.take(metas)
        occupancies = system.gmm.sum_by_pdf(stats["sums"][:, -1])
        self.loglike = sum(meta["loglike"] for meta in metas) / occupancies.sum()
        self.system = replace(
            system,
            transitions=system.transitions.updated(stats["ids"], _TRANSITION_PRIOR_FRAMES),
            gmm=reestimated(system.gmm, stats, prior),
            unadapted_gmm=reestimated(system.unadapted.gmm, under(stats, "raw."), prior) if system.is_sat else None,
            occupancies=occupancies,
        )

    def write(self, folder: Path, notes: Notes) -> None:
        write_system(folder, self.system)
        write_alignments(folder, alignments_of(self.units, self.alignments))
        notes.take([self.notes.to_meta()])
