"""MDL tree-cut fMLLR, against brute force and planted transforms."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldiadapt.io.expdir import read_system
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.mdl.cut import optimal_cut
from kaldiadapt.methods.mdl.learner import MdlLearner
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

    tree, estimate = estimated(toy, by_side)
    assert estimate.structure == (tree.children[tree.root], ["bias", "full"])
    assert_allclose(estimate.model.class_transforms.matrices, truths, atol=0.2)


@pytest.fixture
def stats(toy):
    system, random = read_system(toy.exp), np.random.default_rng(0)
    truth = np.repeat(planted("full", 12, random)[None], system.gmm.num_gauss, axis=0)
    whole = RegressionTree.single(system.gmm.num_gauss)
    return estimation.collect(system.gmm, whole, *drawn(system, truth, 3000, random))[0]


@pytest.mark.parametrize("block", [0, 1, 4, 12])
def test_the_solver_finds_a_stationary_point_of_its_form(stats, block):
    transform, _ = estimation.solve(stats, block, iterations=500)
    gradient = stats.k - np.einsum("dij,dj->di", stats.g, transform)
    gradient[:, :-1] += stats.count * np.linalg.inv(transform[:, :-1]).T
    assert np.abs(np.take_along_axis(gradient, estimation.free_columns(12, block), axis=1)).max() < 1e-3 * stats.count


def test_the_solver_gives_the_same_bytes_wherever_its_arrays_lie(stats):
    clutter, results, random = {}, set(), np.random.default_rng(0)
    for _ in range(2000):
        clutter[random.integers(50)] = estimation.packed_outer(np.ones((random.integers(1, 20), 2), np.float32))
        results.add(estimation.solve(stats, 12, iterations=3)[0].tobytes())
    assert len(results) == 1
