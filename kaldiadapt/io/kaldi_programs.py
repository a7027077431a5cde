"""Finding and running stock Kaldi's programs. No shell is involved."""

import os
import shutil
import subprocess
from pathlib import Path

from kaldiadapt.errors import KaldiAdaptError


def find_program(name: str) -> str | None:
    """Under KALDI_ROOT, or on PATH as conda-forge's package puts it."""
    root = os.environ.get("KALDI_ROOT")
    folders = [str(folder) for folder in sorted(Path(root).absolute().glob("src/*bin"))] if root else []
    return shutil.which(name, path=os.pathsep.join([*folders, os.environ.get("PATH", "")]))


def program(name: str) -> str:
    path = find_program(name)
    if path is None:
        raise KaldiAdaptError(f"{name} is neither on PATH nor under KALDI_ROOT. Install Kaldi, or set one of them.")
    return path


def run_program(folder: Path, name: str, *arguments: str) -> None:
    done = subprocess.run([program(name), *arguments], cwd=folder, capture_output=True, text=True, errors="replace")
    # Status 1 without an error means that no utterance gave a result, which the caller reports for each of them.
    errors = [line for line in done.stderr.splitlines() if line.startswith(("ERROR", "ASSERTION"))]
    if done.returncode and (errors or done.returncode != 1):
        detail = (errors or done.stderr.splitlines()[-1:] or ["no message"])[0]
        raise KaldiAdaptError(f"{name} failed with status {done.returncode}: {detail}. Check its options and build.")
