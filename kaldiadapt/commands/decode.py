"""The decode command."""

from dataclasses import replace
from pathlib import Path

from kaldiadapt.adapted_dir.reader import with_stored_tree
from kaldiadapt.drivers import kaldi_engine
from kaldiadapt.drivers.dispatch import run_method
from kaldiadapt.drivers.frame import running
from kaldiadapt.drivers.last_pass import adapted_folder, final_units, search_utterances
from kaldiadapt.errors import KaldiAdaptError, bad_input, require_choice
from kaldiadapt.io.datadir import read_data_text
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.jobs import Jobs, Runner
from kaldiadapt.runtime.notes import Notes, Result
from kaldiadapt.runtime.output import log
from kaldiadapt.runtime.request import PathArg, Paths, Plan, Request, existing
from kaldiadapt.runtime.speech import Untranscribed
from kaldiadapt.search.wer import Score, count_errors
from kaldiadapt.settings import Settings


def _last_pass(runner: Runner[Untranscribed], engine: str, notes: Notes) -> dict[str, list[int]]:
    folder = adapted_folder(runner)
    units = final_units(runner.inputs, folder)
    if engine == "kaldi":
        stock = runner.run("decode", kaldi_engine.recognise, units, folder)
        notes.take(part.notes for part in stock)
        kaldi_engine.write_lattices(runner.out.staging, stock)
        return {utt: words for part in stock for utt, words in part.hyps.items()}
    step = runner.run("decode", search_utterances, units, folder)
    notes.take(part.notes for part in step)
    return {utt: path.words.tolist() for part in step for utt, path in part.paths.items()}


def _write_hypotheses(
    inputs: Inputs, folder: Path, hyps: dict[str, list[int]], text: dict[str, list[str]] | None
) -> Score | None:
    data, symbols = inputs.data, inputs.graph_dir.words
    words = {utt: [symbols[word] for word in hyps[utt]] for utt in sorted(hyps)}
    write_rows(folder / "hyp.txt", ([utt, *line] for utt, line in words.items()))
    if text is None:
        return None
    references = {utt: line for utt, line in text.items() if utt in data.speaker_of}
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
    paths = Paths.checked(
        graph=graph,
        data=data,
        adapted=adapted,
        ali=ali,
        train=train,
        profile_tree=profile_tree,
        mfcc_config=mfcc_config,
    )
    paths = replace(paths, exp=existing(exp or _default_exp(Path(graph), Path(out)), "exp"))
    plan = Plan(adapt, per, online, independent)
    require_choice("--per", per, ("speaker", "utterance"))
    require_choice("--engine", engine, ("builtin", "kaldi"))
    plan.check(paths)
    if online and (engine == "kaldi" or ali is not None):
        raise KaldiAdaptError("--online decodes as it learns. Leave out --engine kaldi and --ali.")
    if engine == "kaldi":
        kaldi_engine.program("gmm-latgen-faster")
    request = Request(paths, with_stored_tree(settings, paths.profile_tree), plan)
    with running("decode", Untranscribed, request, out, jobs, engine=engine) as runner:
        inputs, notes = runner.inputs, Notes()
        inputs.open_now("decoder")
        text = read_data_text(inputs.data.folder) if (inputs.data.folder / "text").exists() else None
        hyps = run_method(runner, notes) if adapt else None
        if hyps is None or engine == "kaldi":
            hyps = _last_pass(runner, engine, notes)
        if not hyps:
            notes.require_some_use(inputs.data)
        return notes.publish(runner.out, _write_hypotheses(inputs, runner.out.staging, hyps, text))
