"""A step is a list of units of work, fixed by the data alone. Each unit's result is one file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from kaldiadapt.io.typed import is_whole, read_typed, write_typed
from kaldiadapt.runtime.request import Request

Record = TypeVar("Record")
ORDER_FILE = "order.bin"


@dataclass(frozen=True)
class Stored(Generic[Record]):
    """One unit's result, which another step's job can be sent to."""

    path: Path

    def load(self) -> Record:
        return read_typed(self.path)


@dataclass(frozen=True)
class Step(Generic[Record]):
    folder: Path
    count: int

    @property
    def files(self) -> list[Stored[Record]]:
        return [Stored(self._path(index)) for index in range(self.count)]

    def _path(self, index: int) -> Path:
        return self.folder / f"{index}.bin"

    def missing(self) -> list[int]:
        return [index for index in range(self.count) if not self._path(index).exists()]

    def __iter__(self) -> Iterator[Record]:
        return (file.load() for file in self.files)

    def save(self, index: int, result: Record) -> None:
        write_typed(self._path(index), result)

    def drop_damaged(self) -> None:
        """Results are not flushed to disk one by one, so a power cut can leave a short one."""
        for index in set(range(self.count)) - set(self.missing()):
            if not is_whole(self._path(index)):
                self._path(index).unlink()


@dataclass(frozen=True)
class Order:
    """All that a job on another machine needs to do its share of a step. Job j does missing[j - 1 :: nj]."""

    inputs_class: str
    request: Request
    work: str
    units: list[Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    missing: list[int]
    nj: int


def chunks(items: Sequence[Any], size: int) -> list[list[Any]]:
    return [list(items[start : start + size]) for start in range(0, len(items), size)]


def evenly(items: Sequence[Any], limit: int) -> list[Any]:
    """At most `limit` items, spread over the whole sequence."""
    count = min(limit, len(items))
    return [items[index * len(items) // count] for index in range(count)]


@dataclass(frozen=True)
class Mapped(Generic[Record]):
    """Something of each result of a step, which like the step can be read more than once."""

    source: Iterable[Any]
    part: Callable[[Any], Record]

    def __iter__(self) -> Iterator[Record]:
        return map(self.part, self.source)
