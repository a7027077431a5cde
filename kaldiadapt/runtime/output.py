"""Output folders: one writer at a time, work that survives a crash, and results that appear whole."""

import copy
import fcntl
import functools
import hashlib
import itertools
import json
import os
import re
import shutil
import signal
import uuid
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from kaldiadapt import __version__
from kaldiadapt.errors import bad_input, log
from kaldiadapt.io.records import read_record, write_record

RECORD, RECORD_KIND = "kaldiadapt.json", "kaldiadapt-record"
_SMALL_BYTES, _READ_BYTES = 1 << 16, 1 << 18
_THREADS = 16
_Result = TypeVar("_Result")
CONVERTED = ".inputs"  # holds what was made from inputs in other forms, until the run ends
EDITED = "edited"  # where a result that someone has changed goes, before a new one takes its place
_WORK, _READY, _LOCK, _DISPLACED = ".work", ".ready", ".lock", ".displaced"


def require_whole(folder: Path) -> None:
    if (folder / _READY).exists():
        raise bad_input(folder, "was interrupted while its results were moved into place", "Run its command again")


def _digest(files: Iterable[Path]) -> str:
    """Larger files count by size and time, so that a subset of a corpus does not pay for all of its archives."""
    digest = hashlib.sha256()
    for path in files:
        if path.is_file():
            facts = path.stat()
            stamp = f"{facts.st_size} {facts.st_mtime_ns} {facts.st_ctime_ns}".encode()
            digest.update(os.fsencode(path.name) + (path.read_bytes() if facts.st_size <= _SMALL_BYTES else stamp))
    return digest.hexdigest()


def _checksum(path: Path, *, flush: bool = False) -> int:
    checksum = 0
    with open(path, "rb", buffering=0) as file:
        while block := file.read(_READ_BYTES):
            checksum = zlib.crc32(block, checksum)
        if flush:
            os.fsync(file.fileno())
    return checksum


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files and links below it, and the folders with itself. Both are sorted, and no link is followed."""
    files, folders = [], [folder]
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.is_dir(follow_symlinks=False):
            own_files, own_folders = _contents(folder / entry.name)
            files += own_files
            folders += own_folders
        elif entry.is_symlink() or entry.is_file():
            files.append(folder / entry.name)
    return files, folders


def _files_in(path: Path) -> list[Path]:
    """The path itself, if it is no folder."""
    if path.is_dir() and not path.is_symlink():
        return _contents(path)[0]
    return [path] if path.is_symlink() or path.is_file() else []


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy2(source, target, follow_symlinks=False)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush_one(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _in_threads(work: Callable[[Path], _Result], paths: list[Path]) -> dict[Path, _Result]:
    """Flushes that wait together share one write of the journal."""
    with ThreadPoolExecutor(_THREADS) as pool:
        shares = pool.map(lambda first: [(path, work(path)) for path in paths[first::_THREADS]], range(_THREADS))
        return dict(itertools.chain.from_iterable(shares))


def _flush(paths: list[Path]) -> None:
    _in_threads(_flush_one, paths)


class OutputDir:
    """Commands write into `staging`, keep job results in `work`, and call `publish` last.

    The folder may lie inside `exp`, as Kaldi's decode dirs do, but inside no other input. With `stock_files`, a
    pattern of the names that a stock script writes, it may be a folder of that script's, whose files are replaced.
    """

    def __init__(
        self,
        path: Path,
        inputs: Iterable[Path | None],
        exp: Path | None = None,
        stock_files: str = "",
        final: Path | None = None,
    ) -> None:
        """`final` is where the folder will lie, if it is to become a part of another."""
        self._stock_files, self.final = stock_files, (final or path).absolute()
        self.adopted: list[Path] = []  # folders made on the way, which join the results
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
        """Earlier work is reused only if the version, the options and `files` are all the same."""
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
        stock = {item.name for item in self.path.iterdir() if re.fullmatch(self._stock_files, item.name)}
        for part in self.adopted:
            part.rename(self.staging / part.name)
            if (self.path / part.name / RECORD).exists() and part.name not in self._owned():  # of an earlier release
                stock.add(part.name)
        names = sorted(item.name for item in self.staging.iterdir())
        replaceable = self._owned() | stock
        clash = next((name for name in names if (self.path / name).exists() and name not in replaceable), None)
        if clash is not None:
            raise bad_input(self.path / clash, "is in the way, and was not written by kaldiadapt", "Move it away")
        files, depth = _files_in(self.staging), len(self.staging.parts)
        found = _in_threads(functools.partial(_checksum, flush=True), files)
        checksums = {"/".join(path.parts[depth:]): found[path] for path in files}
        self._save_users_files(stock)
        own = {
            "folder": self.final,
            "files": sorted(item.name for item in self.staging.iterdir()),
            "checksums": checksums,
        }
        write_record(self.staging / RECORD, RECORD_KIND, self._record | own)
        write_record(self.staging / _DISPLACED, RECORD_KIND, {"files": sorted(stock)})
        everything, folders = _contents(self.staging)
        _flush([*(path for path in set(everything) - set(files) if not path.is_symlink()), *folders])
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            self.staging.rename(self.path / _READY)
            self._move_into_place()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        _remove(self.path / _WORK)
        _remove(self.path / CONVERTED)

    def _save_users_files(self, stock: set[str]) -> None:
        """We delete only what we wrote and nobody has changed. Added files stay, and changed ones are copied aside."""
        if not (self.path / RECORD).exists():
            return
        checksums = read_record(self.path / RECORD, RECORD_KIND).get("checksums")
        written, changed = (self.path / RECORD).stat().st_mtime, []
        for path in (path for name in sorted(self._owned() - stock) for path in _files_in(self.path / name)):
            name = str(path.relative_to(self.path))
            if checksums is None:  # a record from before checksums
                is_ours, is_added = path.lstat().st_mtime <= written + 2, True
            else:
                is_added = name not in checksums
                is_ours = not is_added and path.exists() and checksums[name] == _checksum(path)
            if not is_ours and is_added and not os.path.lexists(self.staging / name):
                _copy(path, self.staging / name)
            elif not is_ours:
                changed.append(name)
        if changed:
            aside = next(path for n in itertools.count(1) if not (path := self.path / f"{EDITED}.{n}").exists())
            for name in changed:
                _copy(self.path / name, aside / name)
            _flush([path for path in aside.rglob("*") if not path.is_symlink()])
            log.warning(
                "%d files, such as %s, were changed since the last run; they are now in %s",
                len(changed),
                changed[0],
                aside,
            )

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
