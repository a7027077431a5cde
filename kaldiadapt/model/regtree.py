"""Regression trees: Gaussians grouped by sound, so that a group can share a transform."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.gmm import GmmSet

_SPLIT_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class RegressionTree:
    """In Kaldi's numbering: leaves first, parents after their children, and the root its own parent."""

    parents: Array  # [nodes]
    leaf_of_gauss: Array  # [gauss]

    @classmethod
    def single(cls, num_gauss: int) -> "RegressionTree":
        return cls(np.zeros(1, np.int64), np.zeros(num_gauss, np.int64))

    @property
    def num_nodes(self) -> int:
        return len(self.parents)

    @property
    def root(self) -> int:
        return self.num_nodes - 1

    @cached_property
    def num_leaves(self) -> int:
        return int(self.leaf_of_gauss.max()) + 1

    def is_sound(self) -> bool:
        """Whether stored arrays follow the numbering, with no empty leaf."""
        inner, leaves = self.parents[:-1], np.unique(self.leaf_of_gauss)
        return bool(
            0 < len(leaves) <= self.num_nodes
            and self.parents[-1] == self.root
            and (inner > np.arange(self.root)).all()
            and np.array_equal(leaves, np.arange(len(leaves)))
            and np.array_equal(np.unique(inner), np.arange(len(leaves), self.num_nodes))
        )

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.parents]
        for node, parent in enumerate(self.parents[:-1]):
            children[parent].append(node)
        return children

    @cached_property
    def depths(self) -> Array:
        depths = np.zeros(self.num_nodes, np.int64)
        for node in reversed(range(self.root)):
            depths[node] = depths[self.parents[node]] + 1
        return depths

    @cached_property
    def members(self) -> list[Array]:
        """The Gaussians of each leaf."""
        order = np.argsort(self.leaf_of_gauss, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.leaf_of_gauss))[:-1])

    @cached_property
    def covers(self) -> Array:
        """[nodes, leaves]: true where the leaf lies under the node."""
        return self.summed(np.eye(self.num_leaves)) > 0

    def summed(self, leaf_values: Array) -> Array:
        """From [leaves, ...] to [nodes, ...], each node the sum of its leaves."""
        totals = np.empty((self.num_nodes, *leaf_values.shape[1:]), leaf_values.dtype)
        totals[: self.num_leaves] = leaf_values
        for node in range(self.num_leaves, self.num_nodes):
            first, *others = self.children[node]
            totals[node] = totals[first]
            for child in others:
                totals[node] += totals[child]
        return totals


def _terms(means: Array, variances: Array) -> Array:
    """[gauss, 4 dim + 1]: a divergence is linear in these."""
    pulls = means / variances
    return np.hstack([means, variances + means**2, pulls, 1 / variances, (means * pulls).sum(axis=1, keepdims=True)])


def _divergences(terms: Array, mass: Array) -> Array:
    """Symmetric KL divergence of every Gaussian from their moment-matched centroid under these masses."""
    dim = terms.shape[1] // 4
    centre, squares = np.split(mass @ terms[:, : 2 * dim] / mass.sum(), 2)
    precision = 1 / (squares - centre**2)
    factors = np.concatenate([-2 * centre * precision, precision, -2 * centre, squares, [1]])
    return 0.5 * (terms @ factors + centre**2 @ precision) - dim


def _split(means: Array, variances: Array, terms: Array, mass: Array) -> Array:
    """Two-means under that divergence, started along the main axis. True marks one side; neither is empty."""
    scaled = (means - mass @ means / mass.sum()) / np.sqrt(mass @ variances / mass.sum())
    axis = np.linalg.eigh((scaled.T * mass) @ scaled)[1][:, -1]
    side = np.zeros(len(means), bool)
    side[np.argsort(scaled @ axis, kind="stable")[len(means) // 2 :]] = True
    for _ in range(_SPLIT_ITERATIONS):
        nearer = _divergences(terms, mass * side) < _divergences(terms, mass * ~side)
        if nearer.all() or not nearer.any() or (nearer == side).all():
            break
        side = nearer
    return side


def build_regression_tree(gmm: GmmSet, mass: Array, is_silence: Array, max_leaves: int) -> RegressionTree:
    """Divisive clustering. The first split sets silence apart; then the most spread-out leaf is split next.

    mass [gauss] is each Gaussian's share of the training data, and is_silence [gauss] is a mask.
    """
    means, variances = gmm.means.astype(np.float64), gmm.variances.astype(np.float64)
    terms = _terms(means, variances)
    groups, parents, leaves = [np.arange(gmm.num_gauss)], [0], {0}
    queue = [(0.0, 0)] if gmm.num_gauss > 1 else []
    while queue and len(leaves) < max_leaves:
        node = heapq.heappop(queue)[1]
        group = groups[node]
        mixed = 0 < is_silence[group].sum() < len(group)
        side = is_silence[group] if mixed else _split(means[group], variances[group], terms[group], mass[group])
        leaves.remove(node)
        for part in (group[side], group[~side]):
            leaves.add(len(groups))
            if len(part) > 1:
                spread = _divergences(terms[part], mass[part])
                # The root of the mass keeps silence, with its many frames, from taking most of the leaves.
                heapq.heappush(queue, (-float(np.sqrt(mass[part]) @ spread), len(groups)))
            groups.append(part)
            parents.append(node)
    order = sorted(leaves) + [node for node in reversed(range(len(groups))) if node not in leaves]
    number = np.argsort(order)
    leaf_of_gauss = np.zeros(gmm.num_gauss, np.int64)
    for node in leaves:
        leaf_of_gauss[groups[node]] = number[node]
    return RegressionTree(number[np.array(parents)[order]], leaf_of_gauss)
