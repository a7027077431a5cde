"""Hostile sizes and nesting, in a process with a cap on memory and time; and a quick round of fuzzing."""

import re
import struct
import subprocess
import sys
import zipfile

import pytest

from kaldiadapt import KaldiAdaptError, OnlineAdapter
from kaldiadapt.io.trees import MAX_DEPTH
from tests.fuzz import STORED
from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs /proc")
HUGE = struct.pack("<bi", 4, 2**31 - 1)
CAPPED = """
import sys, kaldiadapt.commands.info, yaml
from kaldiadapt.cli.main import main
from tests.fuzz import cap_memory
cap_memory(200)
sys.exit(main(sys.argv[1:]))
"""


def capped(*arguments):
    return subprocess.run(
        [sys.executable, "-c", CAPPED, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=120
    )


def nested_tree(depth):
    return (
        b"ContextDependency 1 0 ToPdf "
        + b"SE 0 [ 1 ] { CE 0 " * depth
        + b"CE 1 "
        + b"} " * depth
        + b"EndContextDependency"
    )


@pytest.mark.parametrize(
    ("name", "token"),
    [
        ("exp/final.mdl", b"<NUMPDFS> "),
        ("exp/final.mdl", b"<Triples> "),
        ("exp/final.mdl", b"FM "),
        ("mdl/regtree", b"<PARENTS> "),
    ],
)
def test_a_huge_size_in_a_header_allocates_nothing(tmp_path, name, token):
    head, _, tail = (STORED / name).read_bytes().partition(token)
    (tmp_path / "file").write_bytes(head + token + HUGE + tail[5:])
    assert re.fullmatch(r"kaldiadapt: error: .*file, byte \d+: expected .*\n", capped("info", tmp_path / "file").stderr)


def test_trees_nest_up_to_the_limit(tmp_path):
    (tmp_path / "deep").write_bytes(nested_tree(MAX_DEPTH - 1))
    (tmp_path / "deeper").write_bytes(nested_tree(100 * MAX_DEPTH))
    assert "pdfs: 2" in capped("info", tmp_path / "deep").stdout
    assert f"at most {MAX_DEPTH} deep" in capped("info", tmp_path / "deeper").stderr


def test_yaml_nests_up_to_the_limit(tmp_path):
    (tmp_path / "c.yaml").write_text("search: " + "[" * 100_000)
    assert "nested more than 20" in capped("decode", "a", "b", "c", "--config", tmp_path / "c.yaml").stderr


def test_an_array_header_with_an_open_bracket_is_refused(tmp_path):
    with zipfile.ZipFile(STORED / "online.npz") as stored, zipfile.ZipFile(tmp_path / "state", "w") as changed:
        for name in stored.namelist():
            changed.writestr(name, stored.read(name).replace(b"), }", b"(, }"))
    with pytest.raises(KaldiAdaptError, match="state: is truncated or corrupt"):
        OnlineAdapter(STORED / "exp", graph=STORED / "graph").load(tmp_path / "state")


def test_fuzzing_finds_only_clean_refusals():
    done = subprocess.run(
        [sys.executable, "-m", "tests.fuzz", "150"], cwd=ROOT, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    refusals = [int(count) for count in re.findall(r"refused (\d+)", done.stdout)]
    assert len(refusals) > 20 and min(refusals) > 0
