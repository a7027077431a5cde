"""The parts of `auto`, against planted values."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kaldiadapt
from kaldiadapt.adapted_dir.models import Models
from kaldiadapt.adapted_dir.reader import Adaptation
from kaldiadapt.adapted_dir.state import STATE_KIND, speaker_stats
from kaldiadapt.drivers.auto import choosing, labelling, passes, progress
from kaldiadapt.io.bundles import read_bundle
from kaldiadapt.io.expdir import copy_structure, read_system, write_system
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.text import write_rows
from kaldiadapt.methods.auto.search_form import with_noise, with_volume_weight
from kaldiadapt.methods.auto.statistics import SparseMoments
from kaldiadapt.methods.auto.words import flattening, word_costs
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.directions import likeliest_blend
from kaldiadapt.methods.fmllr.single import whole_model
from kaldiadapt.methods.pooled.hierarchy import Hierarchy
from kaldiadapt.methods.reestimation import mixed_up
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.transforms import FeatureTransforms, identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.search.decoder import Decoder
from kaldiadapt.settings import AutoSettings, HierarchySettings
from tests.fuzz import STORED
from tests.helpers import contents, settings
from tests.methods.test_mdl import drawn
from tests.toy import DIM, LEXICON, new_speakers, speak, utterances, write_data


def test_planted_variance_scales_are_recovered(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    gmm, scales = system.gmm, np.geomspace(0.5, 2, 12)
    gaussians = random.choice(gmm.num_gauss, 100_000, p=system.mass)
    phones = system.transitions.pdf_owners[gmm.pdf_of_gauss, 0]
    gaussians = gaussians[phones[gaussians] != phones[-1]]
    feats = random.normal(gmm.means[gaussians], np.sqrt(scales * gmm.variances[gaussians])).astype(np.float32)
    moments = Moments.of(feats, Posteriors.from_alignment(gaussians), gmm.num_gauss)
    found = Hierarchy(system, gmm, HierarchySettings()).variance_scales(moments, gmm.means, 200, 50)
    counts = moments.sums[:, -1]
    assert_allclose(np.median(found[counts > 1000], axis=0), scales, rtol=0.05)
    assert_allclose(found[phones == phones[-1]], 1)


def test_a_few_frames_find_a_planted_blend_of_the_training_speakers(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    known = identity(12) + 0.1 * random.standard_normal((6, 12, 13))
    truth = 0.7 * known[0] + 0.3 * known[1]
    speech = drawn(system, np.repeat(truth[None], system.gmm.num_gauss, axis=0), 200, random)
    seen = estimation.collect(system.gmm, whole_model(system), *speech)[0]
    assert np.linalg.norm(likeliest_blend(seen, known) - truth) < 0.25 * np.linalg.norm(known.mean(axis=0) - truth)


def test_word_costs_are_the_posterior_mean_of_each_rate():
    frequencies, own, nobody = np.array([0, 0.5, 0.3, 0.198, 0.002]), np.array([0, 50, 40, 9, 1]), np.zeros(5)
    ratios = np.geomspace(1e-12, 300, 200_000)[:, None]
    beliefs = stats.gamma.pdf(ratios, 0.3, scale=1 / 0.3) * stats.poisson.pmf(own[1:], ratios * 100 * frequencies[1:])
    expected = (ratios**2 * beliefs).sum(axis=0) / (ratios * beliefs).sum(axis=0)
    plain = AutoSettings(word_flattening=0, word_penalty=0, word_others_weight=0.3)
    assert_allclose(np.exp(-2 * word_costs(frequencies, own, nobody, plain)), [1, *expected], rtol=1e-3)
    assert not word_costs(frequencies, nobody, nobody, plain).any()
    assert word_costs(frequencies, own, nobody, plain)[4] < word_costs(frequencies, nobody, own, plain)[4] < 0
    assert_allclose(word_costs(frequencies, nobody, nobody, AutoSettings()), [0, 0.5, 0.5, 0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize(("planted", "expected"), [(0.15, 0.15), (0, 0), (-0.2, 0), (0.7, 0.3)])
def test_the_flattening_of_word_frequencies_is_found_within_its_bounds(planted, expected):
    zipf = 1 / np.arange(1, 5001)
    frequencies, spoken, wanted = (zipf ** (1 - b) / (zipf ** (1 - b)).sum() for b in (0, planted, expected))
    counts = np.random.default_rng(0).multinomial(50_000, spoken)
    assert_allclose(frequencies * np.exp(flattening(frequencies, counts, 0.3)), wanted, rtol=0.08)


def test_a_recognised_word_is_evidence_in_every_utterance_but_its_own(toy, tmp_path):
    said = {"x-0": ["kit", "bat"], "x-1": ["tab", "bat"], "x-2": ["bat", "tab"]}
    random = np.random.default_rng(0)
    data = write_data(tmp_path / "data", {utt: ("x", words, speak(words, random)) for utt, words in said.items()})
    assert toy.decoded(tmp_path / "out", data, adapt="auto").score.errors == 0
    inputs = Inputs(Request(Paths(data=data, exp=toy.exp, graph=toy.graph), settings(auto={"open_vocabulary": 5})))
    models, (kit, never_said) = Models(inputs, tmp_path / "out"), map(inputs.graph_dir.word_ids.get, ("kit", "bit"))
    own, other = models.word_costs("x-0"), models.word_costs("x-1")
    assert own[kit] == pytest.approx(own[never_said], abs=0.05) and other[kit] < other[never_said] - 0.5


@pytest.mark.parametrize(
    ("given", "beam"),
    [({"acwt": 0.07}, 16), ({"acwt": 0.03}, 11), ({"acwt": 0.03, "beam": 9}, 9), ({"acwt": 0.07, "beam": 9}, 12)],
)
def test_the_last_beam_follows_the_scale_but_never_narrows_a_given_one(toy, tmp_path, monkeypatch, given, beam):
    adapted, decode, widths = toy.adapted(tmp_path / "adapted"), Decoder.decode, set()
    monkeypatch.setattr(Decoder, "decode", lambda *args: widths.add(round(args[3].width, 6)) or decode(*args))
    toy.decoded(tmp_path / "out", adapted=adapted, settings=settings(search=given, auto={"open_vocabulary": 5}))
    assert widths == {beam}


def test_the_volume_weight_scales_only_the_normaliser(toy):
    system = read_system(toy.exp)
    gmm, frame = system.gmm, np.random.default_rng(0).standard_normal(12)
    volumes, distances = 0.5 * np.log(gmm.variances).sum(axis=1), ((frame - gmm.means) ** 2 / gmm.variances).sum(axis=1)
    scores = with_volume_weight(gmm, system.mass, 0.6).natural @ [*frame, *frame**2, 1]
    constant = -0.4 * system.mass @ volumes - 6 * np.log(2 * np.pi)
    assert_allclose(scores, np.log(gmm.weights) - 0.5 * distances - 0.6 * volumes + constant, rtol=1e-4)


def test_a_noise_unlike_any_speech_does_not_become_words(toy, tmp_path):
    system, random = read_system(toy.exp, Lang(toy.lang).phone_list("silence")), np.random.default_rng(0)
    gmm = mixed_up(mixed_up(system.gmm, np.full(system.gmm.num_pdfs, 4), 0), np.full(system.gmm.num_pdfs, 4), 1)
    system, items = replace(system, gmm=gmm), utterances("t0", 20, 0.05, "noisy")
    noisy = {utt: (*one[:2], np.vstack([one[2], random.normal(0, 3, (20, DIM))])) for utt, one in items.items()}
    data, errors = write_data(tmp_path / "data", noisy), {}
    for weight in (0, 0.05):
        copy_structure(toy.exp, tmp_path / "exp")
        write_system(tmp_path / "exp", replace(system, gmm=with_noise(gmm, system, AutoSettings(noise_weight=weight))))
        errors[weight] = toy.decoded(tmp_path / "out", data, exp=tmp_path / "exp").score.errors
    assert errors[0] >= 10 and errors[0.05] <= 2


def test_adapted_word_frequencies_settle_homophones(own, tmp_path):
    twins = [(f"{name}{n}", LEXICON[word]) for name, word in (("aaa", "kit"), ("zzz", "bat")) for n in range(20)]
    write_rows(own.root / "lexicon.txt", [*LEXICON.items(), *twins])
    lang = kaldiadapt.prepare_lang(own.root / "lexicon.txt", tmp_path / "lang").folder
    graph = kaldiadapt.make_graph(lang, own.exp, tmp_path / "graph").folder
    adapted = kaldiadapt.adapt(own.adapt, lang, own.exp, tmp_path / "a").folder

    def strangers(**auto):
        kaldiadapt.decode(graph, own.test, tmp_path / "d", exp=own.exp, adapted=adapted, settings=settings(auto=auto))
        return len(re.findall("aaa|zzz", (tmp_path / "d/hyp.txt").read_text()))

    assert strangers() > 5 and strangers(open_vocabulary=5) == 0


def test_a_long_speakers_statistics_hold_the_speech_that_the_choice_did_not_see(toy, tmp_path, monkeypatch):
    def seen(name):
        folder = toy.adapted(tmp_path / name, data, ali=aligned, settings=settings(auto={"iterations": 1}))
        return speaker_stats(read_bundle(folder / "state/0.npz", STATE_KIND).arrays, read_system(toy.exp)).folds

    data = write_data(tmp_path / "data", utterances("x", 60, 0.2))
    aligned, sampled, select = kaldiadapt.align(data, toy.lang, toy.exp, tmp_path / "ali").folder, [], choosing.select
    whole = seen("whole")
    monkeypatch.setattr(progress, "_SAMPLE_FRAMES", 1300)
    monkeypatch.setattr(choosing, "select", lambda *args, **more: sampled.extend(args[1]) or select(*args, **more))
    for found, expected in zip(seen("sampled"), whole, strict=True):
        assert np.array_equal(found.ids, expected.ids)
        assert_allclose(found.sums, expected.sums, rtol=1e-3, atol=1e-3)
    assert sum(len(fold.feats) for fold in sampled) < 2000


@pytest.mark.parametrize("count", [1, 2, 20])
def test_sums_without_squares_imply_the_spread_that_speech_of_the_model_has(toy, count):
    gmm, random, ratios = read_system(toy.exp).gmm, np.random.default_rng(count), []
    for _ in range(100):
        frames = random.normal(gmm.means, np.sqrt(gmm.variances), (count, *gmm.means.shape))
        sums = np.column_stack([frames.sum(axis=0), np.full(gmm.num_gauss, count)])
        squares = SparseMoments(np.arange(gmm.num_gauss), sums).transformed(FeatureTransforms(), gmm).squares
        ratios.append((squares - 2 * gmm.means * sums[:, :-1] + count * gmm.means**2) / count / gmm.variances)
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


def test_each_speaker_is_probed_once_on_all_their_utterances_however_they_are_cut(toy, tmp_path, monkeypatch):
    data, probed = write_data(tmp_path / "data", utterances("x", 1, 0.2) | utterances("y", 9, 0.2)), []
    for module in (passes, labelling):
        monkeypatch.setattr(module, "best_start", lambda _, group, __: probed.append((group.key, len(group.utts))) or 0)
    toy.adapted(tmp_path / "out", data)
    assert sorted(probed) == [("x", 1), ("y", 9)]


def test_a_stored_model_is_the_one_that_decoded_even_from_counts_in_text(own, tmp_path):
    counts = np.random.default_rng(0).uniform(1, 1e4, read_system(own.exp).gmm.num_pdfs)
    (own.exp / "final.occs").write_text(f"[ {' '.join(f'{count:.3f}' for count in counts)} ]\n")
    folder = own.decoded(tmp_path / "out", adapt="auto").folder
    used = Adaptation(folder, read_system(own.exp, Lang(own.lang).phone_list("silence")))
    assert Adaptation(folder).model("x").gmm.natural.tobytes() == used.model("x").gmm.natural.tobytes()


def test_a_pass_whose_score_falls_is_not_kept(toy, tmp_path, monkeypatch):
    label = passes._Passes._label

    def worse_after_one(self, step, *rest):
        loss = 1e6 if step == "label2" else 0
        found = label(self, step, *rest).items()
        return {key: replace(one, scores={utt: x - loss for utt, x in one.scores.items()}) for key, one in found}

    runs = {"one": settings(auto={"passes": 1}), "two": settings(auto={"passes": 2, "min_gain": 0})}
    models = {
        name: contents(toy.decoded(tmp_path / name, adapt="auto", settings=s).folder)["models.ark"]
        for name, s in runs.items()
    }
    monkeypatch.setattr(passes._Passes, "_label", worse_after_one)
    fallen = contents(toy.decoded(tmp_path / "fallen", adapt="auto", settings=runs["two"]).folder)["models.ark"]
    assert fallen == models["one"] != models["two"]


@pytest.mark.parametrize("method", ["auto", "pooled"])
def test_adaptation_goes_on_from_an_enrolment(toy, tmp_path, method):
    enrolled = toy.adapted(tmp_path / "a", write_data(tmp_path / "data", new_speakers("a", 2)), method=method)
    runs = {
        "enrolled": {"adapted": enrolled},
        "alone": {"adapt": method},
        "both": {"adapted": enrolled, "adapt": method},
    }
    # Four takes, since a single word can decide one.
    data = [write_data(tmp_path / take, new_speakers(take)) for take in "bcde"]
    errors = {
        name: sum(toy.decoded(tmp_path / name, one, **options).score.errors for one in data)
        for name, options in runs.items()
    }
    assert errors["both"] <= errors["alone"] and errors["both"] <= errors["enrolled"]
    means = {name: Adaptation(tmp_path / name).model("x").gmm.means for name in ("alone", "both")}
    assert not np.allclose(means["both"], means["alone"]) and not np.allclose(
        means["both"], Adaptation(enrolled).model("x").gmm.means
    )


def test_an_enrolment_from_another_microphone_is_set_aside(toy, tmp_path):
    def through(items, channel):
        return {utt: (who, words, feats @ channel) for utt, (who, words, feats) in items.items()}

    swapped = np.eye(DIM, dtype=np.float32)[[1, 0, 2, 3]]
    enrolled = toy.adapted(tmp_path / "a", write_data(tmp_path / "old", through(utterances("x", 30, 0.2), swapped)))
    data = write_data(tmp_path / "new", utterances("x", 24, 0.2, "b"))
    assert toy.decoded(tmp_path / "enrolled", data, adapted=enrolled).score.errors > 20
    alone, both = (toy.decoded(tmp_path / "out", data, adapt="auto", adapted=one).score for one in (None, enrolled))
    assert both.errors <= alone.errors


@pytest.mark.parametrize("name", ["auto", "mdl", "pooled", "corpus", "profile-tree"])
def test_a_version_1_dir_serves_as_a_start(tmp_path, name):
    arguments = STORED / "graph", STORED / "data", tmp_path
    assert kaldiadapt.decode(*arguments, exp=STORED / "exp", adapted=STORED / name, adapt="auto").skipped == {}


def test_the_acoustic_scale_falls_with_confidence_and_a_given_one_wins(toy, tmp_path):
    random, scales = np.random.default_rng(0), {}
    for noise in (0, 4):
        items = {u: (who, words, random.normal(x, noise)) for u, (who, words, x) in new_speakers("b", 24).items()}
        data = write_data(tmp_path / "data", items)
        result = toy.decoded(tmp_path / "out", data, adapt="auto")
        scales[noise] = kaldiadapt.info(result.folder)["acoustic_scale"]
    assert (
        scales[4] < scales[0]
        and f"--acoustic-scale={scales[4]} " in (result.folder / "decode_with_kaldi.sh").read_text()
    )
    given = settings(search={"acwt": scales[4]})
    again = [toy.decoded(tmp_path / "b", data, adapted=result.folder, settings=one).score for one in (None, given)]
    assert again == [result.score] * 2
    fixed = toy.decoded(tmp_path / "c", data, adapt="auto", settings=settings(search={"acwt": 0.06})).folder
    assert "--acoustic-scale=0.06 " in (fixed / "decode_with_kaldi.sh").read_text()
