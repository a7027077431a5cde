"""What `auto` does to keep its cost for each speaker small."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.drivers.auto import passes
from tests.helpers import contents, settings
from tests.toy import utterances, write_data

NAMES = [f"s{number:02d}" for number in range(20)]


def alike(names, take="a", count=4):
    """Speakers who share a change that no transform undoes, so that each gains from the others."""
    items = (item for name in names for item in utterances(name, count, 0.2, take).items())
    return {utt: (who, words, feats + np.tanh(feats[:, ::-1]) * 2) for utt, (who, words, feats) in items}


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("crowd"), alike(NAMES))


@pytest.fixture(scope="module")
def adapted(toy, crowd, tmp_path_factory):
    return toy.adapted(tmp_path_factory.mktemp("adapted"), crowd)


def test_a_cohort_leaves_out_the_speakers_group_and_no_one_else(adapted):
    result = Adaptation(adapted)
    counts = {key: result._speaker_stats(key).contribution(result.system.gmm).sums for key in NAMES}
    users = [key for key in NAMES if "cohort" in result.specs[key].basis]
    assert len(users) > 15
    for key in users:
        pair = NAMES[NAMES.index(key) // 2 * 2 :][:2]
        others = sum(sums for name, sums in counts.items() if name not in pair)
        assert_allclose(result._others(result.specs[key].group).stats.sums, others, rtol=1e-3, atol=0.05)


def test_many_speakers_give_the_same_output_for_any_number_of_jobs(toy, crowd, adapted, tmp_path):
    assert contents(toy.adapted(tmp_path, crowd, jobs=kaldiadapt.Jobs(3))) == contents(adapted)


@pytest.mark.parametrize("method", ["auto", "pooled"])
def test_one_of_a_group_can_go_on_alone(toy, adapted, tmp_path, method):
    before, data = Adaptation(adapted), write_data(tmp_path / "data", alike(["s03"], "b"))
    assert before.specs["s03"].group == "s02"
    after = Adaptation(toy.adapted(tmp_path / "out", data, method=method, adapted=adapted))
    assert not np.allclose(after.model("s03").gmm.means, before.model("s03").gmm.means)
    assert toy.decoded(tmp_path / "decoded", data, adapted=after.folder).score.wer < 20


def test_beyond_a_sample_only_the_chosen_chains_compete_unless_a_speaker_fits_worse(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_SAMPLED_SPEAKERS", 3)
    loud = {utt: (who, words, 1.5 * feats) for utt, (who, words, feats) in alike(["s01"]).items()}
    data = write_data(tmp_path / "data", alike(NAMES[:9]) | loud)
    reports = Adaptation(toy.adapted(tmp_path / "out", data, settings=settings(auto={"iterations": 1}))).reports
    tried = {key: {name.removesuffix("+pooled") for name in one["held_out_gains"]} for key, one in reports.items()}
    everything = set.union(*tried.values())
    sample = [key for key in tried if tried[key] == everything]
    chosen = {"unadapted"} | {reports[key]["choice"].removesuffix("+pooled") for key in sample}
    assert "s01" in sample and 3 <= len(sample) < 9
    assert all(tried[key] == chosen for key in tried if key not in sample)


def test_alignment_learns_again_only_where_adapting_moved_the_phones(toy, tmp_path, monkeypatch):
    label, steps = passes._Passes._label, []
    monkeypatch.setattr(passes._Passes, "_label", lambda *given: steps.append(given[1]) or label(*given))
    posterior = settings(boundaries={"method": "posterior"})
    for mismatch, expected in ((0.02, ["label0", "trial1"]), (0.7, ["label0", "trial1", "label1"])):
        items = {utt: item for name in NAMES[:8] for utt, item in utterances(name, 8, mismatch).items()}
        data = write_data(tmp_path / f"data{mismatch}", items)
        kaldiadapt.align(data, toy.lang, toy.exp, tmp_path / f"out{mismatch}", adapt="auto", settings=posterior)
        assert steps == expected
        steps.clear()


def test_no_pass_is_spent_on_confirming_convergence(toy, tmp_path, monkeypatch):
    label, searched = passes._Passes._label, []
    monkeypatch.setattr(passes._Passes, "_label", lambda *given: searched.extend(given[2]) or label(*given))
    quick, count = toy.decoded(tmp_path / "quick", adapt="auto"), len(searched)
    monkeypatch.setattr(passes, "_GAIN_DECAY", 0)
    searched.clear()
    thorough = toy.decoded(tmp_path / "thorough", adapt="auto")
    assert count < len(searched) and quick.score.errors <= thorough.score.errors + 1
