"""Stages in a row, and any result as the start of another."""

import logging
import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.drivers.auto import passes
from kaldiadapt.drivers.auto.progress import Progress
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.expdir import read_system
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transforms import ClassTransforms, FeatureTransforms, apply_transform, identity
from kaldiadapt.runtime.labelling import Untranscribed
from tests.helpers import settings
from tests.toy import new_speakers, utterances, write_data

METHODS = ("profile", "fmllr", "mdl", "pooled", "auto")
CHAIN = "profile,mdl,pooled"


def loglikes(folder, data, utt):
    result = Adaptation(folder)
    return result.model(result.key_of(utt, utt[0])).loglikes(DataDir(data).features(utt, result.system))


def test_composed_class_transforms_are_one_after_the_other(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    tree, feats = system.regtree(4), random.standard_normal((system.gmm.num_gauss, 12)).astype(np.float32)
    first, second = (
        ClassTransforms(identity(12) + 0.2 * random.standard_normal((2, 12, 13)), np.array(classes))
        for classes in ([0, 0, 1, 1], [0, 1, 1, 0])
    )
    both = FeatureTransforms(None, second, tree).after(FeatureTransforms(None, first, tree))
    rows, gaussians = both.applied(feats, Posteriors.from_alignment(np.arange(len(feats))))
    for row, gaussian in zip(gaussians.frames, gaussians.ids, strict=True):
        a, b = (one.matrices[one.class_of_leaf[tree.leaf_of_gauss[gaussian]]] for one in (first, second))
        assert_allclose(rows[row], apply_transform(b, apply_transform(a, feats[gaussian])), atol=1e-4)


def test_a_list_gives_what_its_stages_give_one_by_one(toy, tmp_path, unadapted):
    start = None
    for method in CHAIN.split(","):
        start = toy.adapted(tmp_path / method, method=method, adapted=start)
    whole = toy.adapted(tmp_path / "whole", method=CHAIN, jobs=kaldiadapt.Jobs(2))
    for method in ("profile", "mdl"):
        shutil.rmtree(tmp_path / method)
    assert_allclose(loglikes(whole, toy.test, "x-b00"), loglikes(start, toy.test, "x-b00"), rtol=1e-3, atol=1e-2)
    assert kaldiadapt.info(whole)["stages"] == CHAIN
    assert toy.decoded(tmp_path / "d", adapted=whole).score.errors < unadapted.score.errors / 2


@pytest.mark.parametrize("first", METHODS)
def test_any_result_starts_any_method_and_labels_its_first_pass(toy, tmp_path, monkeypatch, unadapted, first):
    start, models, search = toy.adapted(tmp_path / "a", method=first), [], Untranscribed.search_utterance
    monkeypatch.setattr(
        Untranscribed, "search_utterance", lambda self, model, *rest: models.append(model) or search(self, model, *rest)
    )
    feats = DataDir(toy.test).features("x-b00", read_system(toy.exp))
    alone = toy.decoded(tmp_path / "alone", adapted=start).score.errors
    for method in METHODS:
        models.clear()
        errors = toy.decoded(tmp_path / method, adapted=start, adapt=method).score.errors
        assert_allclose(models[0].loglikes(feats), loglikes(start, toy.test, "x-b00"), rtol=1e-3, atol=1e-2)
        assert errors <= alone + 3, method


def test_speakers_whom_a_stage_has_not_met_keep_the_start(toy, tmp_path):
    start = toy.adapted(tmp_path / "a", method="mdl")
    later = toy.adapted(
        tmp_path / "b", write_data(tmp_path / "x", utterances("x", 4, 0.4)), method="pooled", adapted=start
    )
    assert_allclose(loglikes(later, toy.test, "y-b00"), loglikes(start, toy.test, "y-b00"))
    assert not np.allclose(loglikes(later, toy.test, "x-b00"), loglikes(start, toy.test, "x-b00"))


def test_a_chain_resumes_on_its_own_start(toy, tmp_path):
    first = toy.adapted(tmp_path / "a", method="mdl,pooled")
    second = Adaptation(toy.adapted(tmp_path / "b", resume=first))
    assert (
        second.stages == ["mdl", "pooled"]
        and second.reports["x"]["frames"] == 2 * Adaptation(first).reports["x"]["frames"]
    )
    assert_allclose(second.model("x").transforms.matrices, Adaptation(first).model("x").transforms.matrices)


def test_a_kaldi_dir_with_transforms_is_a_start(toy, tmp_path, unadapted):
    (tmp_path / "kaldi").mkdir()
    shutil.copy(toy.adapted(tmp_path / "a", method="fmllr") / "trans.1", tmp_path / "kaldi")
    ours, theirs = (toy.adapted(tmp_path / f"on-{n}", method="pooled", adapted=tmp_path / n) for n in ("a", "kaldi"))
    assert_allclose(loglikes(ours, toy.test, "x-b00"), loglikes(theirs, toy.test, "x-b00"), rtol=1e-4)


@pytest.mark.parametrize("per", ["speaker", "utterance"])
def test_a_list_without_transcripts(toy, tmp_path, unadapted, per):
    found = toy.decoded(tmp_path / "a", adapt=CHAIN, per=per)
    assert toy.decoded(tmp_path / "b", adapted=found.folder).score == found.score
    # The toy voices differ by no warp, so it is the later stages that must gain.
    assert toy.decoded(tmp_path / "c", adapt="mdl,pooled", per=per).score.errors < unadapted.score.errors


@pytest.mark.parametrize("methods", ["pooled", "profile", "fmllr", "mdl", "profile,pooled", CHAIN])
def test_bic_follows_a_result_for_the_corpus_and_any_method_follows_bic(toy, tmp_path, methods):
    data, test = (write_data(tmp_path / take, utterances("x", 40, 0.4, take)) for take in "ab")
    corpus = toy.adapted(tmp_path / "corpus", data, method=methods, per="corpus")
    small = kaldiadapt.bic(data, toy.lang, corpus, tmp_path / "bic", num_gauss=40).folder
    assert kaldiadapt.info(small)["gaussians"] == 40
    before = toy.decoded(tmp_path / "d", test).score.errors
    assert toy.decoded(tmp_path / "d", test, exp=small, adapt="mdl,pooled").score.errors < before / 2


@pytest.mark.parametrize(
    ("methods", "reason"),
    [("pooled,profile", "Write profile,pooled"), ("mdl,mdl", "twice"), ("mdl,auto", "own stages"), ("bic,mdl", "EXP")],
)
def test_a_senseless_order_is_refused(toy, tmp_path, refused, methods, reason):
    assert reason in refused("adapt", toy.adapt, toy.lang, toy.exp, tmp_path / "a", "--method", methods)


@pytest.mark.parametrize("method", [*METHODS, CHAIN])
def test_an_lda_sat_system_goes_through_every_method(sat, tmp_path, method):
    before = sat.decoded(tmp_path / "before").score.errors
    supervised = sat.decoded(tmp_path / "d", adapted=sat.adapted(tmp_path / "a", method=method)).score.errors
    unsupervised = sat.decoded(tmp_path / "u", adapt=method).score.errors
    # The toy voices differ by no warp, so profile can only be harmless.
    assert max(supervised, unsupervised) <= (before + 2 if method == "profile" else 0.8 * before)


@pytest.mark.parametrize("auto", [{"transforms": ["mdl"]}, {"transforms": ["fmllr", "mdl"], "streams": ["qb", "mllr"]}])
def test_auto_can_choose_the_papers_stages(toy, tmp_path, unadapted, auto):
    found = toy.decoded(tmp_path / "a", adapt="auto", settings=settings(auto=auto))
    assert "mdl" in Adaptation(found.folder).reports["x"]["held_out_gains"]
    assert found.score.errors < unadapted.score.errors / 2


def test_the_papers_preset_runs_without_a_warning(toy, tmp_path, caplog):
    papers = kaldiadapt.load_settings("papers", {"profile.warp": [0.9, 1.1, 2]})
    result = Adaptation(toy.adapted(tmp_path / "a", method=CHAIN, settings=papers))
    assert result.reports["x"]["choice"] == "qb+mllr" and result.settings.mdl.penalty == 1
    assert "no effect" not in caplog.text


@pytest.mark.parametrize(
    ("method", "key", "value"),
    [
        ("pooled", "mdl.depth", 2),
        ("pooled", "pooled.alpha", 1),
        ("mdl", "mdl.block_seconds", 5),
        ("auto", "mdl.depth", 1),
    ],
)
def test_a_setting_without_effect_says_so(toy, tmp_path, caplog, method, key, value):
    with caplog.at_level(logging.WARNING):
        changed = toy.adapted(tmp_path / "a", method=method, settings=kaldiadapt.load_settings(overrides={key: value}))
    assert f"{key} has no effect" in caplog.text
    plain = toy.adapted(tmp_path / "b", method=method)
    assert np.array_equal(loglikes(changed, toy.test, "x-b00"), loglikes(plain, toy.test, "x-b00"))


def test_a_folds_means_do_not_depend_on_its_own_statistics(toy, tmp_path):
    folder = toy.decoded(tmp_path / "a", adapt="auto").folder
    result, spoilt = Adaptation(folder), Adaptation(folder)
    own = spoilt._speaker_stats("x")
    own.folds[0].sums[:, :-1] += 5 * own.folds[0].sums[:, -1:]  # as other labels would have made them
    spoilt._speaker_stats = lambda key: own
    spoilt.shared = replace(result.shared, cohort=None)
    if "cohort" in result.specs["x"].basis:
        change = (
            own.contribution(result.system.gmm).sums - result._speaker_stats("x").contribution(result.system.gmm).sums
        )
        spoilt.shared = replace(
            result.shared, cohort=replace(result.shared.cohort, sums=result.shared.cohort.sums + change)
        )
    assert_allclose(spoilt.model("x#1").gmm.means, result.model("x#1").gmm.means, atol=1e-3)
    assert not np.allclose(spoilt.model("x#2").gmm.means, result.model("x#2").gmm.means, atol=0.1)


def assert_cohorts_hold_just_the_others(folder):
    result = Adaptation(folder)
    gmm, stats = result.system.gmm, {key: result._speaker_stats(key) for key in result.reports}
    users = [key for key in stats if "cohort" in result.specs[key].basis]
    for key in users:
        counts = result._others(key).stats.sums[:, -1]
        mine = stats[key].contribution(gmm).sums[:, -1]
        assert (result.shared.cohort.sums[:, -1] >= mine - 1e-2).all()
        if len(users) == len(stats):
            others = sum(own.contribution(gmm).sums[:, -1] for name, own in stats.items() if name != key)
            assert_allclose(counts, others, atol=1e-2)
    return users


@pytest.fixture
def alike(tmp_path):
    """Speakers who share a change that no transform undoes, so that each gains from the others."""
    items = {
        utt: (who, words, feats + np.tanh(feats[:, ::-1]) * 2)
        for utt, (who, words, feats) in new_speakers("c", 6).items()
    }
    return write_data(tmp_path / "alike", items)


def test_a_speakers_cohort_is_the_other_speakers(toy, tmp_path, alike):
    assert assert_cohorts_hold_just_the_others(toy.decoded(tmp_path / "a", alike, adapt="auto").folder)


def test_a_dropped_pass_leaves_the_cohort_that_the_kept_decision_rests_on(toy, tmp_path, alike, monkeypatch):
    label, choose = passes._Passes._label, passes.choose

    def without_cohort_later(inputs, unit, shared):
        return choose(inputs, unit, replace(shared, cohort=None, cepstral=None) if unit.speaker.decision else shared)

    def worse_for_x(self, step, *rest):
        found = label(self, step, *rest)
        change = {key: 0 if step != "label2" else -1e3 if key == "x" else 1e3 for key in found}
        return {
            key: replace(one, scores={u: x + change[key] for u, x in one.scores.items()}) for key, one in found.items()
        }

    first = toy.decoded(tmp_path / "first", alike, adapt="auto", settings=settings(auto={"passes": 1})).folder
    monkeypatch.setattr(passes, "choose", without_cohort_later)
    monkeypatch.setattr(passes._Passes, "_label", worse_for_x)
    mixed = toy.decoded(
        tmp_path / "mixed", alike, adapt="auto", settings=settings(auto={"passes": 2, "min_gain": 0})
    ).folder
    assert assert_cohorts_hold_just_the_others(mixed) == ["x"]
    assert_allclose(Adaptation(mixed).model("x").gmm.means, Adaptation(first).model("x").gmm.means, atol=1e-4)


def test_an_utterance_that_one_pass_skips_is_no_gain():
    before, after = Progress("x", scores={"a": -900.0, "b": -800.0}), Progress("x", scores={"a": -910.0})
    assert (after.gain_over(before), before.gain_over(after)) == (-10, 10)
