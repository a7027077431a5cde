"""Our own binary files: a zip of one JSON header and plain `.npy` arrays. No pickle; docs/files.md has the rest."""

import io
import json
import math
import os
import struct
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError, bad_input

_VERSIONS = {"kaldiadapt-adaptation": 5, "kaldiadapt-online": 2, "kaldiadapt-words": 2}  # the others are at 1
_HEADER = "header.json"


@dataclass
class Bundle:
    meta: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)


@contextmanager
def atomic_file(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """The file takes its name only once it is whole. `durable` also guards against a power cut."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def format_header(kind: str) -> dict[str, Any]:
    return {"format": kind, "format_version": _VERSIONS.get(kind, 1)}


def check_format(header: Any, kind: str, where: Path) -> None:
    found = header.get("format") if isinstance(header, dict) else None
    if found != kind:
        raise bad_input(where, f"expected a file of format '{kind}', found {found!r}", "Check the path")
    latest = _VERSIONS.get(kind, 1)
    if header.get("format_version") not in range(1, latest + 1):
        fault = f"expected a format version up to {latest}, found {header.get('format_version')!r}"
        raise bad_input(where, fault, "Upgrade kaldiadapt")


def write_bundle(path: Path, kind: str, bundle: Bundle, durable: bool = True) -> None:
    header = format_header(kind) | {"meta": bundle.meta}
    # A bare ZipInfo has a fixed date, so equal content gives equal bytes.
    with atomic_file(path, durable) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, sort_keys=True))
        for name, array in sorted(bundle.arrays.items()):
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=array.nbytes > 1 << 30) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


def _parse_array(data: bytes) -> Array:
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if is_fortran or dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array's header does not match its bytes")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).copy()


@contextmanager
def damaged_if_odd(where: Path) -> Iterator[None]:
    """Turn whatever goes wrong while taking a stored file of ours apart into one clear error."""
    try:
        yield
    except (KaldiAdaptError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise bad_input(where, f"cannot be read ({error.strerror})", "Check the path") from None
    except (
        *(zipfile.BadZipFile, struct.error, EOFError, OSError, RuntimeError, SyntaxError, OverflowError),
        *(ValueError, LookupError, TypeError, AttributeError, tokenize.TokenError),
    ) as error:
        fault = f"is truncated or corrupt ({type(error).__name__}: {error})"
        raise bad_input(where, fault, "Restore it from a copy, or make it again") from None


def read_bundle(path: Path, kind: str) -> Bundle:
    with damaged_if_odd(path), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        claimed = sum(max(member.file_size, member.compress_size) for member in members)
        if claimed > path.stat().st_size or any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("its members claim more bytes than it has")
        header = json.loads(archive.read(_HEADER))
        check_format(header, kind, path)
        names = [member.filename for member in members if member.filename != _HEADER]
        return Bundle(dict(header["meta"]), {name[:-4]: _parse_array(archive.read(name)) for name in names})
