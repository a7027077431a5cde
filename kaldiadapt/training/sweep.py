"""Judging the models of a sweep on speech that they were not trained on."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input, log
from kaldiadapt.io.text import write_rows
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.steps import Stored, chunks
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.engine import Beam
from kaldiadapt.search.wer import count_errors
from kaldiadapt.training.ladders import read_alignments
from kaldiadapt.training.rounds import Aligned, Training

_EVERY = 10
_UNIT_UTTERANCES = 40


def held_out_utterances(inputs: Inputs) -> set[str]:
    """With no development data: every tenth speaker, or every tenth utterance where speakers are few."""
    if inputs.paths.dev:
        return set()
    data = inputs.data
    groups = list(data.utterances_of.values()) if len(data.utterances_of) >= _EVERY else [[u] for u in data.speaker_of]
    held_out = {utt for utts in groups[_EVERY - 1 :: _EVERY] for utt in utts}
    log.info("With no --dev, %d utterances are held out of training", len(held_out))
    return held_out


def align_dev(inputs: Transcribed, utts: list[str]) -> Aligned:
    """By the source model, so that every size is judged on the same frames and states."""
    notes, system, alignments = Notes(), inputs.system, {}
    for utt in utts:
        with notes.trying(utt):
            feats, words = inputs.dev.features(utt, system), inputs.word_ids(utt, notes, inputs.dev_text)
            alignments[utt] = inputs.aligner.align(system.unadapted, feats, words).alignment
    return Aligned(notes, alignments)


@dataclass
class Evaluation:
    loglike: float = 0.0
    frames: int = 0
    hyps: dict[str, list[str]] = field(default_factory=dict)


def evaluate(inputs: Inputs, unit: tuple[list[str], Stored[Aligned]], model: AcousticModel) -> Evaluation:
    data, alignments, result = inputs.dev if inputs.paths.dev else inputs.data, unit[1].load().alignments, Evaluation()
    for utt in unit[0]:
        with Notes().trying(utt):  # its alignment has reported it
            feats = data.features(utt, inputs.system)
            if utt in alignments:
                result.loglike += model.gaussian_posteriors(feats, Posteriors.from_alignment(alignments[utt]), 1.0)[1]
                result.frames += len(feats)
            if inputs.paths.graph:
                words = inputs.decoder.decode(model, feats, Beam.of(inputs.search)).path.words
                result.hyps[utt] = [inputs.graph_dir.words[word] for word in words]
    return result


@dataclass(frozen=True)
class Trial:
    gaussians: int
    penalty: float | None
    train_loglike: float
    held_out_loglike: float
    wer: float | None

    @property
    def cost(self) -> float:
        return -self.held_out_loglike if self.wer is None else self.wer

    def columns(self) -> dict[str, Any]:
        row = {"gaussians": self.gaussians, "lambda": "" if self.penalty is None else round(self.penalty, 4)}
        row |= {"train_loglike": round(self.train_loglike, 3), "held_out_loglike": round(self.held_out_loglike, 3)}
        return row if self.wer is None else row | {"wer": round(self.wer, 2)}


def _plot(path: Path, rows: list[dict[str, Any]], best: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    labels = {"held_out_loglike": "Held-out log-likelihood per frame", "wer": "Word error rate (%)"}
    names = [name for name in labels if name in best]
    figure = Figure((4.5 * len(names), 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        axes.plot([row["gaussians"] for row in rows], [row[name] for row in rows], "o-")
        axes.plot(best["gaussians"], best[name], "*", markersize=15, label="chosen")
        axes.set(xlabel="Gaussians", ylabel=labels[name])
        axes.legend()
    figure.savefig(path, dpi=120)


class Sweep:
    """Keeps the best model: by word error rate if there is a graph, else by held-out likelihood."""

    def __init__(self, runner: Runner[Transcribed], notes: Notes, held_out: set[str]) -> None:
        inputs, has_dev = runner.inputs, runner.inputs.paths.dev is not None
        units = chunks(list(inputs.dev.speaker_of) if has_dev else sorted(held_out), _UNIT_UTTERANCES)
        step = runner.run("held-out", align_dev if has_dev else read_alignments, units)
        notes.take(part.notes for part in step)
        if all(utt in notes.skipped for utts in units for utt in utts):
            folder = inputs.paths.dev or inputs.data.folder
            raise bad_input(folder, "gives no aligned speech to judge by", "Name other data as --dev")
        self._runner, self._units = runner, list(zip(units, step.files, strict=True))
        self._trials: list[Trial] = []
        self._best: tuple[Trial, Training] | None = None

    def judge(self, training: Training, penalty: float | None) -> None:
        runner, inputs, size, wer = self._runner, self._runner.inputs, training.system.gmm.num_gauss, None
        parts = list(runner.run(f"judge{size}", evaluate, self._units, training.system.unadapted))
        loglike = sum(part.loglike for part in parts) / sum(part.frames for part in parts)
        if inputs.paths.graph:
            hyps = {utt: words for part in parts for utt, words in part.hyps.items()}
            write_rows(runner.out.staging / "sweep" / str(size) / "hyp.txt", ([utt, *hyps[utt]] for utt in hyps))
            references = {utt: spelt.in_words_of(inputs.lang.words) for utt, spelt in inputs.dev_text.items()}
            wer = count_errors(references, hyps).wer
        self._trials.append(trial := Trial(size, penalty, training.loglike, loglike, wer))
        if self._best is None or trial.cost < self._best[0].cost:
            self._best = trial, training

    def finish(self) -> Training:
        assert self._best is not None
        (best, training), folder = self._best, self._runner.out.staging
        rows = [(*trial.columns().values(), "*" if trial is best else "") for trial in self._trials]
        write_rows(folder / "sweep.tsv", [(*best.columns(), "chosen"), *rows], "\t")
        _plot(folder / "sweep.png", [trial.columns() for trial in self._trials], best.columns())
        log.info("Best: %s", ", ".join(f"{name} {value}" for name, value in best.columns().items() if value != ""))
        return training
