"""Pronunciation lexicons: plain, Kaldi's lexiconp.txt and lexiconp_silprob.txt, Montreal Forced Aligner's, CMUdict."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.sources import Source
from kaldiadapt.io.text import decode_text, fields, read_table

SILENCE, NOISE = "SIL", "SPN"
RESERVED = re.compile(r"<eps>|</?s>|#\d+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"\d+,\d+")
VARIANT = re.compile(r"(?<=.)\(\d+\)$")


@dataclass(frozen=True, order=True)
class Pronunciation:
    word: str
    phones: tuple[str, ...]
    probability: float = 1.0
    pause: tuple[float, ...] = ()  # its probability after the word, then the factors after one and after none


def lexicon_lines(path: Path) -> list[tuple[int, str]]:
    """Without CMUdict's comments. Its release 0.7b is in Latin-1, and is known by its first line."""
    data = Source(path).data[:]
    try:
        text = decode_text(data, path)
    except KaldiAdaptError:
        if not data.startswith(b";;; # CMUdict"):
            raise
        text = decode_text(data.decode("latin-1").encode(), path)
    lines = (
        (number, re.sub(r"\s#(\s.*)?$", "", line) if "#" in line else line)
        for number, line in enumerate(text.split("\n"), 1)
    )
    return [(number, line) for number, line in lines if line.strip() and not line.startswith(";;;")]


def _parsed(line: str, where: str, has_numbers: bool) -> Pronunciation:
    word, *rest = fields(line)
    numbers = list(map(float, itertools.takewhile(_NUMBER.fullmatch, rest[:4]))) if has_numbers else []
    numbers = numbers if len(numbers) == 4 or any("." in item for item in rest[1 : len(numbers)]) else numbers[:1]
    phones = tuple(phone.upper() if phone in ("sil", "spn") else phone for phone in rest[len(numbers) :])
    if " " in line.strip().partition("\t")[0].strip() and "\t" in line.strip() and not numbers:
        raise bad_input(where, f"expected one word before the tab, found '{line}'", "Join its parts with _")
    if not phones or any(RESERVED.fullmatch(symbol) for symbol in (word, *phones)):
        fault = f"expected a word and its phones, none of them reserved, found '{line}'"
        raise bad_input(where, fault, "Correct or remove the line")
    is_sound = (
        len(numbers) in (0, 1, 4)
        and all(n > 0 for n in numbers[:1] + numbers[2:])
        and all(0 <= n <= 1 for n in numbers[:2])
    )
    if not is_sound or _DECIMAL_COMMA.fullmatch(phones[0]):
        fault = f"expected one probability above 0, or that with three numbers for silence, found '{line}'"
        raise bad_input(where, fault, "Correct the line; numbers take a decimal point")
    return Pronunciation(VARIANT.sub("", word), phones, numbers[0] if numbers else 1.0, tuple(numbers[1:]))


def read_lexicon(path: Path) -> list[Pronunciation]:
    """Sorted. A phone may be a digit, so the second column holds probabilities only if it shows that somewhere."""
    lines = lexicon_lines(path)
    seconds = [[*fields(line), ""][1] for _, line in lines]
    has_numbers = any(_NUMBER.fullmatch(item) and not item.isdecimal() for item in seconds) or set(seconds) == {"1"}
    entries = sorted(_parsed(line, f"{path}, line {number}", has_numbers) for number, line in lines)
    if all(phone in (SILENCE, NOISE) for entry in entries for phone in entry.phones):
        raise bad_input(path, "has no words", "Write a line such as: ONE W AH N")
    return list({(entry.word, entry.phones): entry for entry in entries}.values())


def read_edge_pauses(path: Path) -> tuple[float, float, float]:
    """From Kaldi's silprob.txt, if there is one: the odds of a pause at the start, and the factors at the end."""
    if not path.exists():
        return 0.5, 1.0, 1.0
    table = read_table(path, columns=1)
    values = [table.get(key, "") for key in ("<s>", "</s>_s", "</s>_n")]
    if not all(_NUMBER.fullmatch(value) and float(value) > 0 for value in values) or float(values[0]) >= 1:
        raise bad_input(path, "expected positive numbers for <s>, </s>_s and </s>_n", "Correct or remove it")
    return float(values[0]), float(values[1]), float(values[2])
