"""The adapt command, and the choice of method that `decode --adapt` and `align --adapt` share with it."""

import shlex
from collections import Counter
from dataclasses import replace
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.options import suggestion
from kaldiadapt.settings import METHODS, Settings
from kaldiadapt.stages.adaptation import CORPUS, Adaptation, opened
from kaldiadapt.stages.context import PathArg, given_paths
from kaldiadapt.stages.jobs import Jobs, Runner
from kaldiadapt.stages.kaldi_script import PROGRAMS, SCRIPT
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.output import log
from kaldiadapt.stages.running import running
from kaldiadapt.stages.speech import require_labels

_USERS = {"train": ("pooled", "profile", "auto"), "profile_tree": ("profile", "auto"), "ali": METHODS}


def require_choice(flag: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise KaldiAdaptError(f"{flag}: there is no '{value}'. {suggestion(value, choices)}.")


def check_request(method: str | None, paths: dict[str, Path], per: str = "speaker", online: bool = False) -> None:
    """Refuse what would otherwise be ignored."""
    if method is not None:
        require_choice("The method", method, METHODS)
    if method is not None and "adapted" in paths:
        raise KaldiAdaptError("--adapt and --adapted exclude each other. Give one.")
    if method is None and per != "speaker":
        raise KaldiAdaptError("--per needs a method. Add --adapt, or leave it out.")
    if online and (method not in ("mdl", "pooled", "fmllr") or per != "speaker"):
        raise KaldiAdaptError("--online follows speakers with mdl, pooled or fmllr. Choose one, with --per speaker.")
    for role, users in _USERS.items():
        if role in paths and method not in users:
            flag = "--" + role.replace("_", "-")
            raise KaldiAdaptError(f"{flag} serves only the methods {', '.join(users)}. Choose one, or leave it out.")


def with_stored_tree(settings: Settings | None, paths: dict[str, Path]) -> Settings:
    """A stored profile tree keeps its shape. How it is searched may change."""
    settings = settings or Settings()
    if "profile_tree" not in paths:
        return settings
    search = {name: getattr(settings.profile, name) for name in ("stop", "level", "scoring", "keep_unadapted")}
    return replace(settings, profile=replace(Adaptation(paths["profile_tree"]).settings.profile, **search))


def run_method(runner: Runner, method: str, notes: Notes) -> dict[str, list[int]] | None:
    """Make the staging folder an adapted dir. Returns the hypotheses, if the method made its own on the way."""
    from kaldiadapt.stages import auto, learn, learn_corpus, profile
    from kaldiadapt.stages.adapted_output import write_adaptation

    context, data, per = runner.context, runner.context.data, runner.context.options["per"]
    if "ali" in context.paths:
        require_labels(context, "data", "ali")
    elif context.has_transcripts:
        _ = data.text, context.aligner  # opened once, before the jobs fork
    groups = {
        "speaker": data.utterances_of,
        "utterance": {utt: [utt] for utt in data.speaker_of},
        "corpus": {CORPUS: list(data.speaker_of)},
    }[per]
    units = list(groups.items())
    if method == "profile":
        findings = profile.choose_nodes(runner, units, notes)
    elif per == "corpus":
        findings = learn_corpus.learn_corpus(runner, "pooled" if method == "auto" else method, notes)
    elif method == "auto":
        findings = auto.adapt_automatically(runner, units, notes)
    else:
        findings = learn.learn_speakers(runner, method, units, notes)
    hyps = write_adaptation(runner, findings, notes)
    if method == "auto":
        choices = Counter(report["choice"] for report in opened(context, str(runner.out.staging)).reports.values())
        log.info("Chosen: %s", ", ".join(f"{choice} for {count}" for choice, count in choices.most_common()))
    return hyps


def _resumed(folder: Path, method: str | None, per: str | None, settings: Settings) -> tuple[Adaptation, Settings]:
    from kaldiadapt.methods.factory import SECTIONS

    earlier = Adaptation(folder)
    if earlier.method not in SECTIONS or not all("state" in spec for spec in earlier.specs.values()):
        fault = f"holds no state that can be resumed: it comes from a batch run of {earlier.method}"
        raise bad_input(folder, fault, "Start with --method pooled, or with --method mdl --online")
    if method not in (None, earlier.method) or per not in (None, earlier.per):
        raise bad_input(folder, f"was made with --method {earlier.method} --per {earlier.per}", "Leave those flags out")
    stored = {name: getattr(earlier.settings, name) for name in SECTIONS[earlier.method]}
    for name, section in stored.items():
        if getattr(settings, name) not in (section, getattr(Settings(), name)):
            raise bad_input(folder, f"was made with other '{name}' settings", "Leave them out, and its own are used")
    return earlier, replace(settings, **stored)


def adapt(
    data: PathArg,
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    method: str | None = None,
    per: str | None = None,
    ali: PathArg | None = None,
    online: bool = False,
    resume: PathArg | None = None,
    independent: bool = False,
    train: PathArg | None = None,
    profile_tree: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
) -> Result:
    """Adapt to transcribed speech. `method` and `per` default to those of `resume`, else to auto and speaker."""
    extras = given_paths(ali=ali, resume=resume, train=train, profile_tree=profile_tree, mfcc_config=mfcc_config)
    paths, settings = given_paths(data=data, lang=lang, exp=exp) | extras, with_stored_tree(settings, extras)
    if "resume" in paths:
        earlier, settings = _resumed(paths["resume"], method, per, settings)
        method, per, online = earlier.method, earlier.per, online or earlier.is_online
    method, per = method or "auto", per or "speaker"
    require_choice("--per", per, ("speaker", "corpus"))
    check_request(method, paths, per, online)
    options = {"method": method, "per": per, "online": online, "independent": independent}
    with running("adapt", paths, out, settings, jobs, **options) as runner:
        notes = Notes()
        run_method(runner, method, notes)
        notes.require_some_use(runner.context.data)
        kind, result = Adaptation(runner.out.staging).kind, notes.publish(runner.out)
    if kind == "system":
        log.info("This is an exp dir. With stock Kaldi: steps/decode.sh GRAPH DATA %s", shlex.quote(f"{out}/decode"))
    else:
        log.info("Stock Kaldi's %s decodes this: %s GRAPH DATA lat.gz", PROGRAMS[kind], shlex.quote(f"{out}/{SCRIPT}"))
    return result
