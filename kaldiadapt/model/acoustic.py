"""A model as one speaker meets it: mixtures, perhaps behind feature transforms. All likelihoods come from here."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import ClassTransforms, log_jacobian
from kaldiadapt.model.transitions import TransitionModel

_BLOCK_FRAMES = 256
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
    def _matrices(self) -> Array | None:
        if self.class_transforms is not None:
            return self.class_transforms.matrices.astype(np.float32)
        return None if self.transform is None else self.transform[None].astype(np.float32)

    @cached_property
    def _class_of_gauss(self) -> Array:
        if self.class_transforms is None or self.regtree is None:
            return np.zeros(self.gmm.num_gauss, np.int64)
        return self.class_transforms.class_of_leaf[self.regtree.leaf_of_gauss].astype(np.int64)

    @cached_property
    def _natural(self) -> Array:
        if self._matrices is None:
            return self.gmm.natural
        natural = self.gmm.natural.copy()
        natural[:, -1] += log_jacobian(self._matrices)[self._class_of_gauss]
        return natural

    def _inputs(self, feats: Array) -> Array:
        """[classes, frames, 2 dim + 1]: [x, x^2, 1] after each class's transform."""
        dim, matrices = self.gmm.dim, self._matrices
        seen = feats[None] if matrices is None else feats @ matrices[:, :, :dim].mT + matrices[:, None, :, dim]
        inputs = np.ones((len(seen), len(feats), 2 * dim + 1), np.float32)
        inputs[:, :, :dim] = seen
        np.square(seen, out=inputs[:, :, dim:-1])
        return inputs

    def _layout(self, pdfs: Array) -> tuple[Array, Array, Array, Array]:
        """The pdfs' Gaussians sorted by class: parameters, class offsets, each one's row, and pdf offsets."""
        if "pdfs" not in self._last_layout or not np.array_equal(self._last_layout["pdfs"], pdfs):
            self._last_layout.update(pdfs=pdfs, layout=self._lay_out(pdfs))
        return self._last_layout["layout"]

    @cached_property
    def _last_layout(self) -> dict[str, Any]:
        return {}

    def _lay_out(self, pdfs: Array) -> tuple[Array, Array, Array, Array]:
        gaussians = self.gmm.gaussians_of(pdfs)
        classes = self._class_of_gauss[gaussians]
        order = np.argsort(classes, kind="stable")
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return self._natural[gaussians[order]], offsets_of(np.bincount(classes)), rows, offsets_of(self.gmm.sizes[pdfs])

    def loglike_blocks(self, feats: Array, pdfs: Array | None = None) -> Iterator[Array]:
        """Log-likelihoods [frames, pdfs] in consecutive blocks, Jacobians included."""
        from kaldiadapt.model.kernels import sum_mixtures

        natural, bounds, rows, offsets = self._layout(np.arange(self.gmm.num_pdfs) if pdfs is None else pdfs)
        buffer = np.empty(len(natural) * min(len(feats), _BLOCK_FRAMES), np.float32)
        for start in range(0, len(feats), _BLOCK_FRAMES):
            inputs = self._inputs(feats[start : start + _BLOCK_FRAMES])
            frames = inputs.shape[1]
            scores = buffer[: len(natural) * frames].reshape(len(natural), frames)
            for index in np.flatnonzero(np.diff(bounds)):
                span = slice(bounds[index], bounds[index + 1])
                np.matmul(natural[span], inputs[index].T, out=scores[span])
            peaks, sums = np.empty((2, len(offsets) - 1, frames), np.float32)
            sum_mixtures(scores, rows, offsets, peaks, sums)
            peaks += np.log(sums, out=sums)
            yield peaks.T

    def loglikes(self, feats: Array, pdfs: Array | None = None) -> Array:
        return np.concatenate(list(self.loglike_blocks(feats, pdfs)))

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
            inputs, offsets = self._inputs(feats[frames]), self.gmm.offsets
            gaps, peaks = score_own_gaussians(self._natural, offsets, self._class_of_gauss, inputs, pdfs[span])
            entries, gaussians, shares, sums = keep_shares(np.exp(gaps, out=gaps), offsets, pdfs[span], floor)
            parts.append((frames[entries], gaussians.copy(), shares * weights[entries]))
            total += float((peaks + np.log(sums)) @ weights)
        return Posteriors(states.num_frames, *(np.concatenate(column) for column in zip(*parts, strict=True))), total
