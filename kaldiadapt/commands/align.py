"""The align command: a Kaldi alignment dir, with word and phone CTM."""

from pathlib import Path

from kaldiadapt.aligned_dir.times import write_times
from kaldiadapt.drivers.alignment import write_alignment_dir
from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.pipeline import checked_request
from kaldiadapt.mfa.archive import is_archive
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.notes import Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, speaker_rule
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.settings import Settings


def align(
    data: PathArg,
    lang: PathArg,
    exp: PathArg,
    out: PathArg,
    *,
    adapted: PathArg | None = None,
    adapt: str | None = None,
    independent: bool = False,
    train: PathArg | None = None,
    profile_tree: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    settings: Settings | None = None,
    jobs: Jobs | None = None,
    speakers: str | int | None = None,
) -> Result:
    """Align transcripts, and write a Kaldi alignment dir with CTM files, TextGrids and check.tsv.

    Args:
        data: A Kaldi data dir, a folder of sound files with transcripts, or lhotse cuts.
        lang: The model's lang dir, or a pronunciation dictionary.
        exp: A Kaldi exp dir, or an MFA model archive.
        out: The output folder.
        adapted: An adapted dir, or a Kaldi dir with trans.N. A method starts from it.
        adapt: "auto", or stages in a row such as "profile,mdl,pooled". "none" turns off an MFA model's default, auto.
        independent: Under auto, learn nothing from the other speakers.
        train: The exp dir's training data, for priors or a profile tree.
        profile_tree: A result of `build_profile_tree`.
        mfcc_config: The model's MFCC settings, if its recipe does not show them.
        settings: From `load_settings`.
        jobs: How to run.
        speakers: "find" groups the utterances by voice. For sound files also the number of characters of a name
            that are its speaker, or "prosodylab".

    Returns:
        The folder, and the utterances that were skipped.
    """
    paths = Paths.checked(
        data=data, lang=lang, exp=exp, adapted=adapted, train=train, profile_tree=profile_tree, mfcc_config=mfcc_config
    )
    if adapt is None and adapted is None and is_archive(Path(exp)):
        adapt = "auto"
    plan = Plan(None if adapt == "none" else adapt, independent=independent, ctm=True, speakers=speaker_rule(speakers))
    request = checked_request(paths, settings, plan)
    with running("align", Transcribed, request, out, jobs) as runner:
        outcomes = write_alignment_dir(runner)
        write_times(runner, outcomes.file_of, outcomes.notes)
        return outcomes.notes.publish(runner.out)
