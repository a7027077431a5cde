"""From a method's entry in the table to its driver."""

from collections import Counter

from kaldiadapt.adapted_dir.reader import Adaptation, opened
from kaldiadapt.adapted_dir.results import StageResult
from kaldiadapt.adapted_dir.writer import write_adaptation
from kaldiadapt.drivers import per_corpus, per_speaker, profile
from kaldiadapt.drivers.auto import passes
from kaldiadapt.errors import bad_input, log
from kaldiadapt.methods.table import METHODS, method_named
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.notes import Notes

_DRIVERS = {"learner": per_speaker.learn_speakers, "profile": profile.choose_nodes, "auto": passes.adapt_automatically}


def _require_enrolment(earlier: Adaptation, inputs: Inputs) -> None:
    plan, entry = inputs.plan, METHODS[earlier.method]
    has_state = entry.driver == "auto" or all(spec.state is not None for spec in earlier.specs.values())
    if not has_state or (earlier.method, earlier.per) != (plan.method, plan.per) or plan.per != "speaker":
        fault = f"comes from {earlier.method} for each {earlier.per}, and --adapt {plan.method} cannot go on from it"
        raise bad_input(earlier.folder, fault, "Use auto or pooled for each speaker, the same one for both")


def run_method(runner: Runner[LabellingInputs], notes: Notes, *, stands_alone: bool) -> StageResult:
    """Make the staging folder an adapted dir."""
    inputs, plan, name = runner.inputs, runner.inputs.plan, str(runner.inputs.plan.method)
    if inputs.paths.adapted:
        _require_enrolment(opened(inputs, inputs.paths.adapted), inputs)
    if inputs.paths.ali:
        inputs.labels.require_some_of(inputs.data)
    else:
        inputs.require_sound_labels()
    if plan.per == "corpus":
        name = method_named(name).on_corpus or name
    driver = method_named(name).driver
    if plan.per == "corpus" and driver == "learner":
        findings = per_corpus.learn_corpus(runner, name, notes)
    else:
        findings = _DRIVERS[driver](runner, name, notes)
    write_adaptation(runner, findings, notes, stands_alone=stands_alone)
    if method_named(str(plan.method)).driver == "auto":
        choices = Counter(report["choice"] for report in opened(inputs, runner.out.staging).reports.values())
        log.info("Chosen: %s", ", ".join(f"{choice} for {count}" for choice, count in choices.most_common()))
    return findings
