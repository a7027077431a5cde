"""The errors that users are meant to see."""

import difflib
from collections.abc import Collection, Iterable
from os import PathLike


class KaldiAdaptError(Exception):
    """Bad input or a failed job. The message names the file, the fault and the cure."""


class UnusableUtteranceError(KaldiAdaptError):
    """One utterance cannot be used. Commands list it in `skipped.txt` and go on."""


def bad_input(where: str | PathLike[str], fault: str, cure: str) -> KaldiAdaptError:
    return KaldiAdaptError(f"{where}: {fault}. {cure}.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """The cure for a name that is not known."""
    names = sorted(known)
    close = difflib.get_close_matches(name, names, 1)
    return f"Write '{close[0]}' if that is what you meant" if close else f"Use one of: {', '.join(names)}"


def require_choice(flag: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise KaldiAdaptError(f"{flag}: there is no '{value}'. {suggestion(value, choices)}.")
