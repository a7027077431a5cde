"""Other machines than the one that installed us."""

import os
import shutil
import subprocess
import sys

import pytest

from kaldiadapt import compiling
from kaldiadapt.runtime.launchers import _environment, launcher_words
from tests.helpers import ROOT

KERNEL = """
import numpy as np
from kaldiadapt.methods.statistics import group_sums
print(group_sums(np.ones((3, 1)), np.array([0, 1, 1])).ravel())
"""


def test_an_installation_that_cannot_be_written_still_computes(tmp_path):
    package = shutil.copytree(
        ROOT / "kaldiadapt", tmp_path / "site/kaldiadapt", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()  # a file in the way stops root too
    (tmp_path / "home").touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(package.parent), "TMPDIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", KERNEL], env=environment, cwd=tmp_path, text=True)
    assert printed == "[1. 2.]\n" and list(tmp_path.glob("kaldiadapt-numba-*/**/*.nbi"))


def test_the_cache_is_read_in_numbas_way_if_its_private_parts_change():
    assert compiling._load_lightly(lambda signature, context: (signature, context), "a", 7) == ("a", 7)


def test_a_job_gets_the_users_paths_and_no_other_variable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "/modules/numpy")
    monkeypatch.setenv("ACCESS_TOKEN", "private")
    assert (
        _environment()["PYTHONPATH"].split(os.pathsep)[-1] == "/modules/numpy" and "ACCESS_TOKEN" not in _environment()
    )


@pytest.mark.parametrize("cmd", ["queue.pl -l 'arch=a b' --mem 2G", 'queue.pl -l "h=!a" -q a\\b'])
def test_a_launchers_words_are_those_of_an_unquoted_variable(cmd):
    printed = subprocess.check_output(["bash", "-c", 'printf "%s\\n" $0', cmd], text=True)
    assert launcher_words(cmd) == printed.splitlines()
