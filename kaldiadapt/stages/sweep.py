"""Judging the models of a sweep on speech that they were not trained on."""

from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input
from kaldiadapt.io.bundles import Bundle, read_bundle
from kaldiadapt.io.text import write_rows
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.search.wer import count_errors
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.jobs import UNIT_KIND, Runner, chunks
from kaldiadapt.stages.ladders import read_alignments
from kaldiadapt.stages.notes import Notes
from kaldiadapt.stages.output import log
from kaldiadapt.stages.speech import word_ids
from kaldiadapt.stages.training import Training, loaded_system, stored_system

_EVERY = 10
_UNIT_UTTERANCES = 40


def held_out_utterances(context: Context) -> set[str]:
    """With no development data: every tenth speaker, or every tenth utterance where speakers are few."""
    if "dev" in context.paths:
        return set()
    data = context.data
    groups = list(data.utterances_of.values()) if len(data.utterances_of) >= _EVERY else [[u] for u in data.speaker_of]
    held_out = {utt for utts in groups[_EVERY - 1 :: _EVERY] for utt in utts}
    log.info("With no --dev, %d utterances are held out of training", len(held_out))
    return held_out


def align_dev(context: Context, utts: list[str]) -> Bundle:
    """By the source model, so that every size is judged on the same frames and states."""
    notes, system, arrays = Notes(), context.system, {}
    for index, utt in enumerate(utts):
        with notes.trying(utt):
            feats, words = context.data_dir("dev").features(utt, system), word_ids(context, utt, notes, "dev")
            arrays[str(index)] = context.aligner.align(system.unadapted, feats, words).alignment
    return Bundle(notes.to_meta(), arrays)


def evaluate(context: Context, unit: tuple[list[str], str], system: str, role: str) -> Bundle:
    model, stored = loaded_system(context, system).unadapted, read_bundle(Path(unit[1]), UNIT_KIND).arrays
    notes, loglike, frames, hyps = Notes(), 0.0, 0, {}
    for index, utt in enumerate(unit[0]):
        with notes.trying(utt):
            feats = context.data_dir(role).features(utt, context.system)
            if str(index) in stored:
                loglike += model.gaussian_posteriors(feats, Posteriors.from_alignment(stored[str(index)]), 1.0)[1]
                frames += len(feats)
            if "graph" in context.paths:
                hyps[utt] = [context.graph_dir.words[word] for word in context.decoder.decode(model, feats).path.words]
    return Bundle({"loglike": loglike, "frames": frames, "hyps": hyps})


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

    def __init__(self, runner: Runner, notes: Notes, held_out: set[str]) -> None:
        context = runner.context
        self._runner, self._role = runner, "dev" if "dev" in context.paths else "data"
        has_dev = self._role == "dev"
        units = chunks(list(context.data_dir("dev").speaker_of) if has_dev else sorted(held_out), _UNIT_UTTERANCES)
        step = runner.run("held-out", align_dev if has_dev else read_alignments, units)
        notes.take(part.meta for part in step)
        if all(utt in notes.skipped for utts in units for utt in utts):
            raise bad_input(
                context.paths[self._role], "gives no aligned speech to judge by", "Name other data as --dev"
            )
        self._units = [(utts, str(step.path(index))) for index, utts in enumerate(units)]
        self._rows: list[dict[str, Any]] = []
        self._best: tuple[float, dict[str, Any], Training] | None = None

    def judge(self, training: Training, penalty: float | None) -> None:
        runner, context, size = self._runner, self._runner.context, training.system.gmm.num_gauss
        system = stored_system(runner, f"judged{size}", training.system)
        metas = [
            part.meta for part in runner.run(f"judge{size}", evaluate, self._units, system=system, role=self._role)
        ]
        loglike = sum(meta["loglike"] for meta in metas) / sum(meta["frames"] for meta in metas)
        row = {"gaussians": size, "lambda": "" if penalty is None else round(penalty, 4)}
        row |= {"train_loglike": round(training.loglike, 3), "held_out_loglike": round(loglike, 3)}
        cost = -loglike
        if "graph" in context.paths:
            dev, hyps = context.data_dir("dev"), {utt: words for meta in metas for utt, words in meta["hyps"].items()}
            write_rows(runner.out.staging / "sweep" / str(size) / "hyp.txt", ([utt, *hyps[utt]] for utt in hyps))
            cost = count_errors({utt: words for utt, words in dev.text.items() if utt in dev.speaker_of}, hyps).wer
            row["wer"] = round(cost, 2)
        self._rows.append(row)
        if self._best is None or cost < self._best[0]:
            self._best = cost, row, training

    def finish(self) -> Training:
        assert self._best is not None
        (_, best, training), folder = self._best, self._runner.out.staging
        rows = [(*row.values(), "*" * (row is best)) for row in self._rows]
        write_rows(folder / "sweep.tsv", [(*best, "chosen"), *rows], "\t")
        _plot(folder / "sweep.png", self._rows, best)
        log.info("Best: %s", ", ".join(f"{name} {value}" for name, value in best.items() if value != ""))
        return training
