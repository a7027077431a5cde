"""The adapt command."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.adapted_dir.reader import Adaptation, opened
from kaldiadapt.adapted_dir.stock_script import PROGRAMS, SCRIPT
from kaldiadapt.drivers.alignment import write_alignment_dir
from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.pipeline import checked_request, run_stages
from kaldiadapt.errors import KaldiAdaptError, bad_input, log, require_choice
from kaldiadapt.io.expdir import write_speaker_system
from kaldiadapt.methods.table import METHODS
from kaldiadapt.mfa.conversion import write_model_archive
from kaldiadapt.runtime.jobs import Jobs, Runner
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, speaker_rule
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.settings import PooledSettings, Settings


def _resumed(folder: Path, method: str | None, per: str | None) -> Adaptation:
    earlier = Adaptation(folder)
    if METHODS[earlier.method].learner is None or not earlier.can_resume:
        fault = f"holds no state that can be resumed: it comes from a batch run of {earlier.method}"
        raise bad_input(folder, fault, "Give it as --adapted, which any method can start from")
    if method not in (None, earlier.method) or per not in (None, earlier.per):
        raise bad_input(folder, f"was made with --method {earlier.method} --per {earlier.per}", "Leave those flags out")
    return earlier


def _with_speakers_alignments(runner: Runner[Transcribed]) -> Runner[Transcribed]:
    """A model that is to align learns best from one round on the best alignments, those of each speaker's own model.

    Wider variances, which help recognition of other speakers, would blur its boundaries.
    """
    inputs, out, usual = runner.inputs, runner.out.part("ali"), PooledSettings()
    by_speaker = replace(inputs.request, plan=replace(inputs.plan, per="speaker", ctm=True))
    write_alignment_dir(runner.for_stage(inputs.for_stage(by_speaker), out))
    pooled = inputs.settings.pooled
    own: dict[str, Any] = {"corpus_iterations": 1, "corpus_widening": 0.0}
    pooled = replace(pooled, **{name: v for name, v in own.items() if getattr(pooled, name) == getattr(usual, name)})
    request = replace(
        inputs.request, paths=replace(inputs.paths, ali=out.staging), settings=replace(inputs.settings, pooled=pooled)
    )
    return runner.for_stage(inputs.for_stage(request), runner.out)


def _write_archive(runner: Runner) -> None:
    inputs, exp = runner.inputs, runner.out.staging
    if (result := opened(inputs, exp)).kind != "system":
        if (model := result.model(result.default)).transforms:
            log.warning("There is no model.zip, since MFA takes no feature transforms. Leave out fmllr and mdl")
            return
        exp = runner.out.part("export").staging
        write_speaker_system(exp, inputs.exp, inputs.system, model)
    write_model_archive(runner, exp)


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
    adapted: PathArg | None = None,
    speakers: str | int | None = None,
) -> Result:
    """Adapt a model to transcribed speech, and write an adapted dir.

    Args:
        data: A Kaldi data dir, a folder of sound files with transcripts, or lhotse cuts.
        lang: The model's lang dir, or a pronunciation dictionary.
        exp: A Kaldi exp dir, or an MFA model archive.
        out: The output folder.
        method: "auto", or stages in a row such as "profile,mdl,pooled". The default is that of `resume`, else auto.
        per: "speaker", the default, or "corpus" for one model.
        ali: Alignments or lattices for the first round.
        online: Take one utterance at a time, and keep a state that can be resumed.
        resume: An earlier result, to whose statistics the speech is added.
        independent: Under auto, learn nothing from the other speakers.
        train: The exp dir's training data, for priors or a profile tree.
        profile_tree: A result of `build_profile_tree`.
        mfcc_config: The model's MFCC settings, if its recipe does not show them.
        settings: From `load_settings`.
        jobs: How to run.
        adapted: An adapted dir, or a Kaldi dir with trans.N. A method starts from it.
        speakers: "find" groups the utterances by voice. For sound files also the number of characters of a name
            that are its speaker, or "prosodylab".

    Returns:
        The folder, and the utterances that were skipped.
    """
    paths = Paths.checked(
        data=data,
        lang=lang,
        exp=exp,
        ali=ali,
        adapted=adapted,
        resume=resume,
        train=train,
        profile_tree=profile_tree,
        mfcc_config=mfcc_config,
    )
    if paths.resume and paths.adapted:
        raise KaldiAdaptError("--resume keeps the start that its folder was made from. Leave out --adapted.")
    if paths.resume:
        earlier = _resumed(paths.resume, method, per)
        method, per, online = earlier.method, earlier.per, online or earlier.is_online
    plan = Plan(method or "auto", per or "speaker", online, independent, speakers=speaker_rule(speakers))
    require_choice("--per", plan.per, ("speaker", "corpus"))
    with running("adapt", Transcribed, checked_request(paths, settings, plan), out, jobs) as runner:
        notes = Notes()
        is_for_mfa = plan.per == "corpus" and runner.inputs.paths.archive is not None
        if is_for_mfa and plan.method == "auto" and not (paths.earlier or paths.ali):
            runner = _with_speakers_alignments(runner)
        run_stages(runner, notes, stands_alone=True)
        if is_for_mfa:
            _write_archive(runner)
        kind, result = Adaptation(runner.out.staging).kind, notes.publish(runner.out)
    if kind == "system":
        log.info("This is an exp dir. With stock Kaldi: steps/decode.sh GRAPH DATA %s", shlex.quote(f"{out}/decode"))
    else:
        log.info("Stock Kaldi's %s decodes this: %s GRAPH DATA lat.gz", PROGRAMS[kind], shlex.quote(f"{out}/{SCRIPT}"))
    return result
