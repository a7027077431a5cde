"""Learners by name, and what all the speakers of one run have in common."""

from kaldiadapt.methods.cohort import CohortLearner
from kaldiadapt.methods.global_fmllr import GlobalFmllrLearner
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.mdl import MdlLearner
from kaldiadapt.methods.pooled import PooledLearner
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.statistics import Stats
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.settings import Settings

SECTIONS = {"fmllr": ("fmllr",), "mdl": ("mdl", "fmllr"), "pooled": ("pooled", "hierarchy", "fmllr")}


def _tree_sizes(method: str, settings: Settings) -> list[int]:
    streams = settings.pooled.streams if method == "pooled" else ()
    sizes = [settings.mdl.leaves] * (method == "mdl" and settings.mdl.depth != 0)
    sizes += [settings.hierarchy.leaves] * (method == "auto" or "hierarchical" in streams)
    return sizes + [settings.pooled.mllr_leaves] * ("mllr" in streams)


def tree_arrays(system: System, method: str, settings: Settings) -> Stats:
    """The regression trees that the method uses, for storage."""
    trees = {size: system.regtree(size) for size in _tree_sizes(method, settings)}
    names = ("parents", "leaf_of_gauss")
    return {f"regtree{size}.{name}": getattr(tree, name) for size, tree in trees.items() for name in names}


def adopt_trees(system: System, method: str, settings: Settings, shared: Stats) -> None:
    for size in _tree_sizes(method, settings):
        tree = RegressionTree(shared[f"regtree{size}.parents"], shared[f"regtree{size}.leaf_of_gauss"])
        system.adopt_regtree(size, tree)


def new_learner(system: System, method: str, settings: Settings, shared: Stats, for_corpus: bool = False) -> Learner:
    """`shared` holds `tree_arrays`, and perhaps a prior. Fork the result for each speaker."""
    adopt_trees(system, method, settings, shared)
    if method == "fmllr":
        return GlobalFmllrLearner(system, settings.fmllr)
    if method == "mdl":
        return MdlLearner(system, settings.mdl, settings.fmllr)
    prior = SpeakerPrior.from_arrays(shared, system.gmm) if "prior.frames" in shared else None
    return (CohortLearner if for_corpus else PooledLearner)(system, settings, prior)
