"""Kaldi archives: objects one after another, each behind its key."""

import contextlib
import gzip
import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

from kaldiadapt.errors import bad_input
from kaldiadapt.io.sources import Source
from kaldiadapt.io.tokens import Reader

T = TypeVar("T")


def _entries(source: Source, parse: Callable[[Reader], T]) -> Iterator[tuple[str, int, T]]:
    reader = Reader(source.data, source.name)
    while reader.peek():
        key = reader.token()
        start, reader.where = reader.position, f"{source.name}, key '{key}'"
        yield key, start, parse(reader.begin())


def read_archive(target: str | Path, parse: Callable[[Reader], T]) -> dict[str, T]:
    """A whole archive. A string that ends in `|` is a command."""
    return dict(Archives([target], parse).items())


class Archives(Generic[T]):
    """Random access to several archives as one table, however they were split. Only offsets stay in memory.

    `skip`, if given, moves past an object faster than parsing it would.
    """

    def __init__(
        self,
        targets: Iterable[str | Path],
        parse: Callable[[Reader], T],
        skip: Callable[[Reader], object] | None = None,
    ) -> None:
        self._parse = parse
        self._places: dict[str, tuple[Source, int]] = {}
        for target in targets:
            source = Source(target)
            for key, start, _ in _entries(source, skip or parse):
                if key in self._places:
                    fault = f"the key '{key}' appears twice (also in {self._places[key][0].name})"
                    raise bad_input(source.name, fault, "Remove archives left from an earlier run")
                self._places[key] = source, start
                source.release_pages()

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def where(self, key: str) -> str:
        return f"{self._places[key][0].name}, key '{key}'"

    def __getitem__(self, key: str) -> T:
        source, start = self._places[key]
        value = self._parse(Reader(source.data, self.where(key), start).begin())
        source.release_pages()
        return value

    def items(self) -> Iterator[tuple[str, T]]:
        return ((key, self[key]) for key in self._places)


@contextlib.contextmanager
def archive_stream(path: Path) -> Iterator[io.BufferedIOBase]:
    """Through gzip if the name ends in .gz."""
    with path.open("wb") as file:
        # No name and no time in the header, so that equal content gives equal bytes.
        zipped = gzip.GzipFile("", "wb", 5, file, mtime=0) if path.suffix == ".gz" else None
        with zipped or contextlib.nullcontext(file) as stream:
            yield stream


def write_archive(path: Path, entries: Iterable[tuple[str, bytes]]) -> dict[str, int]:
    """Write encoded objects. Returns each one's offset."""
    offsets = {}
    with archive_stream(path) as stream:
        for key, encoded in entries:
            stream.write(key.encode() + b" ")
            offsets[key] = stream.tell()
            stream.write(encoded)
    return offsets


def numbered_files(folder: Path, stem: str, suffix: str = "") -> list[Path]:
    """A folder's `stem.N suffix` files in job order, up to its `num_jobs` if it has one."""
    numbers = [path.name[len(stem) + 1 : len(path.name) - len(suffix)] for path in folder.glob(f"{stem}.*{suffix}")]
    jobs = sorted(int(number) for number in numbers if number.isdecimal())
    stated = (folder / "num_jobs").read_bytes().strip() if (folder / "num_jobs").is_file() else b""
    if jobs and stated.isdigit() and jobs[: int(stated)] == list(range(1, min(int(stated), len(jobs) + 1) + 1)):
        jobs = jobs[: int(stated)]  # Kaldi leaves the higher numbers of an earlier, wider run behind
    return [folder / f"{stem}.{job}{suffix}" for job in jobs]
