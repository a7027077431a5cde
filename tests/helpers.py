"""Where the reference material lies, and small tools that several test files use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kaldiadapt import load_settings
from kaldiadapt.io.kaldi_programs import find_program

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("KALDIADAPT_SHARED", ROOT.parent / "shared"))
GOLDEN, AN4, DIGITS, KIDS = (SHARED / name for name in ("golden", "systems/an4", "systems/digits", "systems/kids"))
KALDI_ROOT = os.environ.get("KALDI_ROOT")
COMMAND = [sys.executable, "-m", "kaldiadapt"]

needs_shared = pytest.mark.skipif(not GOLDEN.is_dir(), reason="the reference material is not in ../shared")
needs_kaldi = pytest.mark.skipif(not find_program("gmm-info"), reason="Kaldi is neither on PATH nor in KALDI_ROOT")
needs_kaldi_scripts = pytest.mark.skipif(not KALDI_ROOT, reason="Kaldi's steps/ and utils/ need KALDI_ROOT")
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
needs_mfa = pytest.mark.skipif(not os.environ.get("MFA"), reason="MFA does not name the mfa command")
slow = pytest.mark.skipif(not os.environ.get("KALDIADAPT_SLOW"), reason="takes minutes; set KALDIADAPT_SLOW=1")


def settings(**sections):
    return load_settings(overrides={f"{s}.{name}": v for s, values in sections.items() for name, v in values.items()})


def contents(folder, but=("kaldiadapt.json",)):
    """The bytes of every result, with the folder's own path taken out."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file() and path.name not in but)
    named = ((str(path.relative_to(folder)), path) for path in files)
    return {name: path.read_bytes().replace(bytes(folder), b"OUT") for name, path in named if name[0] != "."}


def shell(script, *arguments, cwd=None, env=None):
    """Run bash with the top-level path.sh sourced. Returns standard output."""
    environment = os.environ | {"KALDIADAPT_VENV": sys.prefix} | (env or {})
    command = ["bash", "-euo", "pipefail", "-c", f'. "$0"\n{script}', ROOT / "path.sh", *arguments]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def ctm(path):
    return [line.split() for line in path.read_text().splitlines()]
