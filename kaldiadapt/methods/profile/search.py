"""Descent through the profile tree, whatever scores its nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kaldiadapt.arrays import Array
from kaldiadapt.methods.profile.tree import Node, ProfileTree, children, leaves
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors


@dataclass(frozen=True)
class Found:
    node: Node
    nodes_scored: int


def search(root: Node, score: Callable[[Node], float], stop: str, level: int) -> Found:
    """`stop` is root, level, leaf, path-max or exhaustive."""
    if stop == "exhaustive":
        candidates = leaves(root)
        return Found(max(candidates, key=score), len(candidates))
    depth = {"root": 0, "level": level}.get(stop)
    path, scored = [(score(root) if stop == "path-max" else 0.0, root)], int(stop == "path-max")
    while (depth is None or len(path) <= depth) and (candidates := children(path[-1][1])):
        path.append(max(((score(node), node) for node in candidates), key=lambda pair: pair[0]))
        scored += len(candidates)
    return Found(max(path, key=lambda pair: pair[0])[1] if stop == "path-max" else path[-1][1], scored)


def rescorer(stretches: Sequence[tuple[Array, Posteriors]]) -> Callable[[AcousticModel], float]:
    """A model's log-likelihood of features on states that are already known, which needs no new search."""
    return lambda model: sum(model.gaussian_posteriors(feats, states, 1.0)[1] for feats, states in stretches)


def best_node(tree: ProfileTree, score: Callable[[AcousticModel], float]) -> Found:
    return search(tree.root, lambda node: score(tree.model(node)), tree.settings.stop, tree.settings.level)
