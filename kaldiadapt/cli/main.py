"""From arguments to a command call, and from its result or error to the terminal."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import kaldiadapt
from kaldiadapt.cli.arguments import build_parser
from kaldiadapt.cli.guard import guarded, save_log
from kaldiadapt.cli.summary import summarise
from kaldiadapt.errors import log
from kaldiadapt.settings import ITERATIONS

_LOGGED = ("adapt", "align", "decode", "bic", "build_profile_tree", "train_mono", "make_data", "make_graph")


def _take_settings(arguments: dict[str, Any]) -> None:
    overrides = {}
    for item in arguments.pop("set", []):
        from kaldiadapt.io.config import parse_yaml

        key, _, text = item.partition("=")
        overrides[key] = parse_yaml(text, f"--set {key}")
    if "iters" in arguments:
        overrides |= dict.fromkeys(ITERATIONS, arguments.pop("iters"))
    overrides |= {key: arguments.pop(key) for key in list(arguments) if "." in key}
    if overrides or "config" in arguments:
        arguments["settings"] = kaldiadapt.load_settings(arguments.pop("config", None), overrides)
    if {"nj", "cmd", "no_pipes"} & set(arguments):
        allow_pipes = not arguments.pop("no_pipes", False)
        arguments["jobs"] = kaldiadapt.Jobs(arguments.pop("nj", 1), arguments.pop("cmd", None), allow_pipes)


def _call(arguments: dict[str, Any]) -> int:
    name, as_json = arguments.pop("function"), arguments.pop("json", False)
    if name == "settings":
        print(Path(kaldiadapt.__file__).with_name("default.yaml").read_text(encoding="utf-8"), end="")
        return 0
    if flag := arguments.pop("obsolete", None):
        log.warning("%s has no effect, as in utils/mkgraph.sh", flag)
    _take_settings(arguments)
    result = getattr(kaldiadapt, name)(**arguments)
    if as_json:
        print(json.dumps(result, indent=1, ensure_ascii=False))
    elif name == "info":
        print("\n".join(f"{key}: {value}" for key, value in result.items() if not isinstance(value, dict)))
    elif name == "compare":
        print((result.folder / "table.txt").read_text(encoding="utf-8") + f"Report: {result.folder / 'report.html'}")
    elif (score := result if name == "score" else getattr(result, "score", None)) is not None:
        print(score, end="", flush=True)
    if hasattr(result, "folder"):
        if name != "compare":
            summarise(result)
        if name in _LOGGED:
            save_log(result.folder)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(build_parser().parse_args(argv))
    quiet, verbose = arguments.pop("quiet"), arguments.pop("verbose")
    return guarded(lambda: _call(arguments), quiet, verbose)
