"""Feature matrices in any of Kaldi's encodings, by way of `.scp` tables."""

import math
import tempfile
from collections import OrderedDict
from pathlib import Path

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, UnusableUtteranceError, bad_item
from kaldiadapt.io.sources import Location, Resolver, Source
from kaldiadapt.io.text import read_table
from kaldiadapt.io.tokens import BINARY_MARK, Reader, Writer

_OPEN_SOURCES = 8
_ROW_SLACK = 3  # Kaldi lets a range run this far past the end, since times in `segments` are rounded


def _skip_compressed(reader: Reader) -> int:
    """Check a compressed matrix against the file, which the native reader does not. Returns its rows."""
    kind = reader.expect("CM", "CM2", "CM3")
    low, span, rows, columns = reader.unpack("<ffii")
    reader.require(min(rows, columns) >= 0 and math.isfinite(low + span), "a matrix header", f"{rows} x {columns}")
    if rows and columns:
        reader.skip({"CM": columns * (8 + rows), "CM2": 2 * rows * columns, "CM3": rows * columns}[kind])
    return rows if columns else 0


def parse_matrix(reader: Reader, plain_file: str | None = None) -> Array:
    """`plain_file`, if given, holds the reader's bytes and saves copying a compressed matrix out to one."""
    start = reader.position
    if not reader.binary or reader.data[start : start + 2] != b"CM":
        return reader.matrix()
    if not _skip_compressed(reader):
        return np.zeros((0, 0), np.float32)
    import kaldi_native_io

    if plain_file is not None:
        return np.array(kaldi_native_io.FloatMatrix.read(f"{plain_file}:{start - 2}").numpy())
    with tempfile.NamedTemporaryFile(prefix="kaldiadapt-") as copy:
        copy.write(BINARY_MARK + reader.data[start : reader.position])
        copy.flush()
        return np.array(kaldi_native_io.FloatMatrix.read(copy.name).numpy())


def encode_matrix(matrix: Array, binary: bool = True, double: bool = False) -> bytes:
    writer = Writer(binary)
    writer.floats(matrix, double)
    return writer.getvalue()


def _cut(matrix: Array, ranges: str, where: str) -> Array:
    spans = []
    for axis, text in enumerate(ranges.split(",")):
        first, _, last = text.partition(":")
        if axis < 2 and text == ":":
            spans.append(slice(None))
        elif (
            axis < 2
            and first.isdigit()
            and last.isdigit()
            and int(first) <= int(last) < matrix.shape[axis] + (_ROW_SLACK if axis == 0 else 0)
        ):
            spans.append(slice(int(first), int(last) + 1))
        else:
            fault = f"the range [{ranges}] does not fit a matrix of {matrix.shape[0]} x {matrix.shape[1]}"
            raise bad_item(where, fault, "Write [first:last] or [first:last,first:last], counted from 0")
    return matrix[tuple(spans)]


class MatrixTable:
    """The matrices that an `.scp` file points to, read on demand."""

    def __init__(self, scp: Path, allow_pipes: bool = True) -> None:
        self.scp = scp
        resolve = Resolver(scp, allow_pipes)
        self.locations = {key: resolve(key, value) for key, value in read_table(scp).items()}
        self._sources: OrderedDict[str, Source] = OrderedDict()

    def _source(self, location: Location) -> Source:
        if location.target not in self._sources:
            self._sources[location.target] = location.opened()
            if len(self._sources) > _OPEN_SOURCES:
                self._sources.popitem(last=False)
        return self._sources[location.target]

    def __contains__(self, key: str) -> bool:
        return key in self.locations

    def __getitem__(self, key: str) -> Array:
        location, where = self.locations[key], f"{self.scp}, key '{key}'"
        try:
            source = self._source(location)
            matrix = parse_matrix(Reader(source.data, source.name, location.offset).begin(), source.path)
        except KaldiAdaptError as error:
            is_archive = sum(other.target == location.target for other in self.locations.values()) > 1
            raise (KaldiAdaptError if is_archive else UnusableUtteranceError)(f"{where}: {error}") from None
        source.release_pages(matrix.nbytes)
        if location.ranges:
            matrix = _cut(matrix, location.ranges, where)
        if not (np.abs(matrix) < 1e18).all():
            fault = "expected finite numbers, found NaN, infinity or an absurd value"
            raise bad_item(where, fault, "Compute these features again, or remove the entry")
        return matrix
