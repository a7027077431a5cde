"""A model as one speaker meets it: mixtures, perhaps with feature transforms. All likelihoods come from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kaldiadapt.arrays import Array, aligned_empty
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import ClassTransforms, FeatureTransforms, log_jacobian
from kaldiadapt.model.transitions import TransitionModel

if TYPE_CHECKING:
    from kaldiadapt.model.kernels import Scorer

_BLOCK_ENTRIES = 2048


@dataclass(frozen=True, eq=False)
class AcousticModel:
    """At most one of `transform` (global) and `class_transforms` (which needs `regtree`) is set."""

    transitions: TransitionModel
    gmm: GmmSet
    transform: Array | None = None
    class_transforms: ClassTransforms | None = None
    regtree: RegressionTree | None = None

    @cached_property
    def transforms(self) -> FeatureTransforms:
        return FeatureTransforms(self.transform, self.class_transforms, self.regtree)

    def with_transforms(self, transforms: FeatureTransforms) -> "AcousticModel":
        """The same mixtures, with these transforms in place of its own."""
        if not transforms and not self.transforms:
            return self
        return AcousticModel(self.transitions, self.gmm, transforms.transform, transforms.classes, transforms.regtree)

    def after(self, first: "AcousticModel") -> "AcousticModel":
        """This model, for features that first go through the transforms of `first`."""
        return self.with_transforms(self.transforms.after(first.transforms)) if first.transforms else self

    @property
    def _matrices(self) -> Array | None:
        return self.transforms.matrices

    @cached_property
    def _class_of_gauss(self) -> Array:
        return self.transforms.class_of(np.arange(self.gmm.num_gauss))

    @cached_property
    def _natural(self) -> Array:
        """Of the Gaussians, with the Jacobians of class transforms."""
        if self._matrices is None or len(self._matrices) == 1:
            return self.gmm.natural
        natural = self.gmm.natural.copy()
        natural[:, -1] += log_jacobian(self._matrices)[self._class_of_gauss]
        return natural

    @cached_property
    def _global_jacobian(self) -> float:
        return 0.0 if self._matrices is None or len(self._matrices) > 1 else float(log_jacobian(self._matrices[0]))

    def _inputs(self, feats: Array) -> Array:
        """[classes, frames, 2 dim + 1]: [x, x^2, 1] after each class's transform."""
        dim, matrices = self.gmm.dim, self._matrices
        seen = feats[None] if matrices is None else feats @ matrices[:, :, :dim].mT + matrices[:, None, :, dim]
        inputs = np.ones((len(seen), len(feats), 2 * dim + 1), np.float32)
        inputs[:, :, :dim] = seen
        np.square(seen, out=inputs[:, :, dim:-1])
        return inputs

    @cached_property
    def scorer(self) -> "Scorer":
        from kaldiadapt.model.kernels import Scorer
        from kaldiadapt.model.vectors import BLOCK

        gmm, natural, classes = self.gmm, self._natural, self._class_of_gauss
        matrices = np.zeros((0, gmm.dim, gmm.dim + 1), np.float32) if self._matrices is None else self._matrices
        if len(matrices) > 1:
            order = np.lexsort((classes, gmm.pdf_of_gauss))
            natural, classes = natural[order], classes[order]
        inputs = aligned_empty((len(matrices) + 1, 2 * gmm.dim + 1, BLOCK), np.float32)
        inputs[:], scores = 1, aligned_empty((int(gmm.sizes.max()), BLOCK), np.float32)
        return Scorer(
            natural,
            gmm.offsets,
            classes,
            np.ascontiguousarray(matrices),
            inputs,
            scores,
            np.float32(self._global_jacobian),
        )

    def loglikes(self, feats: Array, pdfs: Array | None = None) -> Array:
        """[frames, pdfs], Jacobians included."""
        from kaldiadapt.model.kernels import score_all
        from kaldiadapt.model.vectors import BLOCK

        wanted = np.arange(self.gmm.num_pdfs, dtype=np.uint32)[slice(None) if pdfs is None else pdfs]
        table = np.empty((len(feats) + BLOCK, len(wanted)), np.float32)
        columns = np.arange(len(wanted), dtype=np.uint32)
        score_all(self.scorer, np.require(feats, np.float32, ["C", "W"]), wanted, columns, table)
        return table[: len(feats)]

    def gaussian_posteriors(self, feats: Array, states: Posteriors, floor: float = 1e-3) -> tuple[Posteriors, float]:
        """Share each transition-id's weight among its pdf's Gaussians. Also gives the weighted log-likelihood.

        A Gaussian with less than `floor` of the best one's likelihood is left out.
        """
        from kaldiadapt.model.kernels import keep_shares, score_own_gaussians

        pdfs = self.transitions.pdf_of_id[states.ids]
        parts, total = [], 0.0
        for start in range(0, max(len(pdfs), 1), _BLOCK_ENTRIES):
            span = slice(start, start + _BLOCK_ENTRIES)
            frames, weights = states.frames[span], states.weights[span]
            inputs, offsets = self._inputs(feats.take(frames, axis=0)), self.gmm.offsets
            gaps, peaks = score_own_gaussians(self._natural, offsets, self._class_of_gauss, inputs, pdfs[span])
            entries, gaussians, shares, sums = keep_shares(np.exp(gaps, out=gaps), offsets, pdfs[span], floor)
            parts.append((frames[entries], gaussians.copy(), shares * weights[entries]))
            total += float((peaks + np.log(sums) + self._global_jacobian) @ weights)
        return Posteriors(states.num_frames, *(np.concatenate(column) for column in zip(*parts, strict=True))), total
