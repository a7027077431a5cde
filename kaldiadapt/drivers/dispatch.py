"""From a method's entry in the table to its driver."""

from collections import Counter

from kaldiadapt.adapted_dir.reader import opened
from kaldiadapt.adapted_dir.writer import write_adaptation
from kaldiadapt.drivers import auto, per_corpus, per_speaker, profile
from kaldiadapt.methods.table import method_named
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.output import log
from kaldiadapt.runtime.speech import Speeches

_DRIVERS = {"learner": per_speaker.learn_speakers, "profile": profile.choose_nodes, "auto": auto.adapt_automatically}


def run_method(runner: Runner[Speeches], notes: Notes) -> dict[str, list[int]] | None:
    """Make the staging folder an adapted dir. Returns the hypotheses, if the method made its own on the way."""
    inputs, plan, name = runner.inputs, runner.inputs.plan, str(runner.inputs.plan.method)
    if inputs.paths.ali:
        inputs.labels.require_some_of(inputs.data)
    elif inputs.has_transcripts:
        inputs.open_now("text", "aligner")
    if plan.per == "corpus":
        name = method_named(name).on_corpus or name
    driver = method_named(name).driver
    if plan.per == "corpus" and driver == "learner":
        findings = per_corpus.learn_corpus(runner, name, notes)
    else:
        findings = _DRIVERS[driver](runner, name, notes)
    hyps = write_adaptation(runner, findings, notes)
    if method_named(str(plan.method)).driver == "auto":
        choices = Counter(report["choice"] for report in opened(inputs, runner.out.staging).reports.values())
        log.info("Chosen: %s", ", ".join(f"{choice} for {count}" for choice, count in choices.most_common()))
    return hyps
