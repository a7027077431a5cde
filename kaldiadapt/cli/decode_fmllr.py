"""kaldiadapt-decode-fmllr: `decode --adapt auto` behind the arguments of Kaldi's steps/decode_fmllr.sh."""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import kaldiadapt
from kaldiadapt.cli.guard import guarded, save_log
from kaldiadapt.cli.stock_options import StockOptions
from kaldiadapt.cli.summary import summarise
from kaldiadapt.errors import bad_input, log

_SETTINGS = {  # option: its setting, and the stock script's default
    "acwt": ("search.acwt", "0.083333"),
    "beam": ("search.beam", "13.0"),
    "max_active": ("search.max_active", "7000"),
    "lattice_beam": (
        "search.lattice_beam",
        "8.5",
    ),  # not its 6: adapted models are surer, and need more for as many paths
    "first_beam": ("auto.first_beam", "10.0"),
    "first_max_active": ("auto.first_max_active", "2000"),
    "silence_weight": ("fmllr.silence_weight", "0.01"),
}
_MODELS = ("alignment_model", "adapt_model", "final_model")
_DEFAULTS = {name: default for name, (_, default) in _SETTINGS.items()} | dict.fromkeys(_MODELS, "")
_DEFAULTS |= {"stage": "0", "nj": "4", "cmd": "run.pl", "si_dir": "", "fmllr_update_type": "full", "num_threads": "1"}
_DEFAULTS |= {
    "parallel_opts": "",
    "skip_scoring": "false",
    "scoring_opts": "",
    "max_fmllr_jobs": "25",
    "independent": "false",
}
_SCORING_STAGE = 5


def _explain(options: StockOptions) -> None:
    for name in ("silence_weight", "fmllr_update_type"):
        options.say(name, "shapes trans.N. The models that decode are chosen from the data")
    options.say("num_threads", "has no effect: each job has one thread, and a speaker spreads over all jobs")
    options.say("parallel_opts", "has no effect, as in the stock script")
    options.say("max_fmllr_jobs", "has no effect: no job reads lattices to estimate transforms")
    if 1 < options.whole("stage") < _SCORING_STAGE:
        options.say("stage", "acts as --stage 1: nothing after the first pass is kept between stages")


def _decode(options: StockOptions, graph: Path, data: Path, out: Path) -> list[Path]:
    """Returns the decode dirs that it wrote."""
    from kaldiadapt.commands.drop_ins.decode_fmllr import decode_fmllr, first_pass_dir
    from kaldiadapt.drivers.recognition import default_exp
    from kaldiadapt.runtime.request import Paths

    first = options["si_dir"] or (first_pass_dir(out) if options.whole("stage") > 0 else None)
    exp = out.parent if options["adapt_model"] else default_exp(graph, out)
    models = {name: options[name] or None for name in _MODELS}
    paths = Paths.checked(graph=graph, data=data, exp=exp, ali=first, **models)
    final = paths.final_model or exp / "final.mdl"  # the stock script's default, whatever model it adapts with
    is_other = final.exists() and not final.samefile(paths.adapt_model or exp / "final.mdl")
    if is_other:
        log.info("%s makes the last pass, behind trans.N alone", final)
    overrides = {setting: options[name] for name, (setting, _) in _SETTINGS.items()} | {"fmllr.form": options.form}
    result = decode_fmllr(
        replace(paths, final_model=final if is_other else None),
        out,
        kaldiadapt.load_settings(overrides=overrides),
        options.jobs(),
        options.job_files(data),
        independent=options.flag("independent"),
    )
    print(result.score or "", end="", flush=True)
    summarise(result)
    save_log(result.folder)
    return [out] if first else [first_pass_dir(out), out]


def _run(argv: Sequence[str]) -> int:
    options = StockOptions("kaldiadapt-decode-fmllr", str(__doc__), "GRAPH_DIR DATA_DIR DECODE_DIR", _DEFAULTS, argv)
    (graph, data, out), skips_scoring = map(Path, options.positionals), options.flag("skip_scoring")
    _explain(options)
    only_scores = options.whole("stage") >= _SCORING_STAGE
    if only_scores and not (out / "lat.1.gz").exists():
        raise bad_input(out, "has no lattices to score", "Leave out --stage")
    folders = [out] if only_scores else _decode(options, graph, data, out)
    if skips_scoring:
        return 0
    if not os.access("local/score.sh", os.X_OK):
        log.warning("There is no executable local/score.sh, so the lattices are not scored")
        return 0
    for folder in folders:
        scoring = ["local/score.sh", *shlex.split(options["scoring_opts"]), "--cmd", options["cmd"]]
        if status := subprocess.run([*scoring, data, graph, folder]).returncode:
            raise bad_input(folder, f"local/score.sh failed with status {status}", "Mend it, then add --stage 5")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return guarded(lambda: _run(sys.argv[1:] if argv is None else argv))
