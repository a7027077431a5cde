"""Downloading and unpacking a corpus, so that an interrupted try leaves no half of it."""

import shutil
import tarfile
import tempfile
import urllib.request
from pathlib import Path

from kaldiadapt.errors import bad_input


def download(url: str, target: Path) -> Path:
    """The archive's one top folder becomes `target`, unless that exists."""
    if target.exists():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        archive, unpacked = Path(name) / "archive", Path(name) / "unpacked"
        try:
            with urllib.request.urlopen(url, timeout=60) as response, archive.open("wb") as file:
                shutil.copyfileobj(response, file)
            with tarfile.open(archive) as tar:
                tar.extractall(unpacked, filter="data")
        except (OSError, EOFError, ValueError, tarfile.TarError) as error:
            raise bad_input(
                url, f"cannot be downloaded ({error})", "Get it another way, and give --corpus DIR"
            ) from None
        tops = list(unpacked.iterdir())
        (tops[0] if len(tops) == 1 else unpacked).rename(target)
    return target
