"""Where bytes come from: files, gzip files and Kaldi's `command |` pipes."""

import contextlib
import gzip
import json
import math
import mmap
import re
import shutil
import signal
import subprocess
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from kaldiadapt.errors import bad_input

Buffer = bytes | mmap.mmap
_READS_PER_RELEASE, _LARGE_BYTES = 8, 1 << 18
_LOCATION = re.compile(r"(?P<target>.*?)(?::(?P<offset>[0-9]+))?(?:\[(?P<ranges>[0-9:,]*)\])?", re.DOTALL)


@dataclass(frozen=True)
class Location:
    """One `.scp` value: `file`, `file:offset` or `command |`, perhaps with `[rows]` or `[rows,columns]`."""

    target: str
    offset: int = 0
    ranges: str = ""
    folder: Path = Path()  # where a command runs
    is_lost: bool = False  # no such file was found, which shows when it is opened

    def opened(self) -> "Source":
        if self.is_lost:
            fault = "does not exist, seen from here or from any folder above the table"
            raise bad_input(self.target, fault, "Run from the recipe folder, or make the paths absolute")
        return Source(self.target, self.folder)

    @property
    def is_pipe(self) -> bool:
        return self.target.endswith("|")


def _where_written(folder: Path) -> str | None:
    """If we wrote the folder elsewhere. Its tables then name files in the old place, which may hold others by now."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        written = str(json.loads((folder / "kaldiadapt.json").read_bytes())["folder"])
        return None if written == str(folder.absolute()) else written
    return None


class Resolver:
    """Reads the values of one `.scp` file, whose relative paths start at the recipe folder."""

    def __init__(self, scp: Path, allow_pipes: bool = True) -> None:
        self._scp, self._allow_pipes = scp, allow_pipes
        # The table's own recipe folder goes first: another recipe may have files of the same names.
        above = list(dict.fromkeys([*scp.absolute().parents, *scp.resolve().parents]))
        recipes = [folder.parent for folder in above if folder.name in ("data", "exp")]
        self._folders = list(dict.fromkeys([*recipes[:1], Path.cwd(), *recipes, *above]))
        self._found: dict[str, str] = {}
        self._written_at = _where_written(scp.parent)

    def __call__(self, key: str, value: str) -> Location:
        if self._written_at:
            value = value.replace(f"{self._written_at}/", f"{self._scp.parent.absolute()}/")
        parts = _LOCATION.fullmatch(value)
        assert parts is not None
        target, where = parts["target"], f"{self._scp}, key '{key}'"
        if not target:
            raise bad_input(where, "expected a file or a command after the key, found nothing", "Correct the line")
        if target.endswith("|"):
            if not self._allow_pipes:
                raise bad_input(where, f"'{target}' is a command, and --no-pipes forbids those", "Store it in a file")
            return Location(target, 0, parts["ranges"] or "", self._command_folder(target))
        if target not in self._found:
            found = next(filter(Path.exists, (folder / target for folder in self._folders)), None)
            if found is None and (beside := self._scp.parent / Path(target).name).suffix == ".ark":
                is_ours = (self._scp.parent / "kaldiadapt.json").exists()  # of a release that did not record its place
                found = beside if is_ours and beside.is_file() else None
            if found is None:
                return Location(target, is_lost=True)
            self._found[target] = str(found)
        return Location(self._found[target], int(parts["offset"] or 0), parts["ranges"] or "")

    def _command_folder(self, command: str) -> Path:
        names = [name for name in re.split(r"[\s|:'\"]+", command) if "." in name[1:] and len(name) < 250]
        relative = [name for name in names if not name.startswith("/")]
        return next((f for f in self._folders if any((f / name).is_file() for name in relative)), self._folders[0])


def _mapped(path: str) -> Buffer:
    with open(path, "rb", buffering=0) as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.read(1) else b""


class Source:
    """The bytes of a file or pipe, mapped and not loaded. `path` is a plain file that holds them."""

    def __init__(self, target: str | Path, folder: Path = Path()) -> None:
        self.name = self.path = str(target)
        self._spool: IO[bytes] | None = None
        self._reads = 0
        if isinstance(target, str) and target.endswith("|"):
            self._run(target[:-1], folder)
        try:
            self.data = _mapped(self.path)
            if self.data[:2] == b"\x1f\x8b":
                with open(self.path, "rb") as file:
                    self._unzip(file)
                self.data = _mapped(self.path)
        except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
            raise bad_input(self.name, f"cannot be read ({error.strerror})", "Check the path") from None

    def _new_spool(self) -> IO[bytes]:
        self._spool = tempfile.NamedTemporaryFile(prefix="kaldiadapt-")  # noqa: SIM115 (lives as long as the source)
        self.path = self._spool.name
        return self._spool

    def _run(self, command: str, folder: Path) -> None:
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=self._new_spool(),
            stderr=subprocess.PIPE,
        )
        # A command that feeds one which stops reading early is ended by SIGPIPE, or says so. Kaldi accepts that.
        if done.returncode and done.returncode != 128 + signal.SIGPIPE and b"Broken pipe" not in done.stderr:
            last_words = "".join(done.stderr.decode(errors="replace").strip().splitlines()[-1:])
            fault = f"the command failed with status {done.returncode} ({last_words or 'no message'})"
            raise bad_input(self.name, fault, f"Run it by hand in {folder.absolute()} to see why")

    def _unzip(self, file: IO[bytes]) -> None:
        spool = self._new_spool()
        try:
            shutil.copyfileobj(gzip.GzipFile(fileobj=file), spool)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise bad_input(self.name, f"is a truncated or corrupt gzip file ({error})", "Write it again") from None
        spool.flush()

    def release_pages(self, size: float = math.inf) -> None:
        """Give back the memory that reading took, so that it does not grow with the archive.

        After small reads, of `size` bytes, this waits for a few more: the next mostly lies in the same pages.
        """
        self._reads += 1
        if isinstance(self.data, mmap.mmap) and (self._reads % _READS_PER_RELEASE == 0 or size > _LARGE_BYTES):
            self.data.madvise(mmap.MADV_DONTNEED)
