"""MDL tree-cut fMLLR, against brute force and planted transforms."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

from kaldiadapt.io.expdir import read_system
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.inversion import invert_rows
from kaldiadapt.methods.fmllr.single import prior_frame
from kaldiadapt.methods.mdl.cut import best_form, optimal_cut
from kaldiadapt.methods.mdl.learner import MdlLearner
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.kernels import keep_shares
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import identity
from tests.helpers import settings


def random_tree(leaves, random):
    parents, open_nodes = np.full(2 * leaves - 1, 2 * leaves - 2), list(range(leaves))
    for parent in range(leaves, len(parents)):
        random.shuffle(open_nodes)
        parents[open_nodes[:2]], open_nodes = parent, [*open_nodes[2:], parent]
    return RegressionTree(parents, np.arange(leaves))


@pytest.mark.parametrize("seed", range(20))
def test_the_cut_equals_brute_force(seed):
    random = np.random.default_rng(seed)
    tree = random_tree(random.integers(2, 7), random)
    lengths = tree.covers.sum(axis=1) + random.standard_normal(tree.num_nodes)
    masks = np.array(list(itertools.product([0, 1], repeat=tree.num_nodes)))
    cuts = masks[(masks @ tree.covers == 1).all(axis=1)]
    assert optimal_cut(tree, lengths) == np.flatnonzero(cuts[(cuts @ lengths).argmin()]).tolist()


def planted(form, dim, random):
    block = {"diagonal": 1, "block": dim // 3, "full": dim}.get(form)
    transform = identity(dim)
    if block:
        transform[:, :-1] += (
            0.08 * np.kron(np.eye(dim // block), np.ones((block, block))) * random.normal(size=(dim, dim))
        )
    transform[:, -1] = 0.3 * random.standard_normal(dim) * (form != "unchanged")
    return transform


def drawn(system, transform_of_gauss, frames, random):
    """Frames that the transforms map onto the model's own Gaussians."""
    gaussians = random.choice(system.gmm.num_gauss, frames, p=system.mass)
    clean = random.normal(system.gmm.means[gaussians], np.sqrt(system.gmm.variances[gaussians]))
    transforms = transform_of_gauss[gaussians]
    feats = np.linalg.solve(transforms[:, :, :-1], (clean - transforms[:, :, -1])[:, :, None])[:, :, 0]
    return feats.astype(np.float32), Posteriors.from_alignment(gaussians)


def estimated(toy, transform_of_gauss, frames=40_000):
    system = read_system(toy.exp)
    learner = MdlLearner(system, settings(mdl={"leaves": 6, "prior_frames": 10, "penalty": 1}))
    feats, gaussians = drawn(system, transform_of_gauss(system, learner.tree), frames, np.random.default_rng(0))
    learner.add(estimation.collect(system.gmm, learner.tree, feats, gaussians), frames)
    return learner.tree, learner.estimate()


@pytest.mark.parametrize("form", ["unchanged", "bias", "diagonal", "block", "full"])
def test_a_planted_global_transform_and_its_form_are_recovered(toy, form):
    truth = planted(form, 12, np.random.default_rng(3))
    tree, estimate = estimated(toy, lambda system, _: np.repeat(truth[None], system.gmm.num_gauss, axis=0))
    assert estimate.structure == ([tree.root], [form])
    assert_allclose(estimate.model.class_transforms.matrices[0], truth, atol=0.08)


def test_a_planted_cut_is_recovered(toy):
    truths = np.array([planted(form, 12, np.random.default_rng(seed)) for seed, form in enumerate(["bias", "full"])])

    def by_side(_, tree):
        return truths[tree.covers[tree.children[tree.root][1]].astype(int)[tree.leaf_of_gauss]]

    tree, estimate = estimated(toy, by_side, 200_000)
    assert estimate.structure == (tree.children[tree.root], ["bias", "full"])
    assert_allclose(estimate.model.class_transforms.matrices, truths, atol=0.15)


@pytest.fixture
def stats(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    truth = np.repeat(planted("full", 12, random)[None], system.gmm.num_gauss, axis=0)
    whole = RegressionTree.single(system.gmm.num_gauss)
    return estimation.collect(system.gmm, whole, *drawn(system, truth, 3000, random))[0]


@pytest.mark.parametrize("block", [0, 1, 4, 12])
def test_the_solver_finds_a_stationary_point_of_its_form(stats, block):
    transform, jacobian, _, objective = estimation.solve(stats, block, iterations=500)
    assert objective == pytest.approx(stats.objective(transform))
    early = estimation.solve(stats, block, iterations=1)
    assert early.objective == pytest.approx(stats.objective(early.transform))
    assert jacobian == pytest.approx(np.linalg.slogdet(transform[:, :-1])[1])
    gradient = stats.k - np.einsum("dij,dj->di", stats.whole_g(), transform)
    gradient[:, :-1] += stats.count * np.linalg.inv(transform[:, :-1]).T
    assert np.abs(np.take_along_axis(gradient, estimation.free_columns(12, block), axis=1)).max() < 1e-3 * stats.count


@pytest.mark.parametrize("dim", [39, 40, 85])
def test_the_solver_finds_a_planted_transform_whose_rows_fill_one_vector_or_more(dim):
    random = np.random.default_rng(dim)
    gmm = GmmSet.from_moments(np.array([0, 300]), np.ones(300), random.normal(0, 3, (300, dim)), np.ones((300, dim)))
    planted = identity(dim) + random.normal(0, 0.02, (dim, dim + 1))
    stats = estimation.expected_stats(gmm, RegressionTree.single(300), np.ones(300))[0].centred_on(planted)
    assert_allclose(estimation.solve(stats, dim, iterations=200).transform, planted, atol=1e-3)


@pytest.mark.parametrize(("dim", "block"), [(3, 3), (39, 13), (40, 40), (45, 45), (84, 1), (41, 0)])
def test_inverses_and_determinants_equal_lapacks(dim, block):
    frames = np.random.default_rng(dim).normal(3, size=(dim, 200, dim + 1))
    whole, columns = frames.mT @ frames, estimation.free_columns(dim, block)
    own = np.array([matrix[np.ix_(kept, kept)] for matrix, kept in zip(whole, columns, strict=True)])
    inverses, packed = np.empty_like(own), np.ascontiguousarray(whole[:, *np.tril_indices(dim + 1)])
    assert invert_rows(packed, block, inverses) == pytest.approx(np.linalg.slogdet(own)[1].sum())
    assert_allclose(inverses, np.linalg.inv(own), atol=1e-10)


def test_a_matrix_that_is_not_positive_definite_gives_no_number():
    assert np.isnan(invert_rows(np.array([[1.0, 2.0, 1.0]]), 1, np.empty((1, 2, 2))))


@pytest.mark.parametrize("dim", [1, 7, 32, 39, 65])
def test_mapped_statistics_are_those_of_the_mapped_frames(dim):
    random = np.random.default_rng(dim)
    frames, weights, square = (random.normal(size=size) for size in ((50, dim + 1), (50, dim), (dim + 1, dim + 1)))

    def of(rows):
        whole = np.einsum("td,ti,tj->dij", weights, rows, rows)
        return estimation.FmllrStats(50.0, weights.T @ rows, np.ascontiguousarray(whole[:, *np.tril_indices(dim + 1)]))

    found, expected = of(frames).mapped(square), of(frames @ square.T)
    assert_allclose(found.k, expected.k, atol=1e-9)
    assert_allclose(found.g, expected.g, atol=1e-5 * np.abs(expected.g).max())


@pytest.mark.parametrize(("frames", "dim", "size"), [(0, 3, 4), (1, 1, 1), (129, 13, 14), (300, 40, 41), (70, 9, 100)])
def test_the_weighted_scatter_is_the_sum_of_outer_products(frames, dim, size):
    random = np.random.default_rng(size)
    weights, rows = random.random((frames, dim)), random.normal(size=(frames, size))
    expected = np.einsum("td,ti,tj->dij", weights, rows, rows)[:, *np.tril_indices(size)]
    assert_allclose(estimation.weighted_scatter(weights, rows), expected, rtol=1e-4, atol=1e-4)


def test_the_solver_gives_the_same_bytes_wherever_its_arrays_lie(stats):
    clutter, results, random = {}, set(), np.random.default_rng(0)
    for _ in range(2000):
        size = random.integers(1, 60)  # what a kernel allocates moves the solver's own arrays
        clutter[random.integers(50)] = keep_shares(np.ones(size, np.float32), np.array([0, size]), np.array([0]), 0.5)
        results.add(estimation.solve(stats, 12, iterations=3)[0].tobytes())
    assert len(results) == 1


@pytest.mark.parametrize("block", [0, 1, 2])
def test_the_description_length_equals_a_direct_computation(block):
    """The prior is frames too here, so every term is a sum of log-densities over frames, or its Hessian."""
    random = np.random.default_rng(block)
    gmm = GmmSet.from_moments(
        np.array([0, 3]), np.ones(3) / 3, random.normal(size=(3, 2)), random.uniform(0.5, 2, (3, 2))
    )
    ids = random.integers(3, size=300), np.repeat(np.arange(3), 4)
    corners = np.tile([[1, 1], [1, -1], [-1, 1], [-1, -1]], (3, 1))  # which have each Gaussian's moments exactly
    frames = [
        1.3 * random.normal(gmm.means[ids[0]], np.sqrt(gmm.variances[ids[0]])) + 0.4,
        gmm.means[ids[1]] + corners * np.sqrt(gmm.variances[ids[1]]),
    ]
    free = np.column_stack([[np.zeros((2, 2)), np.eye(2), np.ones((2, 2))][block], np.ones(2)]) > 0

    def loglike(part, step, jacobian=True):
        transform = identity(2).astype(np.float64)
        transform[free] += step
        moved = frames[part] @ transform[:, :2].T + transform[:, 2]
        density = norm.logpdf(moved, gmm.means[ids[part]], np.sqrt(gmm.variances[ids[part]].astype(np.float64))).sum()
        return density + (len(moved) * np.log(abs(np.linalg.det(transform[:, :2]))) if jacobian else 0)

    def log_information(*parts):
        def cost(step):
            return -sum(loglike(part, step, jacobian=False) for part in parts)

        steps = np.eye(free.sum())
        return np.linalg.slogdet([[cost(a + b) - cost(a) - cost(b) + cost(0) for a in steps] for b in steps])[1]

    best = minimize(lambda step: -loglike(0, step) - loglike(1, step), np.zeros(free.sum()))
    complexity = (log_information(0, 1) - log_information(1) + free.sum() * np.log(2 * np.pi * np.e / 4)) / 2
    data, prior = (
        estimation.collect(gmm, RegressionTree.single(3), x.astype(np.float32), Posteriors.from_alignment(own))[0]
        for x, own in zip(frames, ids, strict=True)
    )
    found = best_form(data, prior, identity(2), {"any": block}, 0.7).length
    assert found == pytest.approx(best.fun + loglike(0, 0) + loglike(1, 0) + 0.7 * complexity, abs=0.02)


def test_a_tree_with_a_leaf_for_every_gaussian_collects_what_its_root_does(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    speech = drawn(system, np.repeat(identity(12)[None], system.gmm.num_gauss, axis=0), 2000, random)
    trees = random_tree(system.gmm.num_gauss, random), RegressionTree.single(system.gmm.num_gauss)
    deep, whole = (estimation.collect(system.gmm, tree, *speech) for tree in trees)
    assert_allclose(deep.g.sum(axis=0), whole.g[0], rtol=1e-3, atol=0.1)
    assert deep.count.tolist() == np.bincount(speech[1].ids, minlength=len(deep.count)).tolist()


@pytest.mark.parametrize("penalty", [0, 0.15, 1, 5, 50, 5000])
def test_skipping_forms_loses_none_that_would_win(toy, stats, penalty):
    prior, centre = prior_frame(read_system(toy.exp), 1.0).scaled(100), identity(12) + 0.01
    blocks = {"unchanged": None, "bias": 0, "diagonal": 1, "block": 4, "full": 12}
    known = estimation.log_information(prior, 12) - 24 * np.linalg.slogdet(centre[:, :-1])[1]
    prior = prior.centred_on(centre)
    each = (best_form(stats, prior, centre, {name: block}, penalty) for name, block in blocks.items())
    best, found = min(each, key=lambda one: one.length), best_form(stats, prior, centre, blocks, penalty, known)
    assert (found.form, found.length) == (best.form, pytest.approx(best.length, abs=0.1))
