"""Typed records in files, for what jobs are sent and send back. Only our own dataclasses are ever built.

A file has a checksum, the length of a JSON text, that text, and the bytes of the arrays. It lasts for one run.
"""

import dataclasses
import functools
import importlib
import json
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array, with_zero_rows
from kaldiadapt.io.bundles import atomic_file, damaged_if_odd

_HEAD = struct.Struct("<QQ")
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_LARGE_BYTES, _ALIGNMENT = 1 << 17, 16


def qualified_name(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


@functools.cache
def named(name: str) -> Any:
    """The class or function of this package that `qualified_name` gave."""
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module("kaldiadapt." + module.removeprefix("kaldiadapt.")), attribute)


@functools.cache
def _field_names(record: type) -> list[str]:
    return [field.name for field in dataclasses.fields(record) if field.init]


class _Flattener:
    """Makes JSON data, in which anything but a scalar or a list is an object that names its type."""

    def __init__(self) -> None:
        self.chunks: list[bytes | memoryview] = []
        self._size = 0

    def _array(self, array: Array) -> dict[str, Any]:
        start, padding = self._size, bytes(-array.nbytes % _ALIGNMENT)
        self.chunks += [np.ascontiguousarray(array).data, padding]
        self._size += array.nbytes + len(padding)
        return {"array": [array.shape, array.dtype.str, start]}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            if value.nbytes > _LARGE_BYTES and value.ndim > 1:  # one speaker's statistics are mostly zero rows
                is_used = np.asarray(value.reshape(len(value), -1).any(axis=1))
                if not is_used.all():
                    return {"rows": [self._array(value[is_used]), self._array(is_used)]}
            return self._array(value)
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, (str, int, float)):
            return value
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, dict):
            return {"dict": [list(map(self, value)), list(map(self, value.values()))]}
        if dataclasses.is_dataclass(value):
            record: type = type(value)
            return {"record": [qualified_name(record), [self(getattr(value, name)) for name in _field_names(record)]]}
        if isinstance(value, Path):
            return {"path": str(value.absolute())}
        return {type(value).__name__: list(map(self, value))}


def _built(arrays: Array, data: dict[str, Any]) -> Any:
    """One JSON object, whose content is built already."""
    kind, content = data.popitem()
    if kind == "array":
        shape, dtype, start = content
        if dtype[1] not in "biuf":
            raise ValueError("an array holds no numbers")
        array: Array = np.ndarray(shape, dtype, arrays, start)
        return array if array.nbytes > _LARGE_BYTES else array.copy()  # a view would keep the whole file in memory
    if kind == "record":
        record = named(content[0])
        return record(**dict(zip(_field_names(record), content[1], strict=True)))
    if kind == "dict":
        return dict(zip(*content, strict=True))
    if kind == "rows":
        return with_zero_rows(*content)
    return Path(content) if kind == "path" else _COLLECTIONS[kind](content)


def write_typed(path: Path, value: Any) -> None:
    flattener = _Flattener()
    text = json.dumps(flattener(value), check_circular=False).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    checksum = functools.reduce(lambda so_far, chunk: zlib.crc32(chunk, so_far), flattener.chunks, zlib.crc32(text))
    with atomic_file(path, durable=False) as file:
        file.writelines([_HEAD.pack(checksum, len(text)), text, *flattener.chunks])


def is_whole(path: Path) -> bool:
    data = memoryview(path.read_bytes())
    return len(data) > _HEAD.size and _HEAD.unpack_from(data)[0] == zlib.crc32(data[_HEAD.size :])


def read_typed(path: Path) -> Any:
    with damaged_if_odd(path):
        data = np.fromfile(path, np.uint8)
        end = _HEAD.size + _HEAD.unpack_from(data.data)[1]
        return json.loads(data[_HEAD.size : end].tobytes(), object_hook=functools.partial(_built, data[end:]))
