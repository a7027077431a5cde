"""Typed records as bundles, for what jobs are sent and send back. Only our own dataclasses are ever built."""

import dataclasses
import functools
import importlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array, with_zero_rows
from kaldiadapt.io.bundles import Bundle, damaged_if_odd, read_bundle, write_bundle

_KIND = "kaldiadapt-work"
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_LARGE_BYTES = 1 << 17
_SMALL = "small"  # the bytes of all lesser arrays, since each member of a bundle costs time


def qualified_name(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


@functools.cache
def named(name: str) -> Any:
    """The class or function of this package that `qualified_name` gave."""
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module("kaldiadapt." + module.removeprefix("kaldiadapt.")), attribute)


def _flattened(value: Any, arrays: dict[str, Array], small: bytearray) -> Any:
    """JSON data, in which anything but a scalar or a list is an object that names its type."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_flattened(item, arrays, small) for item in value]
    if isinstance(value, np.ndarray) and value.nbytes <= _LARGE_BYTES:
        small += value.tobytes()
        return {_SMALL: [value.dtype.str, value.shape, len(small) - value.nbytes]}
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        if value.ndim > 1:  # one speaker's statistics are mostly zero rows
            is_used = np.asarray(value.reshape(len(value), -1).any(axis=1))
            if not is_used.all():
                arrays[name], arrays[f"{name}.rows"] = value[is_used], is_used
        return {"array": name}
    if isinstance(value, Path):
        return {"path": str(value.absolute())}
    if isinstance(value, dict):
        return {
            "dict": [[_flattened(key, arrays, small), _flattened(item, arrays, small)] for key, item in value.items()]
        }
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {name: _flattened(getattr(value, name), arrays, small) for name in names}
        return {"record": [qualified_name(type(value)), fields]}
    return {type(value).__name__: [_flattened(item, arrays, small) for item in value]}


def _built(data: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(data, list):
        return [_built(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == _SMALL:
        dtype, shape, start = content
        return np.frombuffer(arrays[_SMALL], dtype, math.prod(shape), start).reshape(shape).copy()
    if kind == "array":
        rows, is_used = arrays[content], arrays.get(f"{content}.rows")
        return rows if is_used is None else with_zero_rows(rows, is_used)
    if kind == "path":
        return Path(content)
    if kind == "dict":
        return {_built(key, arrays): _built(item, arrays) for key, item in content}
    if kind == "record":
        record = named(content[0])
        if not (isinstance(record, type) and dataclasses.is_dataclass(record)):
            raise ValueError(f"{content[0]} is no record")
        return record(**{name: _built(item, arrays) for name, item in content[1].items()})
    return _COLLECTIONS[kind](_built(content, arrays))


def write_typed(path: Path, value: Any) -> None:
    arrays: dict[str, Array] = {}
    small = bytearray()
    meta = {"value": _flattened(value, arrays, small)}
    write_bundle(path, _KIND, Bundle(meta, arrays | {_SMALL: np.frombuffer(small, np.uint8)}), durable=False)


def read_typed(path: Path) -> Any:
    bundle = read_bundle(path, _KIND)
    with damaged_if_odd(path):
        return _built(bundle.meta["value"], bundle.arrays)
