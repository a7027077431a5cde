"""Text files as people save them. Every text input is decoded here."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from kaldiadapt.errors import bad_input

_Value = TypeVar("_Value")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"))
_MARKS_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
# As in Kaldi, only ASCII white space separates fields: a word may hold a no-break or ideographic space.
_BLANKS = " \t\v\f"
_SEPARATOR = re.compile(f"[{_BLANKS}]+")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if data.startswith(_MARKS_16):
        return "utf-16"
    even, odd = data[0:4000:2].count(0), data[1:4000:2].count(0)
    # In UTF-16 every space and newline has a zero beside it. A stray NUL in UTF-8 is far rarer.
    if max(even, odd) > max(4 * min(even, odd), (data.count(b" ", 0, 4000) + data.count(b"\n", 0, 4000)) / 2):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode_text(data: bytes, where: str | Path) -> str:
    """Unicode text with plain newlines and no byte-order marks."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise bad_input(
            f"{where}, line {line}",
            f"expected {encoding.upper()} text, found byte 0x{data[error.start]:02x}; "
            "the encoding may be a legacy code page such as Windows-1252",
            "Convert the file, for example with iconv -f WINDOWS-1252 -t UTF-8",
        ) from None
    if "\0" in text:
        raise bad_input(where, "expected text, found binary data", "Check that this is the right file")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes(), path)
    except OSError as error:
        raise bad_input(path, f"cannot be read ({error.strerror})", "Check the path") from None


def fields(text: str, limit: int = 0) -> list[str]:
    if text.isascii() and text.isprintable():  # the usual case, and the quick one
        return text.rstrip().split(None, limit or -1)
    text = text.strip(_BLANKS)
    return _SEPARATOR.split(text, maxsplit=limit) if text else []


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip():
            yield number, line.strip(_BLANKS)


def read_table(path: Path, columns: int | None = None) -> dict[str, str]:
    """Lines of `key rest`, sorted by key. `columns`, if given, is how many fields must follow the key."""
    table: dict[str, str] = {}
    for number, line in numbered_lines(path):
        key, rest = [*fields(line, 1), ""][:2]
        if key in table:
            raise bad_input(f"{path}, line {number}", f"the key '{key}' appears twice", "Remove or rename one")
        if columns is not None and len(fields(rest)) != columns:
            fault = f"expected {columns + 1} fields for '{key}', found {len(fields(line))}"
            raise bad_input(f"{path}, line {number}", fault, "Correct the line; ids cannot hold spaces")
        table[key] = rest
    return dict(sorted(table.items()))


def read_transcripts(path: Path) -> dict[str, list[str]]:
    return {key: fields(rest) for key, rest in read_table(path).items()}


def keyed_like(table: dict[str, _Value], keys: Collection[str]) -> dict[str, _Value]:
    """With each key that is not among `keys` in the Unicode form that it has there, if it has one."""
    forms = {unicodedata.normalize("NFC", key): key for key in keys if key not in table}
    return {
        key if key in keys else forms.get(unicodedata.normalize("NFC", key), key): row for key, row in table.items()
    }


def read_symbols(path: Path) -> dict[str, int]:
    symbols = {}
    for symbol, number in read_table(path, columns=1).items():
        if not (number.isascii() and number.isdigit() and int(number) < 2**31):
            raise bad_input(path, f"expected a number after '{symbol}', found '{number}'", "Correct the symbol table")
        symbols[symbol] = int(number)
    if len(set(symbols.values())) != len(symbols):
        raise bad_input(path, "two symbols have the same number", "Rebuild the lang dir")
    return symbols


def write_text(path: Path, text: str, *, append: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a" if append else "w", encoding="utf-8", newline="\n") as file:
        file.write(text)


def write_rows(path: Path, rows: Iterable[Iterable[object]], separator: str = " ") -> None:
    """With tabs, a field is quoted where a reader of such tables needs that."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="\n") as file:
        if separator == "\t":
            csv.writer(file, delimiter="\t", lineterminator="\n").writerows(map(str, row) for row in rows)
            return
        file.writelines(separator.join(map(str, row)) + "\n" for row in rows)
