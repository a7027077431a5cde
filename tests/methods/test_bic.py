"""Mixture allocation: planted sizes, exact budgets, odd data, and the folder that it writes."""

import itertools

import numpy as np
import pytest

import kaldiadapt
from kaldiadapt.io.models import read_model
from kaldiadapt.methods.bic.allocation import gaussian_cost, sizes_at, sizes_by_occupancy, sizes_for_budget
from kaldiadapt.methods.bic.ladder import climb, cross_validated
from kaldiadapt.settings import RULES, BicSettings
from tests.helpers import AN4, needs_shared, settings

QUICK = settings(bic={"iterations": 2, "realign_every": 1, "max_components": 8})


def resized(toy, out, **options):
    return kaldiadapt.bic(toy.train, toy.lang, toy.exp, out, **{"settings": QUICK} | options).folder


def rows_of(path):
    head, *rows = (line.split("\t") for line in path.read_text().splitlines())
    return [dict(zip(head, row, strict=True)) for row in rows]


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8])
def test_planted_sizes_are_recovered(size):
    random = np.random.default_rng(size)
    frames = random.normal(4 * random.standard_normal((size, 10))[random.integers(size, size=3000)]).astype(np.float32)
    loglikes = np.array([[loglike for _, loglike in climb(frames, 12, BicSettings(), np.ones(10))]])
    assert sizes_at(loglikes, gaussian_cost(np.array([3000]), 10), 1.0).item() == size
    assert cross_validated(frames, 12, BicSettings(), np.ones(10)).argmax() + 1 == size


@pytest.mark.parametrize("seed", range(10))
def test_every_budget_is_met_and_the_choice_equals_brute_force(seed):
    loglikes = np.sort(np.random.default_rng(seed).exponential(size=(4, 4)))[:, ::-1].cumsum(axis=1)
    choices = np.array(list(itertools.product(range(4), repeat=4)))
    totals = loglikes[np.arange(4), choices].sum(axis=1)
    for budget in range(4, 17):
        sizes, _ = sizes_for_budget(loglikes, np.ones(4), budget)
        best = choices[np.where(choices.sum(axis=1) + 4 == budget, totals, -np.inf).argmax()] + 1
        assert sizes.tolist() == best.tolist()


def test_the_controls_follow_occupancy_or_nothing():
    frames, limits = np.array([1, 16, 81, 256]) * 100, np.full(4, 32)
    assert sizes_by_occupancy(frames, limits, 0.25, 30).tolist() == [3, 6, 9, 12]
    assert sizes_by_occupancy(frames, limits, 0, 20).tolist() == [5, 5, 5, 5]


@pytest.mark.parametrize(
    "frames", [np.ones((200, 3)), np.zeros((1, 3)), np.eye(3), np.tile([[0, 1, 5], [0, 2, 5]], (50, 1))]
)
def test_few_or_constant_frames_give_valid_mixtures(frames):
    for mixture, loglike in climb(frames.astype(np.float32), 4, BicSettings(), np.ones(3)):
        assert np.isfinite(loglike) and np.isfinite(mixture.natural()).all() and (mixture.variances > 0).all()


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


def test_the_table_keeps_true_counts_when_frames_are_capped(toy, tmp_path):
    capped = settings(bic={"iterations": 1, "max_frames": 100})
    tables = [
        rows_of(resized(toy, tmp_path / n, penalty=1, settings=s) / "sizes.tsv")
        for n, s in (("a", QUICK), ("b", capped))
    ]
    assert [row["frames"] for row in tables[0]] == [row["frames"] for row in tables[1]]
    assert max(int(row["frames"]) for row in tables[1]) > 100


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
