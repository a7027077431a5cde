"""A pronunciation dictionary as a lang dir, for the phones of a model."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.errors import bad_input, log
from kaldiadapt.io.lang_writer import PhoneSet, write_lang
from kaldiadapt.io.lexicons import RESERVED, VARIANT, Pronunciation, lexicon_lines
from kaldiadapt.io.spelling import BRACKETED, LAUGHTER, DictionarySpeller
from kaldiadapt.io.text import fields, read_symbols
from kaldiadapt.model.transitions import Topology

UNKNOWN = "<unk>"
_NUMBER = re.compile(r"\d+\.\d*(e-?\d+)?|\d+e-\d+|1")
_LEAST_PROBABILITY = 0.01  # as in MFA


def _phone_set(exp: Path, topology: Topology, meta: Mapping[str, Any]) -> tuple[PhoneSet, str]:
    """And the phone of unknown words. As in Kaldi's recipes, the first phone is the pause by default."""
    if not (exp / "phones.txt").exists():
        raise bad_input(exp, "has no phones.txt, which a dictionary needs", "Copy it from the model's lang dir")
    symbols = sorted(read_symbols(exp / "phones.txt").items(), key=lambda item: item[1])
    numbers = {phone: number for phone, number in symbols if number and not phone.startswith("#")}
    if set(numbers.values()) != set(topology.entry_of_phone):
        fault = f"lists {len(numbers)} phones, and its final.mdl has {len(topology.entry_of_phone)}"
        raise bad_input(meta.get("path", exp), fault, "Download or export the model again")
    pause = next(name for name in (meta.get("optional_silence_phone"), "sil", "SIL", *numbers) if name in numbers)
    noise = next(name for name in (meta.get("oov_phone"), "spn", "SPN", pause) if name in numbers)
    bare = {pause, noise, "sp", "SP", "nsn", "NSN"}
    return PhoneSet(numbers, [phone for phone in numbers if re.sub("_[BEIS]$", "", phone) in bare], pause), noise


def _positioned(phones: tuple[str, ...], numbers: Mapping[str, int]) -> tuple[str, ...]:
    endings = ["_S"] if len(phones) == 1 else ["_B", *["_I"] * (len(phones) - 2), "_E"]
    return tuple(phone + end if phone + end in numbers else phone for phone, end in zip(phones, endings, strict=True))


class Dictionary:
    """Lines of a word, up to four numbers as MFA writes them, and phones. Letter case does not tell words apart."""

    def __init__(self, path: Path, phones: PhoneSet) -> None:
        self._path, self._lines = path, dict[str, list[list[str]]]()
        self._strange: dict[str, str] = {}  # for each word that has a phone which the model lacks, the first such fault
        known, lines = {re.sub("_[BEIS]$", "", phone) for phone in phones.numbers}, lexicon_lines(path)
        for number, line in lines:
            word, *rest = fields(line)
            word, count = unicodedata.normalize("NFC", VARIANT.sub("", word) if word[-1] == ")" else word).lower(), 0
            while count < min(4, len(rest) - 1) and rest[count] not in known and _NUMBER.fullmatch(rest[count]):
                count += 1
            if not rest:
                raise bad_input(
                    f"{path}, line {number}", f"expected a word and its phones, found '{line}'", "Correct it"
                )
            if not known.issuperset(rest[count:]):
                rest[count:] = [_as_the_model_spells(phone, known) for phone in rest[count:]]
            if not known.issuperset(rest[count:]):
                phone = next(phone for phone in rest[count:] if phone not in known)
                self._strange.setdefault(word, f"line {number}: the model has no phone '{phone}', which '{word}' has")
            elif word[0] not in "<#" or not RESERVED.fullmatch(word):
                self._lines.setdefault(word, []).append([" ".join(rest[:count]), *rest[count:]])
        if len(self._strange) >= len(self._lines):
            fault = next(iter(self._strange.values()), "has no words")
            raise bad_input(
                path, f"{fault}; {len(self._strange)} words have such phones", "Use this model's dictionary"
            )

    def words_of(self, transcripts: Iterable[list[str]]) -> set[str]:
        """Those that the transcripts need."""
        names = ["", *self._lines, *(word for word in self._strange if word not in self._lines)]
        speller = DictionarySpeller({word: number for number, word in enumerate(names) if number})
        used = {names[number] for words in transcripts for number in speller.spelt(words).ids if number}
        if lost := sorted(used - set(self._lines)):
            raise bad_input(self._path, self._strange[lost[0]], "Write it with the model's phones, or remove the line")
        return used

    def entries(self, words: set[str] | None, pause_odds: float) -> list[Pronunciation]:
        if self._strange:
            message = "%s, %s; %d words have such a pronunciation, which is left out"
            log.warning(message, self._path, next(iter(self._strange.values())), len(self._strange))
        found: dict[tuple[str, tuple[str, ...]], Pronunciation] = {}
        for word in self._lines if words is None else words & set(self._lines):
            for text, *phones in self._lines[word]:
                given = [float(number) for number in text.split()]
                probability, odds, *factors = [*given, *(1.0, pause_odds, 1.0, 1.0)[len(given) :]]
                if max(probability, odds) > 1:
                    raise bad_input(self._path, f"'{word}' has a probability above 1", "Correct its line")
                pause = (odds or pause_odds, *(factor or 1.0 for factor in factors))
                entry = Pronunciation(word, tuple(phones), max(probability, _LEAST_PROBABILITY), pause)
                found.setdefault((word, entry.phones), entry)
        return list(found.values())


def _as_the_model_spells(phone: str, known: set[str]) -> str:
    forms = [unicodedata.normalize(form, phone) for form in ("NFC", "NFD", "NFKC")]
    return next(
        (form for form in [*forms, *[phone.swapcase()] * (phone.lower() in ("sil", "spn"))] if form in known), phone
    )


def write_lang_dir(
    folder: Path, path: Path, exp: Path, topology: Topology, meta: Mapping[str, Any], text: Iterable[list[str]] | None
) -> None:
    """With `text`, just its words are taken, since a dictionary may have 200,000. `meta` is that of an MFA model."""
    phones, noise = _phone_set(exp, topology, meta)
    dictionary, odds = Dictionary(path, phones), float(meta.get("silence_probability") or 0.5)
    special = {UNKNOWN, BRACKETED, LAUGHTER}
    entries = dictionary.entries(None if text is None else dictionary.words_of(text) | special, odds)
    entries += [
        Pronunciation(word, (noise,), 1.0, (odds, 1.0, 1.0)) for word in special - {one.word for one in entries}
    ]
    # MFA takes the two factors at the end only as costs, and only together.
    factors = [meta.get(f"final_{kind}_correction") for kind in ("silence", "non_silence")]
    at_end = [min(float(factor or 1), 1) if factors[0] else 1.0 for factor in factors]
    at_edges = (float(meta.get("initial_silence_probability") or 0.5), *at_end)
    placed = sorted(replace(entry, phones=_positioned(entry.phones, phones.numbers)) for entry in entries)
    write_lang(folder, placed, phones, UNKNOWN, at_edges)
