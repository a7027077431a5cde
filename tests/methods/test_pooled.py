"""The streams of the pooled method, against closed forms and numerical integration."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from kaldiadapt.arrays import with_ones
from kaldiadapt.io.expdir import read_system
from kaldiadapt.methods.pooled.hierarchy import Hierarchy, nested_shifts
from kaldiadapt.methods.pooled.mllr import TreeMllr
from kaldiadapt.methods.pooled.smooth import SmoothShifts, positions, prior_covariance
from kaldiadapt.methods.pooled.streams import Normal, forget, pool, quasi_bayes, sigmoid_weight
from kaldiadapt.methods.priors import SpeakerPrior, estimate_prior
from kaldiadapt.settings import HierarchySettings
from tests.helpers import contents, settings


def normal(mean, variance):
    return Normal(np.array(mean, float).reshape(-1, 1), np.array(variance, float).reshape(-1, 1))


def moments_of(density):
    mass, first, second = (quad(lambda x, n=n: x**n * density(x), -30, 30, limit=200)[0] for n in range(3))
    return first / mass, second / mass - (first / mass) ** 2


def test_pooled_moments_agree_with_numerical_integration():
    parts = [(0.2, -1.0, 0.5), (0.5, 2.0, 1.5), (0.3, 4.0, 3.0)]
    pooled = pool([normal(mean, variance) for _, mean, variance in parts], [np.array([part[0]]) for part in parts])
    expected = moments_of(lambda x: sum(weight * norm.pdf(x, mean, variance**0.5) for weight, mean, variance in parts))
    assert_allclose([pooled.mean.item(), pooled.variance.item()], expected)


@pytest.mark.parametrize("decay", [1, 0.6])
def test_quasi_bayes_is_the_posterior_under_a_tempered_prior(decay):
    frames, variance = np.array([1.0, 2.5, 1.5]), 2.0
    sums = np.array([[frames.sum(), len(frames)]])
    found = quasi_bayes(forget(normal(-1, 0.8), decay, None), sums, np.array([[1 / variance]]))
    expected = moments_of(
        lambda x: norm.pdf(x, -1, 0.8**0.5) ** decay * norm.pdf(frames, x, variance**0.5).prod() * 1e6
    )
    assert_allclose([found.mean.item(), found.variance.item()], expected, rtol=1e-6)


def test_refreshing_returns_to_the_starting_prior():
    belief, start = normal(5, 0.01), normal(0, 1)
    for _ in range(200):
        belief = forget(belief, 0.8, start)
    assert_allclose([belief.mean.item(), belief.variance.item()], [0, 1], atol=1e-6)


def test_a_correlated_neighbour_moves_as_in_the_joint_posterior():
    rho, variances = 0.7, np.array([0.5, 2.0])
    prior = SpeakerPrior(np.ones((2, 1)), 1, np.array([[1], [0]]), np.full((2, 1), rho))
    found = quasi_bayes(normal([0, 0], variances), np.array([[12.0, 4], [0, 0]]), np.ones((2, 1)), prior)
    covariance = np.sqrt(np.outer(variances, variances)) * [[1, rho], [rho, 1]]
    posterior = np.linalg.inv(np.linalg.inv(covariance) + np.diag([4, 0]))
    assert_allclose(found.mean.ravel(), posterior @ [12, 0], rtol=1e-5)
    assert_allclose(found.variance.ravel(), np.diag(posterior), rtol=1e-5)


def test_the_sigmoid_weight_is_zero_until_a_gaussian_is_seen():
    assert_allclose(sigmoid_weight(np.array([0, 5, 20]), 0.2, 1), [0, 0.5, 1 / (1 + np.exp(-3))])


def test_nested_shifts_equal_the_dense_posterior():
    random = np.random.default_rng(0)
    pdfs, phones = np.array([0, 0, 1, 2, 2, 3]), np.array([0, 0, 1, 1])
    levels = [(pdfs, np.array([5.0])), (phones, np.array([2.0])), (None, np.array([3.0]))]
    precisions, residuals = random.uniform(0.1, 5, (6, 1)), random.standard_normal((6, 1))
    design = np.hstack([np.eye(6), np.eye(4)[pdfs], np.eye(2)[phones[pdfs]]])
    system = design.T @ (precisions * design) + np.diag([5.0] * 6 + [2.0] * 4 + [3.0] * 2)
    found = nested_shifts(precisions, precisions * residuals, levels)
    assert_allclose(found, design @ np.linalg.solve(system, design.T @ (precisions * residuals)), rtol=1e-4)


def test_smooth_shifts_with_every_direction_equal_exact_gaussian_process_regression(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    gmm, points = system.gmm, positions(system.gmm, system.mass, 0.6)
    counts = (random.uniform(1, 9, gmm.num_gauss) * (np.arange(gmm.num_gauss) % 3 > 0)).astype(np.float32)
    offsets, seen = random.standard_normal(gmm.means.shape), counts > 0
    sums = (2 * counts[:, None] * with_ones(gmm.means + offsets)).astype(np.float32)
    covariance = prior_covariance(points, points[seen], 0.075)
    exact = covariance @ np.linalg.solve(covariance[seen] + np.diag(3 / counts[seen]), offsets[seen])
    found = SmoothShifts(gmm, system.mass, HierarchySettings(directions=gmm.num_gauss)).fitted(
        sums, gmm.means, counts, 3
    )
    assert_allclose(found, exact, atol=2e-3)


@pytest.mark.parametrize("directions", [0, 128])
def test_the_hierarchy_carries_a_planted_map_to_unseen_gaussians(toy, directions):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    gmm, seen = system.gmm, np.arange(system.gmm.num_gauss) % 4 > 0
    planted = 1.1 * gmm.means + random.standard_normal(12)
    own = HierarchySettings(directions=directions, gaussian_frames=1e4)
    found = Hierarchy(system, gmm, own).means(1e4 * seen[:, None] * with_ones(planted))
    assert np.abs(found - planted)[~seen].mean() < 0.1 * np.abs(gmm.means - planted)[~seen].mean()


@pytest.mark.parametrize("block", [4, 12])
def test_mllr_recovers_a_planted_transform_also_for_unseen_gaussians(toy, block):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    matrix = 0.2 * random.standard_normal((12, 12)) * np.kron(np.eye(12 // block), np.ones((block, block)))
    offsets = system.gmm.means @ matrix.T + random.standard_normal(12)
    counts = 1e4 * (np.arange(system.gmm.num_gauss) % 4 > 0)
    mllr = TreeMllr(system.gmm, system.regtree(4), system.mass, block)
    rows = mllr.thresholded(counts, offsets * (counts > 0)[:, None], counts.sum() - 1)
    assert_allclose(mllr.offsets(rows), offsets, atol=0.02)


def test_the_prior_finds_planted_spread_and_neighbours(toy):
    gmm, random = read_system(toy.exp).gmm, np.random.default_rng(0)
    partners = np.minimum(np.arange(gmm.num_gauss) ^ 1, gmm.num_gauss - 1)

    def speaker():
        shifts = 0.5 * random.standard_normal(gmm.means.shape)[np.arange(gmm.num_gauss) // 2]
        return 1000 * np.column_stack([gmm.means + shifts * np.sqrt(gmm.variances), np.ones(gmm.num_gauss)])

    prior = estimate_prior(gmm, (speaker() for _ in range(80)), 1)
    assert np.median(prior.frames) == pytest.approx(1 / 0.5**2, rel=0.1)
    assert np.array_equal(prior.neighbours[:-1, 0], partners[:-1])


@pytest.mark.parametrize("streams", [["qb"], ["correlated"], ["mllr"], ["qb", "mllr"], ["hierarchical", "correlated"]])
@pytest.mark.parametrize("online", [False, True])
def test_each_stream_helps(toy, unadapted, tmp_path, streams, online):
    chosen = settings(pooled={"streams": streams})
    adapted = toy.adapted(tmp_path / "a", method="pooled", train=toy.train, online=online, settings=chosen)
    assert toy.decoded(tmp_path / "d", adapted=adapted).score.errors < unadapted.score.errors


def test_the_three_architectures_differ(toy, tmp_path):
    archives = []
    for name in "abc":
        chosen = settings(pooled={"streams": ["qb", "correlated", "mllr"], "architecture": name})
        adapted = toy.adapted(tmp_path / name, method="pooled", train=toy.train, online=True, settings=chosen)
        archives.append(contents(adapted)["models.ark"])
    assert all(first != second for first, second in itertools.combinations(archives, 2))
