"""The errors and messages that users are meant to see."""

import difflib
import logging
from collections.abc import Collection, Iterable
from os import PathLike

log = logging.getLogger("kaldiadapt")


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


def bad_item(where: str | PathLike[str], fault: str, cure: str) -> UnusableUtteranceError:
    """As `bad_input`, where the fault may be that of one utterance alone."""
    return UnusableUtteranceError(*bad_input(where, fault, cure).args)
