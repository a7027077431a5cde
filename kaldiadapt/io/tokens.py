"""Kaldi's stream format, binary and text: tokens, numbers, vectors and plain matrices."""

import re
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, bad_input
from kaldiadapt.io.sources import Buffer, Source
from kaldiadapt.io.text import decode_text

T = TypeVar("T")
BINARY_MARK = b"\0B"
SIZED_INTEGER = np.dtype([("size", "i1"), ("value", "<i4")])
_TOKEN = re.compile(rb"\s*(\S{1,4096})")
_FLOAT_TYPES: dict[str, np.dtype] = {"F": np.dtype("<f4"), "D": np.dtype("<f8")}
_CORRUPT = "The file is truncated, corrupt or of another kind; copy or write it again"


class Reader:
    """Every size is checked against the bytes that are left before anything is allocated."""

    def __init__(self, data: Buffer, where: str, position: int = 0) -> None:
        self.data, self.where, self.position, self.binary = data, where, position, False

    def begin(self) -> "Reader":
        """Start an object: take the binary mark if it is there."""
        self.binary = self.data[self.position : self.position + 2] == BINARY_MARK
        self.position += 2 * self.binary
        return self

    @property
    def remaining(self) -> int:
        return len(self.data) - self.position

    def error(self, expected: str, found: object, cure: str = _CORRUPT) -> KaldiAdaptError:
        return bad_input(f"{self.where}, byte {self.position}", f"expected {expected}, found {str(found)[:80]}", cure)

    def require(self, condition: object, expected: str, found: object = "something else") -> None:
        if not condition:
            raise self.error(expected, found)

    def skip(self, size: int) -> None:
        if not 0 <= size <= self.remaining:
            raise self.error(f"{size} more bytes", max(self.remaining, 0))
        self.position += size

    def take(self, size: int) -> bytes:
        self.skip(size)
        return self.data[self.position - size : self.position]

    def unpack(self, layout: str) -> tuple:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def array(self, dtype: np.dtype | str, count: int) -> Array:
        return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype)

    def line(self) -> bytes:
        end = self.data.find(b"\n", self.position)
        return self.take(self.remaining if end < 0 else end + 1 - self.position)

    def peek(self) -> str:
        """The next token, or nothing at the end."""
        match = _TOKEN.match(self.data, self.position)
        return match[1].decode(errors="replace") if match else ""

    def token(self) -> str:
        match = _TOKEN.match(self.data, self.position)
        if not match:
            raise self.error("more data", "the end of the file")
        self.position = match.end() + (self.data[match.end() : match.end() + 1] in (b" ", b"\t"))
        return match[1].decode(errors="replace")

    def expect(self, *allowed: str) -> str:
        token = self.token()
        if token not in allowed:
            raise self.error(" or ".join(allowed), ascii(token))
        return token

    def numbers(self, words: Iterable[bytes | str], dtype: type) -> Array:
        try:
            with np.errstate(over="ignore"):
                return np.array(list(words), dtype=dtype)
        except (ValueError, OverflowError) as error:
            raise self.error("numbers", error) from None

    def integer(self) -> int:
        if not self.binary:
            return int(self.numbers([self.token()], np.int32)[0])
        size, value = self.unpack("<bi")
        self.require(abs(size) == 4, "a 4-byte integer", f"size {size}")
        return value

    def count(self, bytes_each: int = 1) -> int:
        """The number of items to come."""
        count = self.integer()
        self.require(0 <= count * bytes_each <= self.remaining, "a count that fits in the file", count)
        return count

    def real(self) -> float:
        if not self.binary:
            return float(self.numbers([self.token()], np.float32)[0])
        (size,) = self.unpack("<b")
        self.require(size in (4, 8), "a floating-point number", f"size {size}")
        return self.unpack("<f" if size == 4 else "<d")[0]

    def integers(self, count: int) -> Array:
        """`count` integers that were written one at a time."""
        if not self.binary:
            return self.numbers([self.token() for _ in range(count)], np.int32)
        items = self.array(SIZED_INTEGER, count)
        self.require((items["size"] == 4).all(), "4-byte integers")
        return items["value"].copy()

    def _bracketed(self) -> bytes:
        start, end = self.data.find(b"[", self.position), self.data.find(b"]", self.position)
        self.require(0 <= start < end and self.peek().startswith("["), "numbers between [ and ]", ascii(self.peek()))
        self.position = end + 1
        return self.data[start + 1 : end]

    def integer_vector(self) -> Array:
        if not self.binary:
            return self.numbers(self._bracketed().split(), np.int32)
        return self.array("<i4", self.count(4))

    def vector(self) -> Array:
        if not self.binary:
            return self.numbers(self._bracketed().split(), np.float64)
        return self.array(_FLOAT_TYPES[self.expect("FV", "DV")[0]], self.count(4))

    def matrix(self) -> Array:
        if not self.binary:
            lines = [line.split() for line in self._bracketed().splitlines() if line.strip()]
            self.require(len({len(line) for line in lines}) <= 1, "rows of one length")
            values = self.numbers([word for line in lines for word in line], np.float64)
            return values.reshape(len(lines), len(lines[0]) if lines else 0)
        dtype = _FLOAT_TYPES[self.expect("FM", "DM")[0]]
        rows, columns = self.integer(), self.integer()
        self.require(min(rows, columns) >= 0 and (columns or not rows), "a matrix size", f"{rows} x {columns}")
        return self.array(dtype, rows * columns).reshape(rows, columns)


class Writer:
    def __init__(self, binary: bool = True) -> None:
        self.binary = binary
        self.parts = [BINARY_MARK] if binary else []

    def token(self, *tokens: str) -> None:
        self.parts.extend(token.encode() + b" " for token in tokens)

    def newline(self) -> None:
        if not self.binary:
            self.parts.append(b"\n")

    def integer(self, *values: int, unsigned: bool = False) -> None:
        size = -4 if unsigned else 4
        self.parts.extend(struct.pack("<bi", size, value) if self.binary else b"%d " % value for value in values)

    def real(self, value: float) -> None:
        self.parts.append(struct.pack("<bf", 4, value) if self.binary else b"%.9g " % value)

    def integer_vector(self, values: Iterable[int]) -> None:
        array = np.array(list(values), "<i4")
        if self.binary:
            self.integer(len(array))
            self.parts.append(array.tobytes())
        else:
            self.token("[", *map(str, array), "]\n")

    def floats(self, array: Array, double: bool = False) -> None:
        """A vector or a matrix."""
        precision = "D" if double else "F"
        array = array.astype(_FLOAT_TYPES[precision], copy=False)
        if self.binary:
            self.token(precision + ("V" if array.ndim == 1 else "M"))
            self.integer(*array.shape)
            self.parts.append(array.tobytes())
        else:
            digits = 17 if double else 9
            rows = [" ".join(f"{value:.{digits}g}" for value in row) for row in np.atleast_2d(array).tolist()]
            start = " [ " if array.ndim == 1 else " [\n  "
            self.parts.append((start + "\n  ".join(rows) + " ]\n").encode())

    def getvalue(self) -> bytes:
        return b"".join(self.parts)


def read_object(path: Path, parse: Callable[[Reader], T]) -> T:
    """The one object in a file."""
    data = Source(path).data
    if data[:2] != BINARY_MARK:
        try:
            data = decode_text(data[:], path).encode()
        except KaldiAdaptError:
            raise bad_input(path, "expected a Kaldi object in binary or text, found neither", _CORRUPT) from None
    return parse(Reader(data, str(path)).begin())


def encode(value: T, emit: Callable[[Writer, T], None], binary: bool = True) -> bytes:
    writer = Writer(binary)
    emit(writer, value)
    return writer.getvalue()
