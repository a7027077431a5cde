"""Matching a transcript's words to a lexicon's, where they differ only in letter case, punctuation or Unicode form."""

import functools
import itertools
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

_APOSTROPHES = str.maketrans(dict.fromkeys("\u2018\u2019\u02bc`\u00b4", "'") | dict.fromkeys("\u2010\u2011", "-"))
BRACKETED, LAUGHTER = "[bracketed]", "[laughter]"  # MFA's words for what stands in brackets
_IN_BRACKETS = re.compile(r"(<[^<>]*>|\[[^][]*]|{[^{}]*}|\([^()]*\)|\uff1c[^\uff1e]*\uff1e)")
_MFA_BREAKS = re.compile(r"[~%#&|$+=*@<>\u266a\u2192\uff5e]")  # punctuation to MFA, though not all of it to Unicode
_BLANK_LETTERS = "\u034f\u115f\u1160\u2800\u3164\uffa0"
_SPOKEN_MARKS = "%&#@[]{}"  # said aloud, or around the name of a noise


def _is_invisible(character: str) -> bool:
    """Joiners, direction marks, soft hyphens, control characters and variation selectors."""
    is_selector = "\ufe00" <= character <= "\ufe0f"
    return unicodedata.category(character) in ("Cf", "Cc") or is_selector or character in _BLANK_LETTERS


def shown(word: str) -> str:
    """For a message: with the characters that cannot be seen spelt out."""
    return "".join(f"<U+{ord(one):04X}>" if _is_invisible(one) or one.isspace() else one for one in word)


def _folded(word: str) -> str:
    if word.isascii() and word.isprintable() and "`" not in word:
        return word.lower()
    visible = "".join(one for one in word if not _is_invisible(one))
    return unicodedata.normalize("NFKC", visible.translate(_APOSTROPHES)).casefold()


def _is_mark(character: str) -> bool:
    return _is_invisible(character) or (unicodedata.category(character)[0] in "PZ" and character not in _SPOKEN_MARKS)


def _trimmings(word: str) -> list[str]:
    """With ever more of the punctuation at its ends taken off, since some may belong to it, as in "Mr." or "'em"."""
    lead = sum(1 for _ in itertools.takewhile(_is_mark, word))
    trail = sum(1 for _ in itertools.takewhile(_is_mark, reversed(word[lead:])))
    cuts = sorted(
        itertools.product({max(lead - 1, 0), lead, 0}, {max(trail - 1, 0), trail, 0}), key=lambda cut: (sum(cut), cut)
    )
    return [word[start : len(word) - end] for start, end in cuts]


def bare(word: str) -> str:
    """Without case, and without the punctuation at its ends."""
    return _folded(_trimmings(word)[-1])


@dataclass(frozen=True)
class Spelt:
    words: list[str]  # as written, less any punctuation that was taken off
    ids: list[int]  # 0 where the lexicon has no match
    is_respelt: bool
    ambiguous: list[str]  # unmatched, since they differ only in case from several words
    clitics: frozenset[int] = frozenset()  # the places of words that were written in one with the word before

    def in_words_of(self, symbols: dict[int, str]) -> list[str]:
        return [symbols[number] if number else word for word, number in zip(self.words, self.ids, strict=True)]


class Speller:
    def __init__(self, word_ids: dict[str, int], *, is_lenient: bool = True) -> None:
        self._exact = {unicodedata.normalize("NFC", word): number for word, number in word_ids.items()} | word_ids
        self._is_lenient, self._matches = is_lenient, functools.cache(self._match)

    @cached_property
    def _by_folding(self) -> dict[str, set[int]]:
        table: dict[str, set[int]] = {}
        for word, number in self._exact.items():
            table.setdefault(_folded(word), set()).add(number)
        return table

    def _as_written(self, word: str) -> int:
        return self._exact.get(word) or self._exact.get(unicodedata.normalize("NFC", word), 0)

    def _whole(self, word: str) -> tuple[str, int]:
        trimmings = _trimmings(word)
        for form in trimmings:
            numbers = self._by_folding.get(_folded(form), set())
            if number := self._as_written(form) or (min(numbers) if len(numbers) == 1 else 0):
                return form, number
        return trimmings[-1], 0

    def _match(self, word: str) -> list[tuple[str, int]]:
        """None for bare punctuation, and several for words that a dash or the like joins."""
        if (number := self._as_written(word)) or not self._is_lenient:
            return [(word, number)]
        form, number = self._whole(word)
        if number:
            return [(form, number)]
        spaced = "".join(" " if _is_mark(one) and _folded(one) != "'" else one for one in form)
        parts = [self._whole(part) for part in spaced.split()]
        is_number = any(map(str.isdigit, form))  # 3.5 is not "3 5"
        # A known word is not lost with the unknown one that it is joined to.
        return parts if not parts or (any(number for _, number in parts) and not is_number) else [(form, 0)]

    def spelt(self, words: list[str]) -> Spelt:
        pairs = [pair for word in words for pair in self._matches(word)]
        forms, ids = [form for form, _ in pairs], [number for _, number in pairs]
        is_respelt = forms != words or any(number and not self._as_written(form) for form, number in pairs)
        return Spelt(forms, ids, is_respelt, [form for form, number in pairs if not number and self.has_likeness(form)])

    def has_likeness(self, word: str) -> bool:
        return bare(word) in self._by_folding


class DictionarySpeller(Speller):
    """As MFA reads a transcript: in lower case, with brackets for noises, and with known clitics split off."""

    def _with_clitics(self, word: str) -> list[tuple[str, int]]:
        """Such as l'homme and cat's, where the dictionary has l' and 's."""
        if number := self._whole(word)[1]:
            return [(word, number)]
        if (first := word.find("'") + 1) in range(2, len(word)) and (number := self._as_written(word[:first])):
            return [(word[:first], number), *self._with_clitics(word[first:])]
        if (last := word.rfind("'")) in range(1, len(word) - 1) and (number := self._as_written(word[last:])):
            return [*self._with_clitics(word[:last]), (word[last:], number)]
        return [(word, 0)]

    def _words(self, token: str) -> list[list[tuple[str, int]]]:
        """Each in the parts that its clitics make."""
        if number := self._as_written(token):
            return [[(token, number)]]
        if _IN_BRACKETS.fullmatch(token):
            return [[(token, self._as_written(LAUGHTER if token[1:].startswith("laugh") else BRACKETED))]]
        words = []
        for form, number in (pair for piece in _MFA_BREAKS.split(token) if piece for pair in self._matches(piece)):
            parts = (
                [self._with_clitics(piece) for piece in form.split("-") if piece] if "'" in form and not number else []
            )
            words += parts if any(known for part in parts for _, known in part) else [[(form, number)]]
        return words

    def spelt(self, words: list[str]) -> Spelt:
        text = unicodedata.normalize("NFC", " ".join(words)).lower().translate(_APOSTROPHES)
        tokens: list[str] = []
        for place, part in enumerate(_IN_BRACKETS.split(text)):
            tokens += ["_".join(part.split())] if place % 2 else part.split()
        found = [word for token in tokens for word in self._words(token)]
        pairs = [pair for word in found for pair in word]
        follows = [place > 0 for word in found for place in range(len(word))]
        clitics = frozenset(place for place, is_part in enumerate(follows) if is_part)
        return Spelt([form for form, _ in pairs], [number for _, number in pairs], False, [], clitics)
