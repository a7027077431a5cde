"""Mixture allocation: planted sizes, exact budgets, odd data, and the folder that it writes."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import kaldiadapt
from kaldiadapt.io.models import read_model
from kaldiadapt.methods.bic.allocation import gaussian_cost, sizes_at, sizes_by_occupancy, sizes_for_budget
from kaldiadapt.methods.bic.discriminative import believed_states, discriminated
from kaldiadapt.methods.bic.ladder import climb, cross_validated, sampled_ladder
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.settings import RULES, BicSettings
from tests.helpers import AN4, needs_shared, settings

QUICK = settings(bic={"iterations": 2, "realign_every": 1, "max_components": 8})


def resized(toy, out, **options):
    return kaldiadapt.bic(toy.train, toy.lang, toy.exp, out, **{"settings": QUICK} | options).folder


def rows_of(path):
    head, *rows = (line.split("\t") for line in path.read_text().splitlines())
    return [dict(zip(head, row, strict=True)) for row in rows]


def drawn(size, count, dim=10):
    random = np.random.default_rng(size)
    return random.normal(4 * random.standard_normal((size, dim))[random.integers(size, size=count)]).astype(np.float32)


def size_at_lambda_one(sample, frames, own, trained=None):
    _, loglikes = sampled_ladder(sample, frames, own, np.ones(sample.shape[1]), trained)
    return sizes_at(loglikes[None], gaussian_cost(np.array([frames]), sample.shape[1]), 1.0).item()


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8])
def test_planted_sizes_are_recovered(size):
    frames, own = drawn(size, 3000), BicSettings(max_components=12)
    assert size_at_lambda_one(frames, 3000, own) == size
    assert cross_validated(frames, 12, own, np.ones(10)).argmax() + 1 == size
    too_large = climb(frames, 10, own, np.ones(10))[-1].mixture
    assert size_at_lambda_one(frames, 3000, own, too_large) == size


@pytest.mark.parametrize("frames", [16_000, 60_000, 1_000_000])
@pytest.mark.parametrize("size", [1, 4])
def test_a_sample_of_a_large_pdf_gives_the_planted_size(size, frames):
    assert size_at_lambda_one(drawn(size, 16_000, 39), frames, BicSettings()) == size


def test_the_bic_value_equals_a_direct_computation():
    frames = drawn(3, 400, 2)
    ladder, loglikes = sampled_ladder(frames, 400, BicSettings(max_components=5), np.ones(2))
    direct = []
    for size, one in enumerate((rung.mixture for rung in ladder), 1):
        densities = norm.logpdf(frames[:, None], one.means, np.sqrt(one.variances)).sum(axis=2)
        direct.append(logsumexp(densities, b=one.weights, axis=1).sum() - 5 * size * np.log(400) / 2)
    assert_allclose(loglikes - gaussian_cost(np.array([400]), 2) * np.arange(1, 6), direct, atol=0.05)


@pytest.mark.parametrize("seed", range(10))
def test_every_budget_is_met_and_the_choice_equals_brute_force(seed):
    """As on real ladders, a rung may gain more than the one before or lose, and pdfs differ in cost and height."""
    random = np.random.default_rng(seed)
    costs = gaussian_cost(random.integers(50, 50_000, 4), 39)
    gains = costs[:, None] * random.normal(3 / np.arange(1, 6), 0.8, (4, 5))
    gains[np.arange(5) >= np.array([[5], [2], [4], [5]])] = -np.inf
    choices = np.array(list(itertools.product(range(5), repeat=4)))
    worth = (gains.cumsum(axis=1) / costs[:, None])[np.arange(4), choices].sum(axis=1)
    for budget in range(4, 17):
        sizes, _ = sizes_for_budget(gains.cumsum(axis=1), costs, budget)
        assert (
            sizes.tolist()
            == (choices[np.where(choices.sum(axis=1) + 4 == budget, worth, -np.inf).argmax()] + 1).tolist()
        )


def test_the_controls_follow_occupancy_or_nothing():
    frames, limits = np.array([1, 16, 81, 256]) * 100, np.full(4, 32)
    assert sizes_by_occupancy(frames, limits, 0.25, 30).tolist() == [3, 6, 9, 12]
    assert sizes_by_occupancy(frames, limits, 0, 20).tolist() == [5, 5, 5, 5]


@pytest.mark.parametrize(
    "frames", [np.ones((200, 3)), np.zeros((1, 3)), np.eye(3), np.tile([[0, 1, 5], [0, 2, 5]], (50, 1))]
)
def test_few_or_constant_frames_give_valid_mixtures(frames):
    for rung in climb(frames.astype(np.float32), 4, BicSettings(), np.ones(3)):
        assert (
            np.isfinite(rung.fit) and np.isfinite(rung.mixture.natural()).all() and (rung.mixture.variances > 0).all()
        )


@pytest.mark.parametrize(("rule", "budget"), list(zip(RULES, (37, 45, 101, 90), strict=True)))
def test_a_model_shrinks_or_grows_to_its_budget_and_the_old_graph_decodes_it(toy, tmp_path, rule, budget):
    out = resized(toy, tmp_path / "bic", num_gauss=budget, rule=rule)
    table = rows_of(out / "sizes.tsv")
    assert read_model(out / "final.mdl").gmm.sizes.tolist() == [int(row["gaussians"]) for row in table]
    assert kaldiadapt.info(out)["gaussians"] == budget and kaldiadapt.info(out)["has_alignments"]
    assert {row["frames"] for row in table if row["phone"] == "SPN"} == {"0"}
    assert toy.decoded(tmp_path / "d", toy.train, exp=out).score.wer < 5


def test_a_size_in_bytes_is_filled_and_not_exceeded(toy, tmp_path):
    size = (resized(toy, tmp_path, max_size="10KB") / "final.mdl").stat().st_size
    assert 10_000 - 4 * 26 < size <= 10_000


def test_capped_frames_keep_the_true_counts_and_earn_no_more_gaussians(toy, tmp_path):
    capped = settings(bic={"iterations": 1, "max_frames": 100})
    tables = [
        rows_of(resized(toy, tmp_path / n, penalty=1, settings=s) / "sizes.tsv")
        for n, s in (("a", QUICK), ("b", capped))
    ]
    assert [row["frames"] for row in tables[0]] == [row["frames"] for row in tables[1]]
    assert max(int(row["frames"]) for row in tables[1]) > 100
    whole, sampled = (np.array([int(row["gaussians"]) for row in table]) for table in tables)
    assert sampled.sum() <= whole.sum() and (sampled <= whole + 1).all()


def test_an_impossible_budget_names_the_range(toy, tmp_path, refused):
    assert "Choose from 28 to " in refused("bic", toy.train, toy.lang, toy.exp, tmp_path, "--num-gauss", 5)


@pytest.mark.parametrize("with_graph", [False, True])
def test_a_sweep_keeps_its_best_model(toy, tmp_path, with_graph):
    out = resized(toy, tmp_path, sweep=[28, 50, 110], **({"dev": toy.test, "graph": toy.graph} if with_graph else {}))
    rows = rows_of(out / "sweep.tsv")
    best = min(rows, key=lambda row: float(row["wer"]) if with_graph else -float(row["held_out_loglike"]))
    assert best["chosen"] == "*" and kaldiadapt.info(out)["gaussians"] == int(best["gaussians"])
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")


@needs_shared
def test_a_sat_system_stays_whole(tmp_path):
    exp, out = AN4 / "exp/tri3", tmp_path / "bic"
    quick = settings(bic={"iterations": 2, "max_components": 8})
    kaldiadapt.bic(AN4 / "data/train", AN4 / "data/lang", exp, out, num_gauss=1500, settings=quick)
    assert all((out / name).exists() for name in ("final.alimdl", "final.mat", "final.occs", "trans.1", "splice_opts"))
    for name, adapted in (("plain", None), ("stock", exp / "decode_test")):
        assert kaldiadapt.decode(exp / "graph", AN4 / "data/test", out / name, adapted=adapted).score.wer < 10


def test_discrimination_moves_a_boundary_towards_the_one_that_errs_least(toy):
    """Pdfs of two phones, with one Gaussian each, for frames that are far from normal."""
    random, transitions = np.random.default_rng(0), read_model(toy.exp / "final.mdl").transitions
    frames = np.concatenate([random.exponential(1, 4000), -random.exponential(0.2, 4000)])[:, None].astype(np.float32)
    pair = [0, int((transitions.pdf_owners[:, 0] != transitions.pdf_owners[0, 0]).argmax())]
    pdfs, count = np.repeat(pair, 4000), transitions.num_pdfs
    means, variances = np.full((count, 1), 100.0), np.ones((count, 1))
    means[pair, 0], variances[pair, 0] = frames.reshape(2, -1).mean(axis=1), frames.reshape(2, -1).var(axis=1)
    gmm = anchor = GmmSet.from_moments(np.arange(count + 1), np.ones(count), means, variances)
    for _ in range(10):
        model = AcousticModel(transitions, gmm)
        believed, _ = model.gaussian_posteriors(
            frames, believed_states(model, frames, pdfs, np.zeros(count, np.float32), 1)
        )
        stats = (Moments.of(frames, one, count) for one in (Posteriors.from_alignment(pdfs), believed))
        gmm = discriminated(gmm, *stats, anchor, 1)
    before, after = (
        (AcousticModel(transitions, one).loglikes(frames).argmax(1) != pdfs).mean() for one in (anchor, gmm)
    )
    assert after < 0.8 * before and np.allclose(np.delete(gmm.means, pair), 100)
