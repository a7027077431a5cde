"""MDL tree-cut fMLLR (Wang and Zhao): the cut and the forms with the shortest description of the data."""

from collections import Counter
from dataclasses import replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.methods.fmllr import estimation
from kaldiadapt.methods.fmllr.estimation import ClassStats, FmllrStats
from kaldiadapt.methods.fmllr.single import block_size, map_transform, whole_model
from kaldiadapt.methods.learner import Estimate, Learner
from kaldiadapt.methods.mdl.cut import Choice, best_form, optimal_cut
from kaldiadapt.methods.priors import SpeakerPrior
from kaldiadapt.methods.report import CutNode, Report
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.model.transforms import ClassTransforms, identity, squared_up
from kaldiadapt.settings import MdlSettings, Settings


@cached_on_first_argument(2)
def _priors(system: System, tree: RegressionTree, settings: MdlSettings) -> list[tuple[FmllrStats, float]]:
    """For every node, the model's own expected statistics, and their information on a full matrix."""
    mass = system.mass * system.silence_weighted(max(settings.silence_weight, 1e-6))
    nodes = estimation.expected_stats(system.gmm, tree, mass).of_nodes(tree)
    priors = (nodes[node].scaled(settings.prior_frames / nodes.count[node]) for node in range(tree.num_nodes))
    return [(prior, estimation.log_information(prior, system.gmm.dim)) for prior in priors]


class MdlLearner(Learner[ClassStats]):
    """For each node of the regression tree and each form, the MAP transform W and its description length

        L = -log p(O | W) - log p(W) + penalty (logdet(I_data + I_prior) + D (1 - log 4)) / 2,

    where D counts the free parameters. The cut has the least sum: L*(node) = min(L(node), L*(left) + L*(right)).
    From Wang and Zhao, "Optimal on-line Bayesian model selection for speaker adaptation".
    """

    group_frames = 20_000
    posterior_floor = 0.02
    memory: ClassTransforms  # as last settled, with room for a transform for every leaf

    @classmethod
    def tree_sizes(cls, settings: Settings) -> list[int]:
        return [] if settings.mdl.depth == 0 else [settings.mdl.leaves]

    def __init__(self, system: System, settings: Settings, prior: SpeakerPrior | None = None) -> None:
        super().__init__(system, settings)
        self._settings = own = settings.mdl
        self.iterations, self.block_seconds = own.iterations, own.block_seconds
        self.tree = whole_model(system) if own.depth == 0 else system.regtree(own.leaves)
        self.kind = "regtree" if self.tree.num_leaves > 1 else "transform"
        self._blocks: dict[str, int | None] = {}
        for form in own.forms:
            block = None if form == "unchanged" else block_size(form, system)
            if form == "block" and block is None:
                form, block = "full", system.gmm.dim  # features without blocks are one block
            self._blocks[form] = block
        dim, leaves = system.gmm.dim, self.tree.num_leaves
        self.stats = ClassStats.empty(leaves, dim)
        self.memory = ClassTransforms(np.zeros((leaves, dim, dim + 1), np.float32), np.zeros(leaves, np.int64))

    def _named_arrays(self) -> dict[str, Array]:
        settled = {"transforms": self.memory.matrices, "class_of_leaf": self.memory.class_of_leaf}
        return self.stats.named_arrays() | settled

    def accumulate(self, feats: Array, gaussians: Posteriors, states: Posteriors) -> ClassStats:
        weights = np.where(self.system.is_silence[gaussians.ids], self._settings.silence_weight, 1.0)
        return estimation.collect(self.system.gmm, self.tree, feats, gaussians.scaled(weights))

    def _choose(self, nodes: ClassStats, front: Array | None) -> dict[int, Choice]:
        """Each node's best form, top down, since a node's prior is centred on its parent's transform.

        Children share the cost of reaching that centre, or a split would get the parent's transform for nothing.
        """
        tree, settings = self.tree, self._settings
        priors, dim = _priors(self.system, tree, settings), self.system.gmm.dim
        choices: dict[int, Choice] = {}
        waiting = [([tree.root], identity(dim), 0.0, 0.0)]
        while waiting:
            siblings, centre, jacobian, owed = waiting.pop()
            back = np.linalg.inv(squared_up(centre))
            for node in siblings:
                prior, information = priors[node]
                data = nodes[node] if front is None else nodes[node].mapped(squared_up(front))
                moved, information = prior.mapped(back), information - 2 * dim * jacobian
                choice = best_form(data, moved, centre, self._blocks, settings.penalty, information, jacobian)
                choices[node] = replace(choice, length=choice.length + owed)
                # Without frames, no subtree can pay for itself.
                descends = data.count > 0 if settings.depth is None else tree.depths[node] < settings.depth
                if descends and (below := tree.children[node]):
                    waiting.append((below, choice.transform, choice.jacobian, (owed + choice.surprise) / len(below)))
        return choices

    def _solve(self) -> Estimate:
        tree, system = self.tree, self.system
        nodes = self.stats.of_nodes(tree)
        whole, front, gain = nodes[tree.root], None, 0.0
        if system.is_sat:
            front = map_transform(system, whole, self.settings.fmllr)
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
        report = Report(
            changed=front is not None or set(forms) != {"unchanged"},
            gain_per_frame=round(gain / max(whole.count, 1), 4),
            choice=", ".join(f"{count} {form}" for form, count in sorted(Counter(forms).items())),
            cut=[self._described(node, choices[node].form, nodes.count[node]) for node in cut],
        )
        model = self._model(matrices.astype(np.float32), tree.covers[cut].argmax(axis=0))
        return Estimate(model, report, (cut, forms))

    def _described(self, node: int, form: str, frames: float) -> CutNode:
        tree = self.tree
        return CutNode(node, form, int(tree.depths[node]), int(tree.covers[node].sum()), round(float(frames), 1))

    def _model(self, matrices: Array, class_of_leaf: Array) -> AcousticModel:
        if self.tree.num_leaves == 1:
            return self.system.with_transform(matrices[0])
        transforms = ClassTransforms(matrices, class_of_leaf)
        return AcousticModel(self.system.transitions, self.system.gmm, None, transforms, self.tree)

    def _settle(self, model: AcousticModel) -> None:
        transforms = model.class_transforms or ClassTransforms(np.array([model.transform]), np.zeros(1, np.int64))
        self.memory.matrices[:] = 0
        self.memory.matrices[: len(transforms.matrices)] = transforms.matrices
        self.memory.class_of_leaf[:] = transforms.class_of_leaf

    def _settled_model(self) -> AcousticModel:
        class_of_leaf = self.memory.class_of_leaf.copy()
        return self._model(self.memory.matrices[: class_of_leaf.max() + 1].copy(), class_of_leaf)
