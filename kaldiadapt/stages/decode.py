"""The decode and score commands."""

from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.bundles import Bundle
from kaldiadapt.io.text import read_transcripts, write_rows, write_text
from kaldiadapt.search.wer import Score, count_errors
from kaldiadapt.settings import Settings
from kaldiadapt.stages import kaldi_engine
from kaldiadapt.stages.adapt import check_request, require_choice, run_method, with_stored_tree
from kaldiadapt.stages.adaptation import models_of
from kaldiadapt.stages.context import Context, PathArg, given_paths
from kaldiadapt.stages.jobs import Jobs, Runner, chunks
from kaldiadapt.stages.notes import Notes, Result
from kaldiadapt.stages.output import log
from kaldiadapt.stages.running import running
from kaldiadapt.stages.speech import labelled

_UNIT_UTTERANCES = 40


def final_units(context: Context, adapted: str | None) -> list[list[str]]:
    """In sorted order, which Kaldi's scripts expect of archives."""
    models, data = models_of(context, adapted), context.data
    missing = sorted({speaker for utt, speaker in data.speaker_of.items() if models.key(utt) is None})
    if adapted is not None and missing:
        log.warning(
            "%s has nothing for %d speakers, who stay unadapted: %s", adapted, len(missing), " ".join(missing[:9])
        )
    return chunks(list(data.speaker_of), _UNIT_UTTERANCES)


def adapted_folder(runner: Runner, method: str | None) -> str | None:
    paths = runner.context.paths
    return str(runner.out.staging) if method else str(paths["adapted"].absolute()) if "adapted" in paths else None


def recognise(context: Context, utts: list[str], adapted: str | None) -> Bundle:
    models, notes, hyps = models_of(context, adapted), Notes(), {}
    for utt in utts:
        for speech in labelled(context, models[utt], [utt], notes, is_first=False, lattice=False):
            assert speech.path is not None
            hyps[utt] = speech.path.words.tolist()
    return Bundle(notes.to_meta() | {"hyps": hyps})


def _write_hypotheses(context: Context, folder: Path, hyps: dict[str, list[int]]) -> Score | None:
    data, symbols = context.data, context.graph_dir.words
    words = {utt: [symbols[word] for word in hyps[utt]] for utt in sorted(hyps)}
    write_rows(folder / "hyp.txt", ([utt, *line] for utt, line in words.items()))
    if not data.has_text:
        return None
    references = {utt: line for utt, line in data.text.items() if utt in data.speaker_of}
    if len(references) < len(data.speaker_of):
        log.warning("%d utterances have no entry in text, and are not scored", len(data.speaker_of) - len(references))
    if not references:
        return None
    result = count_errors(references, words)
    write_text(folder / "wer", str(result))
    return result


def _default_exp(graph: Path, out: Path) -> Path:
    for folder in (out.absolute().parent, graph.absolute().parent):
        if (folder / "final.mdl").exists():
            return folder
    raise bad_input(graph, "neither the folder above it nor that above the output has a final.mdl", "Add --exp")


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
) -> Result:
    """Recognise speech: as it is, with an `adapted` dir, or adapting on the way without transcripts."""
    paths = given_paths(graph=graph, data=data)
    paths |= given_paths(exp=exp or _default_exp(paths["graph"], Path(out)), adapted=adapted, ali=ali, train=train)
    paths |= given_paths(profile_tree=profile_tree, mfcc_config=mfcc_config)
    require_choice("--per", per, ("speaker", "utterance"))
    require_choice("--engine", engine, ("builtin", "kaldi"))
    check_request(adapt, paths, per, online)
    if online and (engine == "kaldi" or ali is not None):
        raise KaldiAdaptError("--online decodes as it learns. Leave out --engine kaldi and --ali.")
    if engine == "kaldi":
        kaldi_engine.program("gmm-latgen-faster")
    options = {"method": adapt, "per": per, "online": online, "independent": independent, "engine": engine}
    with running("decode", paths, out, with_stored_tree(settings, paths), jobs, **options) as runner:
        context, notes = runner.context, Notes()
        _ = context.decoder, context.data.has_text and context.data.text  # faults show before the long work
        hyps = run_method(runner, adapt, notes) if adapt else None
        if hyps is None or engine == "kaldi":
            folder = adapted_folder(runner, adapt)
            work = kaldi_engine.recognise if engine == "kaldi" else recognise
            step = runner.run("decode", work, final_units(context, folder), adapted=folder)
            notes.take(part.meta for part in step)
            hyps = {utt: words for part in step for utt, words in part.meta["hyps"].items()}
            if engine == "kaldi":
                kaldi_engine.write_lattices(runner.out.staging, step)
        if not hyps:
            notes.require_some_use(context.data)
        return notes.publish(runner.out, _write_hypotheses(context, runner.out.staging, hyps))


def score(reference: PathArg, hypothesis: PathArg) -> Score:
    """Word errors between two files in Kaldi's text format. A data dir or decode dir stands for its file."""
    ref, hyp = (
        Path(path) / name if Path(path).is_dir() else Path(path)
        for path, name in ((reference, "text"), (hypothesis, "hyp.txt"))
    )
    references, hypotheses = read_transcripts(ref), read_transcripts(hyp)
    strangers = sorted(set(hypotheses) - set(references))
    if not references or (hypotheses and len(strangers) == len(hypotheses)):
        raise bad_input(hyp, f"expected the utterances of {ref}, found none of them", "Check both paths")
    if strangers:
        log.warning("%d hypotheses, such as '%s', have no reference and are not scored", len(strangers), strangers[0])
    return count_errors(references, hypotheses)
