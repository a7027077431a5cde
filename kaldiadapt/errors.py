"""The errors that users are meant to see."""

from os import PathLike


class KaldiAdaptError(Exception):
    """Bad input or a failed job. The message names the file, the fault and the cure."""


class UnusableUtteranceError(KaldiAdaptError):
    """One utterance cannot be used. Commands list it in `skipped.txt` and go on."""


def bad_input(where: str | PathLike[str], fault: str, cure: str) -> KaldiAdaptError:
    return KaldiAdaptError(f"{where}: {fault}. {cure}.")
