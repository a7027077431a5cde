"""MDL tree-cut fMLLR (Wang and Zhao): the cut and the forms with the shortest description of the data."""

import functools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods import fmllr
from kaldiadapt.methods.fmllr import FmllrStats
from kaldiadapt.methods.global_fmllr import block_size, map_transform, whole_model
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.statistics import Stats
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import ClassTransforms, identity, squared_up
from kaldiadapt.settings import FmllrSettings, MdlSettings

# Of each free parameter: the paper's (1 - log 4) / 2, and the normaliser of a Gaussian prior.
PARAMETER_COST = 0.5 * (1 - np.log(4) + np.log(2 * np.pi))
_SWEEPS, _TOLERANCE = 20, 1.0


@dataclass(frozen=True, eq=False)
class Choice:
    """A node's best form. `length` is in nats, relative to leaving its frames untransformed."""

    form: str
    transform: Array
    length: float
    gain: float
    surprise: float  # the part of `length` that is the transform's distance from the prior's centre


def best_form(
    data: FmllrStats, prior: FmllrStats, centre: Array, blocks: dict[str, int | None], penalty: float
) -> Choice:
    """`prior` is pseudo-data whose best transform is `centre`. A block size of None stands for no change."""
    dim, posterior, unchanged = len(centre), data + prior, identity(len(centre))
    baseline, prior_peak = data.objective(unchanged), prior.objective(centre)
    choices = []
    for form, block in blocks.items():
        transform, complexity = unchanged, 0.0
        if block is not None:
            transform, information = fmllr.solve(posterior, block, centre, _SWEEPS, _TOLERANCE)
            complexity = 0.5 * (information - fmllr.log_information(prior, block)) + PARAMETER_COST * dim * (block + 1)
        gain, surprise = data.objective(transform) - baseline, prior_peak - prior.objective(transform)
        choices.append(Choice(form, transform, surprise - gain + penalty * complexity, gain, surprise))
    return min(choices, key=lambda choice: choice.length)


def optimal_cut(tree: RegressionTree, lengths: Array) -> list[int]:
    """The nodes that cover every leaf once with the least total length. A tie goes to the parent."""
    best, cuts = lengths.astype(np.float64), [[node] for node in range(tree.num_nodes)]
    for node in range(tree.num_leaves, tree.num_nodes):
        below = best[tree.children[node]].sum()
        if below < best[node]:
            best[node], cuts[node] = below, [member for child in tree.children[node] for member in cuts[child]]
    return sorted(cuts[tree.root])


@functools.lru_cache(maxsize=2)
def _prior_frames(system: System, tree: RegressionTree, silence_weight: float) -> Stats:
    """For every node, one frame of the model's own expected statistics."""
    leaves = fmllr.expected_stats(system.gmm, tree, system.mass * system.silence_weighted(max(silence_weight, 1e-6)))
    counts = tree.summed(leaves["fmllr_count"])
    return {name: (tree.summed(values).T / counts).T for name, values in leaves.items()}


class MdlLearner(Learner):
    group_frames = 20_000

    def __init__(self, system: System, settings: MdlSettings, sat_settings: FmllrSettings) -> None:
        super().__init__(system, 100 * settings.block_seconds)
        self._settings, self._sat_settings = settings, sat_settings
        self.tree = whole_model(system) if settings.depth == 0 else system.regtree(settings.leaves)
        self._blocks: dict[str, int | None] = {}
        for form in settings.forms:
            block = None if form == "unchanged" else block_size(form, system)
            if form == "block" and block is None:
                form, block = "full", system.gmm.dim  # features without blocks are one block
            self._blocks[form] = block
        dim, leaves = system.gmm.dim, self.tree.num_leaves
        self.state |= fmllr.empty_stats(leaves, dim)
        self.state["transforms"] = np.zeros((leaves, dim, dim + 1), np.float32)
        self.state["class_of_leaf"] = np.zeros(leaves, np.int64)

    def collect(self, model: AcousticModel, feats: Array, states: Posteriors) -> Stats:
        gaussians, _ = model.gaussian_posteriors(feats, states, floor=0.02)
        weights = np.where(self.system.is_silence[gaussians.ids], self._settings.silence_weight, 1.0)
        return fmllr.collect(self.system.gmm, self.tree, feats, gaussians.scaled(weights))

    def _choose(self, nodes: Stats, front: Array | None) -> dict[int, Choice]:
        """Each node's best form, top down, since a node's prior is centred on its parent's transform.

        Children share the cost of reaching that centre, or a split would get the parent's transform for nothing.
        """
        tree, settings = self.tree, self._settings
        priors = _prior_frames(self.system, tree, settings.silence_weight)
        choices: dict[int, Choice] = {}
        waiting = [(tree.root, identity(self.system.gmm.dim), 0.0)]
        while waiting:
            node, centre, owed = waiting.pop()
            data = FmllrStats.at(nodes, node)
            prior = FmllrStats.at(priors, node).scaled(settings.prior_frames).centred_on(centre)
            data = data if front is None else data.mapped(squared_up(front))
            choice = best_form(data, prior, centre, self._blocks, settings.penalty)
            choices[node] = replace(choice, length=choice.length + owed)
            # Without frames, no subtree can pay for itself.
            descends = data.count > 0 if settings.depth is None else tree.depths[node] < settings.depth
            below = tree.children[node] if descends else []
            waiting += [(child, choice.transform, (owed + choice.surprise) / len(below)) for child in below]
        return choices

    def _solve(self) -> Estimate:
        tree, system = self.tree, self.system
        nodes = {name: tree.summed(values) for name, values in self.state.items() if name.startswith("fmllr")}
        whole, front, gain = FmllrStats.at(nodes, tree.root), None, 0.0
        if system.is_sat:
            front = map_transform(system, whole, self._sat_settings)
            gain = whole.objective(front) - whole.objective(identity(system.gmm.dim))
        choices = self._choose(nodes, front)
        if self._settings.depth is None:
            lengths = [choices[node].length if node in choices else np.inf for node in range(tree.num_nodes)]
            cut = optimal_cut(tree, np.array(lengths))
        else:
            cut = sorted(node for node in choices if not any(child in choices for child in tree.children[node]))
        matrices = np.array([choices[node].transform for node in cut])
        if front is not None:
            matrices = matrices @ squared_up(front)
        forms = [choices[node].form for node in cut]
        gain += sum(choices[node].gain for node in cut)
        report = {
            "changed": front is not None or set(forms) != {"unchanged"},
            "gain_per_frame": round(gain / max(whole.count, 1), 4),
            "choice": ", ".join(f"{count} {form}" for form, count in sorted(Counter(forms).items())),
            "cut": [
                {
                    "node": node,
                    "form": form,
                    "depth": int(tree.depths[node]),
                    "leaves": int(tree.covers[node].sum()),
                    "frames": round(float(nodes["fmllr_count"][node]), 1),
                }
                for node, form in zip(cut, forms, strict=True)
            ],
        }
        model = self._model(matrices.astype(np.float32), tree.covers[cut].argmax(axis=0))
        return Estimate(model, report, (cut, forms))

    def _model(self, matrices: Array, class_of_leaf: Array) -> AcousticModel:
        if self.tree.num_leaves == 1:
            return self.system.behind(matrices[0])
        transforms = ClassTransforms(matrices, class_of_leaf)
        return AcousticModel(self.system.transitions, self.system.gmm, None, transforms, self.tree)

    def _settle(self) -> None:
        model = self.estimate().model
        transforms = model.class_transforms or ClassTransforms(np.array([model.transform]), np.zeros(1, np.int64))
        self.state["transforms"][:] = 0
        self.state["transforms"][: len(transforms.matrices)] = transforms.matrices
        self.state["class_of_leaf"] = transforms.class_of_leaf.copy()

    def _settled_model(self) -> AcousticModel:
        class_of_leaf = self.state["class_of_leaf"].copy()
        return self._model(self.state["transforms"][: class_of_leaf.max() + 1].copy(), class_of_leaf)
