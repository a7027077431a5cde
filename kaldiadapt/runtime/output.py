"""Output folders: one writer at a time, work that survives a crash, and results that appear whole."""

import copy
import fcntl
import hashlib
import json
import os
import re
import shutil
import signal
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from kaldiadapt import __version__
from kaldiadapt.errors import bad_input
from kaldiadapt.io.records import read_record, write_record

RECORD, RECORD_KIND = "kaldiadapt.json", "kaldiadapt-record"
_MANY_FILES = 200  # beyond which one flush of everything is quicker
_WORK, _READY, _LOCK, _DISPLACED = ".work", ".ready", ".lock", ".displaced"


def require_whole(folder: Path) -> None:
    if (folder / _READY).exists():
        raise bad_input(folder, "was interrupted while its results were moved into place", "Run its command again")


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        if path.is_file():
            with path.open("rb") as file:
                digest.update(path.name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush(paths: list[Path]) -> None:
    if len(paths) > _MANY_FILES:
        os.sync()
        return
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class OutputDir:
    """Commands write into `staging`, keep job results in `work`, and call `publish` last.

    The folder may lie inside `exp`, as Kaldi's decode dirs do, but inside no other input. With `stock_files`, a
    pattern of the names that a stock script writes, it may be a folder of that script's, whose files are replaced.
    """

    def __init__(
        self, path: Path, inputs: Iterable[Path | None], exp: Path | None = None, stock_files: str = ""
    ) -> None:
        self._stock_files = stock_files
        self.path, real = path.absolute(), path.resolve()
        for source in filter(None, [*inputs, exp]):
            is_model = exp is not None and source.resolve() == exp.resolve()
            if source.resolve().is_relative_to(real) or (real.is_relative_to(source.resolve()) and not is_model):
                raise bad_input(path, f"the output folder overlaps the input {source}", "Name a new folder")
        if path.exists() and not path.is_dir():
            raise bad_input(path, "expected a folder for the output, found a file", "Name a new folder")
        if path.exists() and not stock_files and not any((path / name).exists() for name in (RECORD, _LOCK)):
            stranger = next((item for item in sorted(path.iterdir()) if not item.name.startswith(".")), None)
            if stranger is not None:
                fault = f"expected an empty folder or an earlier result of kaldiadapt, found '{stranger.name}'"
                raise bad_input(path, fault, "Name a new folder, or remove this one")
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as exits:
            lock = exits.enter_context((self.path / _LOCK).open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise bad_input(self.path, "another run is writing here", "Wait for it, or name a new folder") from None
            # Threads would fight the jobs, and would make sums depend on the machine.
            exits.enter_context(threadpool_limits(1))
            self._move_into_place()
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def begin(self, command: str, options: dict[str, Any], files: Iterable[Path], has_pipes: bool = False) -> None:
        """Earlier work is reused only if the version, the options and the bytes of `files` are all the same."""
        self._record = {"command": command, "version": __version__, **options, "input_fingerprint": _digest(files)}
        name = hashlib.sha256(json.dumps(self._record, default=str).encode()).hexdigest()[:16]
        # What a command prints may change without a sign.
        self.work = self.path / _WORK / (uuid.uuid4().hex if has_pipes else name)
        self.staging = self.work / "staging"
        for stale in {*self.work.parent.glob("*"), self.staging} - {self.work}:
            _remove(stale)
        self.staging.mkdir(parents=True)

    def part(self, name: str) -> Self:
        """For a result that only later steps of this run read. It is never published."""
        part = copy.copy(self)
        part.work = self.work / name
        part.staging = part.work / "staging"
        _remove(part.staging)
        part.staging.mkdir(parents=True)
        return part

    def publish(self) -> None:
        """One rename commits the new results. If the moves after it are cut short, the next run finishes them."""
        names = sorted(item.name for item in self.staging.iterdir())
        stock = {item.name for item in self.path.iterdir() if re.fullmatch(self._stock_files, item.name)}
        replaceable = self._owned() | stock
        clash = next((name for name in names if (self.path / name).exists() and name not in replaceable), None)
        if clash is not None:
            raise bad_input(self.path / clash, "is in the way, and was not written by kaldiadapt", "Move it away")
        write_record(self.staging / RECORD, RECORD_KIND, self._record | {"files": names})
        write_record(self.staging / _DISPLACED, RECORD_KIND, {"files": sorted(stock)})
        _flush([*self.staging.rglob("*"), self.staging])
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            self.staging.rename(self.path / _READY)
            self._move_into_place()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        _remove(self.path / _WORK)

    def _owned(self, path: Path | None = None) -> set[str]:
        path = path or self.path / RECORD
        names = read_record(path, RECORD_KIND).get("files", []) if path.exists() else []
        return {name for name in map(str, names) if name == Path(name).name and name.strip(".")}

    def _move_into_place(self) -> None:
        ready, replaced = self.path / _READY, self.path / _READY / ".replaced"
        if (ready / RECORD).exists():
            replaced.mkdir(exist_ok=True)
            new = self._owned(ready / RECORD)
            for name in sorted(self._owned() | self._owned(ready / _DISPLACED) | new):
                is_old = name not in new or (ready / name).exists()
                if is_old and os.path.lexists(self.path / name):
                    (self.path / name).rename(replaced / name)
                if (ready / name).exists():
                    (ready / name).rename(self.path / name)
            (ready / RECORD).replace(self.path / RECORD)
            _flush([self.path])
        _remove(ready)
