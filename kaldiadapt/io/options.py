"""Kaldi's option files: cmvn_opts, splice_opts, delta_opts, mfcc.conf."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input, suggestion
from kaldiadapt.io.text import fields, numbered_lines

_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


def read_options(path: Path, defaults: Mapping[str, Any], *, skip_others: bool = False) -> dict[str, Any]:
    """The file's `--some-name=value` items as {some_name: value}, each of its default's type."""
    options = {}
    for number, line in numbered_lines(path):
        for item in fields(line.partition("#")[0]):
            flag, _, text = item.strip("\"'").partition("=")
            name, where = flag.removeprefix("--").replace("-", "_").lower(), f"{path}, line {number}"
            if skip_others and name not in defaults:
                continue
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
