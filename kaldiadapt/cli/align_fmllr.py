"""kaldiadapt-align-fmllr and kaldiadapt-align-fmllr-lats, with the arguments of Kaldi's scripts of those names."""

import sys
from collections.abc import Sequence
from pathlib import Path

import kaldiadapt
from kaldiadapt.cli.guard import guarded, save_log
from kaldiadapt.cli.stock_options import StockOptions
from kaldiadapt.cli.summary import summarise
from kaldiadapt.errors import log, require_choice

_COMMON = {"stage": "0", "nj": "4", "cmd": "run.pl", "beam": "10", "retry_beam": "40", "boost_silence": "1.0"}
_COMMON |= {"fmllr_update_type": "full", "adapt": "fmllr"}
_PLAIN = {"scale_opts": "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"}
_PLAIN |= {"use_graphs": "false", "careful": "false"}
_LATTICES = {"scale_opts": "--transition-scale=1.0 --self-loop-scale=0.1", "acoustic_scale": "0.1"}
_LATTICES |= {"final_beam": "20", "generate_ali_from_lats": "false", "max_active": "7000"}
_SCALES = {
    "--transition-scale": "align.transition_scale",
    "--self-loop-scale": "align.self_loop_scale",
    "--acoustic-scale": "align.acwt",
}
_LAST_PASS_STAGE = 3


def _overrides(options: StockOptions, *, lattices: bool) -> dict[str, object]:
    # A scale that --scale-opts leaves out has the default of the program that the stock script hands them to.
    overrides: dict[str, object] = dict.fromkeys(_SCALES.values(), 0.0 if lattices else 1.0)
    for item in options["scale_opts"].split():
        flag, _, value = item.partition("=")
        require_choice("--scale-opts", flag, _SCALES)
        overrides[_SCALES[flag]] = value
    overrides |= {f"align.{name}": options[name] for name in ("beam", "boost_silence")}
    overrides["align.retry_beam"] = options["beam"] if options["retry_beam"] in ("0", "0.0") else options["retry_beam"]
    overrides |= {"fmllr.form": options.form, "fmllr.silence_weight": 0.0}
    # The stock scripts that follow read `text` as it stands, so the alignments must be of just those words.
    overrides |= {"text.match_spelling": False, "text.long_seconds": 1e9}
    if options["adapt"] == "fmllr":
        overrides["text.most_misfit"] = 1.0
    if not lattices:
        return overrides | {"align.careful": options.flag("careful")}
    overrides |= {"align.acwt": options["acoustic_scale"], "search.max_active": options["max_active"]}
    return overrides | dict.fromkeys(("search.beam", "search.lattice_beam"), options["final_beam"])


def _run(argv: Sequence[str], *, lattices: bool) -> int:
    name = "align_fmllr_lats" if lattices else "align_fmllr"
    summary = f"In place of steps/{name}.sh. --adapt auto aligns with the models of auto."
    defaults = _COMMON | (_LATTICES if lattices else _PLAIN)
    options = StockOptions(
        f"kaldiadapt-{name.replace('_', '-')}", summary, "DATA_DIR LANG_DIR SRC_DIR ALIGN_DIR", defaults, argv
    )
    from kaldiadapt.commands.drop_ins.align_fmllr import align_fmllr
    from kaldiadapt.runtime.request import Paths, Plan, Request

    require_choice("--adapt", options["adapt"], ("fmllr", "auto"))
    (data, lang, exp, out), stage = map(Path, options.positionals), options.whole("stage")
    plan = Plan(None if options["adapt"] == "fmllr" else options["adapt"], lattices=lattices, is_drop_in=True)
    keeps_transforms = stage >= _LAST_PASS_STAGE and plan.method is None
    if stage > 0 and not (keeps_transforms and stage == _LAST_PASS_STAGE):
        acts_as = _LAST_PASS_STAGE if keeps_transforms else 0
        log.info("--stage acts as --stage %d: only plain transforms are kept between stages", acts_as)
    options.say("use_graphs", "has no effect: compiling the graphs is quicker than reading them")
    settings = kaldiadapt.load_settings(overrides=_overrides(options, lattices=lattices))
    result = align_fmllr(
        Request(Paths.checked(data=data, lang=lang, exp=exp), settings, plan),
        out,
        options.jobs(),
        options.job_files(data),
        alignments=not lattices or options.flag("generate_ali_from_lats"),
        keeps_transforms=keeps_transforms,
    )
    summarise(result)
    save_log(result.folder)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return guarded(lambda: _run(sys.argv[1:] if argv is None else argv, lattices=False))


def main_with_lattices(argv: Sequence[str] | None = None) -> int:
    return guarded(lambda: _run(sys.argv[1:] if argv is None else argv, lattices=True))
