"""Running the stages of a plan. Each writes an adapted dir, which is the start of the next."""

from dataclasses import replace

from kaldiadapt.adapted_dir.models import start_source
from kaldiadapt.adapted_dir.reader import MANIFEST, START, Adaptation
from kaldiadapt.adapted_dir.results import StageResult
from kaldiadapt.adapted_dir.writer import write_for_kaldi, write_stage
from kaldiadapt.drivers import learning, profile
from kaldiadapt.drivers.auto import passes
from kaldiadapt.errors import bad_input, log
from kaldiadapt.methods.table import METHODS
from kaldiadapt.runtime.jobs import Runner
from kaldiadapt.runtime.labelling import LabellingInputs
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.runtime.request import Paths, Plan, Request
from kaldiadapt.runtime.unused_settings import warn_of_unused
from kaldiadapt.settings import Settings

_DRIVERS = {"learner": learning.learn, "profile": profile.choose_nodes, "auto": passes.adapt_automatically}


def _resumed(paths: Paths, plan: Plan) -> Adaptation | None:
    """A result of the plan's first method takes more speech into its statistics. Any other is a start."""
    if paths.earlier is None or not plan.stages or not (paths.earlier / MANIFEST).exists():
        return None
    earlier = Adaptation(paths.earlier)
    return earlier if earlier.can_resume and (earlier.method, earlier.per) == (plan.stages[0], plan.per) else None


def checked_request(paths: Paths, settings: Settings | None, plan: Plan) -> Request:
    """What is stored keeps the settings that shaped it. How a profile tree is searched may change."""
    plan.check(paths)
    settings = settings or Settings()
    # The script for stock Kaldi takes the search's settings, and trans.N those of fmllr.
    own = ["search", "text", *["align", "boundaries"] * bool(paths.lang), *["output"] * bool(plan.stages)]
    warn_of_unused(Request(paths, settings, plan), [*own, *["fmllr"] * bool(paths.adapted or paths.lang)])
    if paths.profile_tree:
        search = {name: getattr(settings.profile, name) for name in ("stop", "level", "scoring", "keep_unadapted")}
        settings = replace(settings, profile=replace(Adaptation(paths.profile_tree).settings.profile, **search))
    if (earlier := _resumed(paths, plan)) is None or METHODS[earlier.method].driver == "auto":
        return Request(paths, settings, plan)
    stored = {section: getattr(earlier.settings, section) for section in METHODS[earlier.method].sections}
    for section, values in stored.items():
        for name, given in vars(getattr(settings, section)).items():
            if given not in (own := getattr(values, name), getattr(getattr(Settings(), section), name)):
                fault = f"was made with {own} for '{section}.{name}', not {given}"
                raise bad_input(earlier.folder, fault, "Leave that setting out, and its own is used")
    return Request(paths, replace(settings, **stored), plan)


def _stage_inputs(inputs: LabellingInputs, method: str, paths: Paths) -> LabellingInputs:
    """All class transforms of a result must share one regression tree, so a start's tree is kept."""
    plan = replace(inputs.plan, method=method)
    stage = inputs.for_stage(replace(inputs.request, paths=paths, plan=plan))
    start = start_source(stage)
    if isinstance(start, Adaptation) and plan.per != "utterance" and start.per not in (plan.per, "corpus"):
        log.warning(
            "%s is adapted to each %s, so it only labels the speech for the first round", start.folder, start.per
        )
    if not isinstance(start, Adaptation) or start.regtree is None:
        return stage
    mdl = replace(stage.settings.mdl, leaves=start.settings.mdl.leaves)
    if stage.settings.mdl.leaves not in (mdl.leaves, Settings().mdl.leaves):
        log.warning("mdl.leaves has no effect: the regression tree of %s is kept", start.folder)
    stage.system.adopt_regtree(mdl.leaves, start.regtree)
    return inputs.for_stage(replace(stage.request, settings=replace(stage.settings, mdl=mdl)))


def run_stages(runner: Runner[LabellingInputs], notes: Notes, *, stands_alone: bool) -> StageResult:
    """Make the staging folder an adapted dir. Returns the last stage's result, and takes its notes."""
    inputs, paths, stages = runner.inputs, runner.inputs.paths, runner.inputs.plan.stages
    if paths.ali:
        inputs.labels.require_some_of(inputs.data)
    else:
        inputs.require_sound_labels()
    if resumed := _resumed(paths, inputs.plan):
        start = resumed.folder / START
        paths = replace(paths, resume=resumed.folder, adapted=start if start.exists() else None)
    for number, name in enumerate(stages, 1):
        is_last, method = number == len(stages), (inputs.plan.per == "corpus" and METHODS[name].on_corpus) or name
        own_paths = paths if "train" in METHODS[name].inputs else replace(paths, train=None)
        out = runner.out if is_last else runner.out.part(f"stage{number}")
        stage, own_notes = (
            runner.for_stage(_stage_inputs(inputs, method, own_paths), out),
            notes if is_last else Notes(),
        )
        result = _DRIVERS[METHODS[method].driver](stage, own_notes)
        write_stage(stage, result, own_notes, stands_alone=stands_alone)
        paths = replace(paths, adapted=out.staging, resume=None, ali=None)
    write_for_kaldi(runner, stands_alone=stands_alone)
    return result
