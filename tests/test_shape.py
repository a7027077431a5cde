"""The rules of the package's layout."""

import dataclasses
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.io.typed import read_typed, write_typed
from kaldiadapt.methods.fmllr.learner import GlobalFmllrLearner
from kaldiadapt.methods.report import Report
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.methods.table import METHODS, Method
from kaldiadapt.runtime.labelling import Untranscribed
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.settings import FmllrSettings
from tests.helpers import ROOT


def test_imports_point_one_way():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "4 kept" in done.stdout, done.stdout + done.stderr


def test_folders_hold_a_handful_of_files():
    counts = Counter(path.parent for path in (ROOT / "kaldiadapt").rglob("*.py"))
    assert [name for name, count in counts.items() if count > 16 and name.name != "io"] == []


class BiasLearner(GlobalFmllrLearner):
    def __init__(self, system, settings, prior=None):
        super().__init__(system, dataclasses.replace(settings, fmllr=FmllrSettings(form="bias", min_frames=0)))


def test_one_entry_adds_a_method(toy, tmp_path, monkeypatch):
    with pytest.raises(kaldiadapt.KaldiAdaptError, match="there is no 'bias'"):
        toy.adapted(tmp_path / "a", method="bias")
    monkeypatch.setitem(METHODS, "bias", Method("learner", f"{__name__}:BiasLearner"))
    adapted = toy.adapted(tmp_path / "a", method="bias", online=True)
    transform = Adaptation(toy.adapted(tmp_path / "b", resume=adapted)).model("x").transform
    assert np.array_equal(transform[:, :-1], np.eye(12)) and transform[:, -1].any()
    assert toy.decoded(tmp_path / "d", adapted=adapted).skipped == {}


def test_unsupervised_inputs_have_no_transcripts(toy):
    request = Request(Paths(data=toy.test, lang=toy.lang, graph=toy.graph, exp=toy.exp))
    assert Transcribed(request).text
    for holder in (Untranscribed(request), Untranscribed(request).data):
        assert not {"text", "transcripts", "aligner"} & set(dir(holder))


def test_records_reach_a_job_as_they_were_sent(tmp_path):
    sums = np.zeros((5000, 8), np.float32)
    sums[7] = 1
    write_typed(tmp_path / "a", [Moments(sums, np.arange(3)), {1: (Path("/a"), None, {"b"})}, Report(choice="c")])
    moments, table, report = read_typed(tmp_path / "a")
    assert np.array_equal(moments.sums, sums) and moments.sums.dtype == np.float32
    assert table == {1: (Path("/a"), None, {"b"})} and report == Report(choice="c")
    assert (tmp_path / "a").stat().st_size < sums.nbytes / 10
