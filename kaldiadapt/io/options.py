"""Kaldi's option files: cmvn_opts, splice_opts, delta_opts, mfcc.conf."""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input
from kaldiadapt.io.text import fields, numbered_lines

_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


def suggestion(name: str, known: Iterable[str]) -> str:
    """The cure for a name that is not known."""
    names = sorted(known)
    close = difflib.get_close_matches(name, names, 1)
    return f"Write '{close[0]}' if that is what you meant" if close else f"Use one of: {', '.join(names)}"


def read_options(path: Path, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The file's `--some-name=value` items as {some_name: value}, each of its default's type."""
    options = {}
    for number, line in numbered_lines(path):
        for item in fields(line.partition("#")[0]):
            flag, _, text = item.strip("\"'").partition("=")
            name, where = flag.removeprefix("--").replace("-", "_").lower(), f"{path}, line {number}"
            if not flag.startswith("--") or name not in defaults:
                flags = ["--" + known.replace("_", "-") for known in defaults]
                raise bad_input(where, f"'{flag}' is not an option that is supported here", suggestion(flag, flags))
            kind, text = type(defaults[name]), text.strip("\"'")
            try:
                options[name] = _TRUTH[text.lower()] if kind is bool else kind(text)
            except (KeyError, ValueError):
                fault = f"expected a value of type {kind.__name__} for {flag}, found '{text}'"
                raise bad_input(where, fault, "Correct the value") from None
    return options
