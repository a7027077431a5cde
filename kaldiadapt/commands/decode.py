"""The decode command."""

from dataclasses import replace
from pathlib import Path

from kaldiadapt.drivers.command import running
from kaldiadapt.drivers.pipeline import checked_request
from kaldiadapt.drivers.recognition import default_exp, recognise
from kaldiadapt.errors import KaldiAdaptError, require_choice
from kaldiadapt.io.kaldi_programs import program
from kaldiadapt.runtime.jobs import Jobs
from kaldiadapt.runtime.labelling import Untranscribed
from kaldiadapt.runtime.notes import Result
from kaldiadapt.runtime.request import PathArg, Paths, Plan, existing, speaker_rule
from kaldiadapt.settings import Settings


def decode(
    graph: PathArg,
    data: PathArg,
    out: PathArg,
    *,
    exp: PathArg | None = None,
    adapted: PathArg | None = None,
    adapt: str | None = None,
    per: str = "speaker",
    online: bool = False,
    independent: bool = False,
    ali: PathArg | None = None,
    train: PathArg | None = None,
    profile_tree: PathArg | None = None,
    mfcc_config: PathArg | None = None,
    engine: str = "builtin",
    settings: Settings | None = None,
    jobs: Jobs | None = None,
    lattices: bool = False,
    ctm: bool = False,
    speakers: str | int | None = None,
) -> Result:
    """Recognise speech, and write hyp.txt. Transcripts serve only for scoring.

    Args:
        graph: A graph dir with HCLG.fst.
        data: A Kaldi data dir, a folder of sound files with transcripts, or lhotse cuts.
        out: The output folder.
        exp: The model. By default the folder above `out` if it holds one, else that above `graph`.
        adapted: An adapted dir, or a Kaldi dir with trans.N. A method starts from it.
        adapt: "auto", or stages in a row such as "profile,mdl,pooled".
        per: "speaker" or "utterance".
        online: Decode each utterance with what came before it.
        independent: Under auto, learn nothing from the other speakers.
        ali: Lattices that stand in for the first pass.
        train: The exp dir's training data, for priors or a profile tree.
        profile_tree: A result of `build_profile_tree`.
        mfcc_config: The model's MFCC settings, if its recipe does not show them.
        engine: "kaldi" has stock Kaldi make the last pass.
        settings: From `load_settings`.
        jobs: How to run.
        lattices: Also write lat.1.gz.
        ctm: Also write words.ctm, with confidences.
        speakers: "find" groups the utterances by voice. For sound files also the number of characters of a name
            that are its speaker, or "prosodylab".

    Returns:
        The folder, the utterances that were skipped, and the score if `data` has text.
    """
    paths = Paths.checked(
        graph=graph,
        data=data,
        adapted=adapted,
        ali=ali,
        train=train,
        profile_tree=profile_tree,
        mfcc_config=mfcc_config,
    )
    paths = replace(paths, exp=existing(exp or default_exp(Path(graph), Path(out)), "exp"))
    plan = Plan(
        None if adapt == "none" else adapt, per, online, independent, lattices, ctm, speakers=speaker_rule(speakers)
    )
    require_choice("--per", per, ("speaker", "utterance"))
    require_choice("--engine", engine, ("builtin", "kaldi"))
    if online and (engine == "kaldi" or ali is not None):
        raise KaldiAdaptError("--online decodes as it learns. Leave out --engine kaldi and --ali.")
    if engine == "kaldi":
        program("gmm-latgen-faster")
    request = checked_request(paths, settings, plan)
    with running("decode", Untranscribed, request, out, jobs, engine=engine) as runner:
        recognised = recognise(runner, engine)
        return recognised.notes.publish(runner.out, recognised.score)
