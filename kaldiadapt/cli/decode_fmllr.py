"""kaldiadapt-decode-fmllr: `decode --adapt auto` behind the arguments of Kaldi's steps/decode_fmllr.sh."""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import kaldiadapt
from kaldiadapt.cli.guard import guarded
from kaldiadapt.errors import bad_input

_SEARCH = {"acwt": 0.083333, "beam": 13.0, "max_active": 7000, "lattice_beam": 6.0}  # the stock script's defaults
_NEEDLESS = (
    "first_beam",
    "first_max_active",
    "silence_weight",
    "fmllr_update_type",
    "max_fmllr_jobs",
    "num_threads",
    "parallel_opts",
    "stage",
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="kaldiadapt-decode-fmllr", description=__doc__, allow_abbrev=False)
    for name in ("graph", "data", "out"):
        parser.add_argument(name, metavar=f"{name.upper()}_DIR")

    def option(name: str, default: object, text: str, **more: Any) -> None:
        flags = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        parser.add_argument(*flags, default=default, help=text, metavar="X", **more)

    for name, default in _SEARCH.items():
        option(name, default, f"default {default}")
    option("nj", 4, "number of jobs", type=int)
    option("cmd", "run.pl", "the launcher")
    option("config", None, "a file of name=value lines that set these options")
    option("si_dir", None, "a finished speaker-independent decode, whose lattices are the first pass")
    option("skip_scoring", "false", "true or false", choices=("true", "false"))
    option("scoring_opts", "", "passed to local/score.sh")
    option("independent", "false", "true: learn nothing from the other speakers", choices=("true", "false"))
    for name in _NEEDLESS:
        option(name, None, "accepted, and has no effect")
    return parser


def _config_flags(path: str) -> list[str]:
    from kaldiadapt.io.text import numbered_lines

    try:
        items = [item for _, line in numbered_lines(Path(path)) for item in shlex.split(line, comments=True)]
    except ValueError as error:
        raise bad_input(path, f"expected lines of name=value ({error})", "Correct it") from None
    return [f"--{item}" for item in items]


def _run(argv: list[str]) -> int:
    # As in Kaldi's scripts every option takes a value, which may itself start with a dash.
    words, joined = iter(argv), []
    for word in words:
        takes_value = word.startswith("--") and "=" not in word and word != "--help"
        joined.append(f"{word}={next(words, '')}" if takes_value else word)
    arguments = _parser().parse_args(joined)
    if arguments.config:
        arguments = _parser().parse_args([*_config_flags(arguments.config), *joined])
    from kaldiadapt.drivers.kaldi_engine import find_program
    from kaldiadapt.runtime.output import log

    if needless := [name for name in _NEEDLESS if getattr(arguments, name) is not None]:
        log.info("These options have no effect here: %s", ", ".join(needless))
    has_kaldi = find_program("gmm-latgen-map") is not None
    if not has_kaldi:
        log.warning("gmm-latgen-map is not on PATH, so there are hypotheses but no lattices")
    result = kaldiadapt.decode(
        arguments.graph,
        arguments.data,
        arguments.out,
        adapt="auto",
        ali=arguments.si_dir or None,
        independent=arguments.independent == "true",
        engine="kaldi" if has_kaldi else "builtin",
        settings=kaldiadapt.load_settings(overrides={f"search.{name}": getattr(arguments, name) for name in _SEARCH}),
        jobs=kaldiadapt.Jobs(arguments.nj, None if arguments.cmd.strip() == "run.pl" else arguments.cmd),
    )
    print(result.score or "", end="", flush=True)
    if arguments.skip_scoring == "true" or not has_kaldi:
        return 0
    if not os.access("local/score.sh", os.X_OK):
        log.warning("There is no executable local/score.sh, so the lattices are not scored")
        return 0
    scoring = ["local/score.sh", *shlex.split(arguments.scoring_opts), "--cmd", arguments.cmd]
    return subprocess.run([*scoring, arguments.data, arguments.graph, arguments.out]).returncode


def main(argv: Sequence[str] | None = None) -> int:
    return guarded(lambda: _run(list(sys.argv[1:] if argv is None else argv)))
