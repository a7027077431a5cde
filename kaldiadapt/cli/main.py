"""From arguments to a stage call, and from its result or error to the terminal."""

import json
import logging
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import kaldiadapt
from kaldiadapt.cli.arguments import build_parser
from kaldiadapt.errors import KaldiAdaptError

_ITERATIONS = ("fmllr.iterations", "mdl.iterations", "pooled.iterations", "pooled.corpus_iterations", "auto.iterations")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"kaldiadapt: {'warning: ' * (record.levelno >= logging.WARNING)}{record.getMessage()}"


def guarded(work: Callable[[], int], quiet: bool = False) -> int:
    """Run with messages on standard error, and with one line in place of a traceback for the user's faults."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # starting threads that are never used takes time
    log, handler = logging.getLogger("kaldiadapt"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    level = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        return work()
    except KaldiAdaptError as error:
        message = str(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        message = f"{error.filename or 'Writing failed'}: {error.strerror or error}. Check the free space and rights."
    except MemoryError:
        message = "Out of memory. Run again with a lower --nj."
    except KeyboardInterrupt:
        print("kaldiadapt: interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    print(f"kaldiadapt: error: {message}", file=sys.stderr)
    return 1


def _take_settings(arguments: dict[str, Any]) -> None:
    overrides = {}
    for item in arguments.pop("set", []):
        from kaldiadapt.io.config import parse_yaml

        key, _, text = item.partition("=")
        overrides[key] = parse_yaml(text, f"--set {key}")
    if "iters" in arguments:
        overrides |= dict.fromkeys((*_ITERATIONS, "auto.passes"), arguments.pop("iters"))
    overrides |= {key: arguments.pop(key) for key in list(arguments) if "." in key}
    if overrides or "config" in arguments:
        arguments["settings"] = kaldiadapt.load_settings(arguments.pop("config", None), overrides)
    if {"nj", "cmd", "no_pipes"} & set(arguments):
        allow_pipes = not arguments.pop("no_pipes", False)
        arguments["jobs"] = kaldiadapt.Jobs(arguments.pop("nj", 1), arguments.pop("cmd", None), allow_pipes)


def _call(arguments: dict[str, Any]) -> int:
    name, as_json = arguments.pop("function"), arguments.pop("json", False)
    _take_settings(arguments)
    result = getattr(kaldiadapt, name)(**arguments)
    if as_json:
        print(json.dumps(result, indent=1, ensure_ascii=False))
    elif name == "info":
        print("\n".join(f"{key}: {value}" for key, value in result.items() if not isinstance(value, dict)))
    elif name == "compare":
        print((result.folder / "table.txt").read_text(encoding="utf-8") + f"Report: {result.folder / 'report.html'}")
    elif (score := result if name == "score" else getattr(result, "score", None)) is not None:
        print(score, end="")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(build_parser().parse_args(argv))
    quiet = arguments.pop("quiet")
    return guarded(lambda: _call(arguments), quiet)
