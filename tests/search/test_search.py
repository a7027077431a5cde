"""Scoring, search and alignment, against brute force and an independent decoder."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import kaldiadapt
from kaldiadapt.io.models import read_model
from kaldiadapt.io.text import fields, numbered_lines, read_transcripts
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.graph import Graph
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.search import engine
from kaldiadapt.search.decoder import Decoder
from kaldiadapt.search.engine import Beam
from kaldiadapt.search.wer import bootstrap_interval, count_errors
from tests.helpers import settings
from tests.toy import LEXICON


def test_likelihoods_behind_a_transform_equal_the_densities(toy):
    base, random = read_model(toy.exp / "final.mdl"), np.random.default_rng(0)
    gmm, transform = base.gmm, np.eye(12, 13) + 0.1 * random.standard_normal((12, 13))
    feats = random.standard_normal((300, 12)).astype(np.float32)
    seen = feats @ transform[:, :-1].T + transform[:, -1]
    densities = norm.logpdf(seen[:, None], gmm.means, gmm.variances**0.5).sum(axis=2) + np.log(gmm.weights)
    expected = [logsumexp(densities[:, start:end], axis=1) for start, end in itertools.pairwise(gmm.offsets)]
    found = AcousticModel(base.transitions, gmm, transform).loglikes(feats)
    assert_allclose(found.T, expected + np.linalg.slogdet(transform[:, :-1])[1], rtol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_the_best_path_and_posteriors_equal_enumeration(toy, seed):
    model, random = read_model(toy.exp / "final.mdl"), np.random.default_rng(seed)
    labels = random.integers(1, model.transitions.num_ids, 12)
    edges = [(index % 4, label, index, random.random(), random.integers(4)) for index, label in enumerate(labels)]
    edges += [(0, 0, 0, 0.3, 1), (1, 0, 0, 0.2, 3)]
    graph, feats = Graph.from_edges(edges, dict.fromkeys(range(4), 0.5)), random.standard_normal((4, 12), np.float32)
    loglikes = 0.02 * model.loglikes(feats)[:, model.transitions.pdf_of_id]

    def paths(state, ids, score):
        if len(ids) == len(feats):
            yield ids, score - 0.5
        for label, _, cost, target in graph.leaving(state):
            if label == 0:
                yield from paths(target, ids, score - cost)
            elif len(ids) < len(feats):
                yield from paths(target, [*ids, label], score - cost + loglikes[len(ids), label])

    ids, scores = map(np.array, zip(*paths(0, [], 0.0), strict=True))
    found = Decoder(graph, model.transitions).decode(model, feats, Beam(0.02, 1000, lattice=1000))
    assert found.path.alignment.tolist() == ids[scores.argmax()].tolist()
    assert found.path.score == pytest.approx(scores.max(), abs=1e-3)
    expected, states = np.zeros((len(feats), model.gmm.num_pdfs)), found.states(model.transitions, 1.0)
    np.add.at(
        expected, (np.arange(len(feats)), model.transitions.pdf_of_id[ids]), np.exp(scores - logsumexp(scores))[:, None]
    )
    assert_allclose(states.weights, expected[states.frames, model.transitions.pdf_of_id[states.ids]], atol=0.01)
    assert np.array_equal(states.ids, found.path.alignment)


def test_both_back_ends_give_the_same_words(toy, unadapted, tmp_path):
    other = toy.decoded(tmp_path, settings=settings(search={"backend": "kaldi-decoder"}))
    assert (other.folder / "hyp.txt").read_text() == (unadapted.folder / "hyp.txt").read_text()


def test_pruning_a_full_buffer_changes_nothing(toy, monkeypatch):
    found = []
    for room in (1 << 21, 500):
        monkeypatch.setattr(engine, "_FIRST_ROOM", room)
        context = Inputs(Request(Paths(data=toy.test, exp=toy.exp, graph=toy.graph)))
        feats = np.concatenate([context.data.features(utt, context.system) for utt in context.data.utterances_of["x"]])
        found.append(context.decoder.decode(context.system.unadapted, feats, Beam(0.05, 13, 1000, 6)))
    assert np.array_equal(found[0].path.alignment, found[1].path.alignment)
    assert len(found[0].raw.links) == pytest.approx(len(found[1].raw.links), rel=1e-3)
    weights = [one.states(context.system.transitions, 1.0).weights.sum() for one in found]
    assert weights[0] == pytest.approx(weights[1], rel=1e-3)


@pytest.mark.parametrize("adapt", [None, "auto"])
def test_ctm_spells_the_transcripts_and_covers_the_time(toy, tmp_path, adapt):
    kaldiadapt.align(toy.test, toy.lang, toy.exp, tmp_path, adapt=adapt)
    words, phones = (
        [fields(line) for _, line in numbered_lines(tmp_path / name)] for name in ("words.ctm", "phones.ctm")
    )
    for utt, text in read_transcripts(toy.test / "text").items():
        assert [row[4] for row in words if row[0] == utt] == text
        own = [(float(start), float(span), phone) for key, _, start, span, phone in phones if key == utt]
        assert " ".join(phone for _, _, phone in own if phone != "SIL") == " ".join(LEXICON[word] for word in text)
        assert_allclose([start for start, _, _ in own], np.cumsum([0, *(span for _, span, _ in own[:-1])]))
        in_words = sum(float(row[3]) for row in words if row[0] == utt)
        assert in_words == pytest.approx(sum(span for _, span, phone in own if phone != "SIL"))


def test_errors_of_each_kind():
    score = count_errors(
        {"a": list("abc"), "b": ["é"], "c": ["x"], "d": []}, {"a": list("axcd"), "b": ["e\u0301"], "d": ["y"]}
    )
    assert (score.words, score.insertions, score.deletions, score.substitutions, score.missing) == (5, 2, 1, 1, 1)


def test_the_bootstrap_interval_is_near_the_normal_one():
    errors = np.random.default_rng(0).binomial(10, 0.3, 1000)
    assert_allclose(
        bootstrap_interval(errors, np.full(1000, 10)),
        10 * (errors.mean() + np.array([-1.96, 1.96]) * errors.std() / 1000**0.5),
        atol=0.1,
    )
