"""What a release stored must open whole in every later one. Never change a folder in stored/; add one beside it."""

import inspect
import io
import json
import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import soundfile
import yaml
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.models import parse_gmm, read_model
from kaldiadapt.io.tables import read_archive
from tests.fuzz import STORED
from tests.helpers import COMMAND

EXPECTED = json.loads((STORED / "expected.json").read_text())
DATA, EXP, GRAPH = STORED / "data", STORED / "exp", STORED / "graph"
ADAPTED = ("auto", "mdl", "pooled", "corpus", "profile-tree")


def likelihood(model, system):
    """Of every pdf, averaged over one utterance."""
    return model.loglikes(DataDir(DATA).features("x-a00", system)).mean(axis=0)


@pytest.mark.parametrize("name", ADAPTED)
def test_adapted_dirs_give_the_models_that_they_gave(name, tmp_path):
    adaptation = Adaptation(STORED / name)
    assert_allclose(
        likelihood(adaptation.model(adaptation.key_of("x-a00", "x")), adaptation.system), EXPECTED[name], rtol=1e-3
    )
    assert kaldiadapt.decode(GRAPH, DATA, tmp_path, exp=EXP, adapted=STORED / name).skipped == {}


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4", "v5"])
def test_compact_state_expands_to_the_stored_archive(version):
    folder = STORED.with_name(version) / "auto"
    for key, gmm in read_archive(folder / "models.ark", parse_gmm).items():
        assert_allclose(Adaptation(folder).model(key).gmm.means, gmm.means, atol=1e-3)
        assert_allclose(Adaptation(folder).model(key).gmm.variances, gmm.variances, rtol=1e-3)
        assert_allclose(Adaptation(folder).model(key).gmm.weights, gmm.weights, rtol=1e-3)


def test_a_chain_gives_the_model_that_it_gave_and_can_be_continued(tmp_path):
    folder = STORED.with_name("v4")
    chain, expected = Adaptation(folder / "chain"), json.loads((folder / "expected.json").read_text())
    assert chain.stages == ["profile", "mdl", "pooled"] and Adaptation(folder / "auto").acwt == expected["acwt"]
    assert_allclose(likelihood(chain.model("x"), chain.system), expected["chain"], rtol=1e-3)
    kaldiadapt.adapt(DATA, STORED / "lang", EXP, tmp_path, resume=folder / "chain")
    assert Adaptation(tmp_path).reports["x"]["frames"] == 2 * chain.reports["x"]["frames"]


def test_the_example_of_version_5_has_cohorts_that_leave_out_a_group():
    specs = Adaptation(STORED.with_name("v5") / "auto").specs
    assert any(spec.group not in (None, key) for key, spec in specs.items())


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_word_counts_open(version):
    text = {utt: words for utt, *words in map(str.split, (DATA / "text").read_text().splitlines())}
    stored = Adaptation(STORED.with_name(version) / "auto").words
    assert stored.total == Counter(word for words in text.values() for word in words)
    assert stored.recognised == (text if version == "v3" else {})


@pytest.mark.parametrize("name", ["mdl", "pooled", "corpus"])
def test_states_resume(name, tmp_path):
    kaldiadapt.adapt(DATA, STORED / "lang", EXP, tmp_path, resume=STORED / name)
    before, after = ([one["frames"] for one in Adaptation(path).reports.values()] for path in (STORED / name, tmp_path))
    assert np.array_equal(after, 2 * np.array(before))


def test_a_state_goes_on_under_its_own_settings_where_defaults_have_changed(tmp_path):
    stored = Adaptation(STORED / "pooled").settings
    same = kaldiadapt.load_settings(overrides={"hierarchy.pdf_frames": stored.hierarchy.pdf_frames})
    kaldiadapt.adapt(DATA, STORED / "lang", EXP, tmp_path / "a", resume=STORED / "pooled", settings=same)
    kaldiadapt.decode(GRAPH, DATA, tmp_path / "b", exp=EXP, adapted=STORED / "pooled", adapt="pooled")
    assert stored.hierarchy.directions == 0
    assert Adaptation(tmp_path / "a").settings.hierarchy == stored.hierarchy
    assert Adaptation(tmp_path / "b").settings.pooled == stored.pooled != kaldiadapt.Settings().pooled
    other = kaldiadapt.load_settings(overrides={"hierarchy.pdf_frames": 7})
    with pytest.raises(kaldiadapt.KaldiAdaptError, match=r"15.0 for 'hierarchy.pdf_frames', not 7.0"):
        kaldiadapt.adapt(DATA, STORED / "lang", EXP, tmp_path / "c", resume=STORED / "pooled", settings=other)


def test_an_online_state_with_a_smooth_shift_opens():
    adapter, folder = kaldiadapt.OnlineAdapter(EXP, graph=GRAPH), STORED.with_name("v3")
    adapter.load(folder / "online.npz")
    assert_allclose(adapter.model.gmm.means, read_model(folder / "online.mdl").gmm.means, atol=1e-3)


def test_an_online_state_opens():
    adapter = kaldiadapt.OnlineAdapter(EXP, graph=GRAPH)
    adapter.load(STORED / "online.npz")
    assert_allclose(likelihood(adapter.model, Adaptation(STORED / "mdl").system), EXPECTED["online"], rtol=1e-3)


def test_a_profile_tree_is_searched(tmp_path):
    kaldiadapt.decode(GRAPH, DATA, tmp_path, exp=EXP, adapt="profile", profile_tree=STORED / "profile-tree")
    assert Adaptation(tmp_path).reports["x"]["nodes_scored"] > 0


def test_a_config_with_every_setting_opens():
    settings, sections = (
        kaldiadapt.load_settings(STORED / "config.yaml"),
        yaml.safe_load((STORED / "config.yaml").read_text()),
    )
    for section in set(sections) - {"version"}:
        for name, value in sections[section].items():
            assert getattr(getattr(settings, section), name) == (tuple(value) if isinstance(value, list) else value)


def test_a_record_tells_which_files_a_rerun_replaces(tmp_path):
    shutil.copytree(STORED / "auto", tmp_path / "out")
    kaldiadapt.decode(GRAPH, DATA, tmp_path / "out", exp=EXP)
    assert not (tmp_path / "out/models.ark").exists()


def test_a_later_format_is_refused(tmp_path, refused):
    (tmp_path / "adaptation.json").write_text('{"format": "kaldiadapt-adaptation", "format_version": 99}')
    assert "Upgrade kaldiadapt" in refused("info", tmp_path)


def test_the_public_names_stay():
    for name, parameters in EXPECTED["api"].items():
        now = list(inspect.signature(getattr(kaldiadapt, name)).parameters)
        assert now[: len(parameters)] == parameters and name in kaldiadapt.__all__


def test_module_paths_in_users_files_still_run(tmp_path):
    lhotse = pytest.importorskip("lhotse", reason="lhotse is not installed")
    soundfile.write(tmp_path / "a.wav", np.full(800, 0.25), 8000)
    (tmp_path / "cuts").write_text(json.dumps(lhotse.Recording.from_file(tmp_path / "a.wav").to_cut().to_dict()))
    command = [sys.executable, "-m", "kaldiadapt.stages.cut_to_wav", tmp_path / "cuts", "0", "8000"]
    samples, _ = soundfile.read(io.BytesIO(subprocess.check_output(command)))
    assert samples.tolist() == [0.25] * 800
    assert subprocess.check_output([*COMMAND, "export", "--", STORED / "auto", "x", "-"]).startswith(b"\0B<DIMENSION>")
