"""Descent through the profile tree, whatever scores its nodes."""

from collections.abc import Callable
from dataclasses import dataclass

from kaldiadapt.methods.profile_tree import Node, children, leaves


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
