import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes already fill the cores

import shutil

import pytest

from kaldiadapt.cli.main import main
from tests import tones as tone_language
from tests import toy as toy_recipe


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    return toy_recipe.build(tmp_path_factory.mktemp("toy"))


@pytest.fixture(scope="session")
def unadapted(toy, tmp_path_factory):
    return toy.decoded(tmp_path_factory.mktemp("unadapted"))


@pytest.fixture
def own(toy, tmp_path):
    """A copy of the toy recipe that a test may change. Its tables use relative paths, as Kaldi's may."""
    root = tmp_path / "recipe"
    shutil.copytree(toy.root, root)
    for table in root.glob("data/*/*.scp"):
        table.write_bytes(table.read_bytes().replace(bytes(toy.root) + b"/", b""))
    return toy_recipe.Recipe(root)


@pytest.fixture
def refused(capfd):
    """Runs a command that must fail, and returns its one line of error."""

    def run(*arguments):
        capfd.readouterr()
        assert main([*map(str, arguments), "--quiet"]) == 1
        (line,) = capfd.readouterr().err.splitlines()
        assert line.startswith("kaldiadapt: error: ")
        return line

    return run


@pytest.fixture(scope="session")
def sat(toy, tmp_path_factory):
    return toy_recipe.build_sat(toy, tmp_path_factory.mktemp("sat") / "recipe")


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    return tone_language.build(tmp_path_factory.mktemp("tones"))
