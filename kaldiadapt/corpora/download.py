"""Downloading and unpacking a corpus, so that an interrupted try leaves no half of it."""

import shutil
import tarfile
import tempfile
import urllib.request
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError, bad_input


def _failed(url: str, error: Exception) -> KaldiAdaptError:
    return bad_input(url, f"cannot be downloaded ({error})", "Get it another way, and name it with --corpus or --lm")


def download_file(url: str, target: Path) -> Path:
    """Unless `target` exists."""
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as name:
            try:
                with urllib.request.urlopen(url, timeout=60) as response, (Path(name) / "part").open("wb") as file:
                    shutil.copyfileobj(response, file)
                    if getattr(response, "length", 0):
                        raise OSError("the connection ended early")
            except (OSError, ValueError) as error:
                raise _failed(url, error) from None
            (Path(name) / "part").rename(target)
    return target


def download(url: str, target: Path) -> Path:
    """The archive's one top folder becomes `target`, unless that exists."""
    if target.exists():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        archive, unpacked = download_file(url, Path(name) / "archive"), Path(name) / "unpacked"
        try:
            with tarfile.open(archive) as tar:
                tar.extractall(unpacked, filter="data")
        except (OSError, EOFError, ValueError, tarfile.TarError) as error:
            raise _failed(url, error) from None
        tops = list(unpacked.iterdir())
        (tops[0] if len(tops) == 1 else unpacked).rename(target)
    return target
