"""All the diagonal Gaussian mixtures of a model, in flat arrays cut per pdf."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array

_TINY_WEIGHT = 1e-30
_PARAMETERS = ("weights", "means_invvars", "inv_vars")


@dataclass(frozen=True, eq=False)
class GmmSet:
    """Holds Kaldi's own float32 parameters, so that an unchanged model is written back exactly."""

    offsets: Array  # [pdfs + 1]: pdf p owns Gaussians offsets[p]:offsets[p + 1]
    weights: Array  # [gauss]
    means_invvars: Array  # [gauss, dim]
    inv_vars: Array  # [gauss, dim]
    stored_gconsts: Array | None = None  # as found in a file; scoring recomputes them, as Kaldi does

    @classmethod
    def from_moments(cls, offsets: Array, weights: Array, means: Array, variances: Array) -> "GmmSet":
        inv_vars = np.ascontiguousarray(1.0 / variances, np.float32)
        return cls(offsets, weights.astype(np.float32), np.ascontiguousarray(means * inv_vars, np.float32), inv_vars)

    def with_means(self, means: Array, weights: Array | None = None) -> "GmmSet":
        weights = self.weights if weights is None else weights.astype(np.float32)
        return GmmSet(self.offsets, weights, np.ascontiguousarray(means * self.inv_vars, np.float32), self.inv_vars)

    def arrays(self, prefix: str) -> dict[str, Array]:
        return {prefix + name: getattr(self, name) for name in _PARAMETERS}

    def with_arrays(self, arrays: dict[str, Array], prefix: str) -> "GmmSet":
        """A set of the same layout, from what `arrays` gave."""
        if any(arrays[prefix + name].shape != getattr(self, name).shape for name in _PARAMETERS):
            raise ValueError("its mixtures do not fit this model")
        return GmmSet(self.offsets, *(arrays[prefix + name].astype(np.float32) for name in _PARAMETERS))

    @property
    def num_pdfs(self) -> int:
        return len(self.offsets) - 1

    @property
    def num_gauss(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.inv_vars.shape[1]

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def pdf_of_gauss(self) -> Array:
        return np.repeat(np.arange(self.num_pdfs), self.sizes)

    @cached_property
    def means(self) -> Array:
        return self.means_invvars / self.inv_vars

    @cached_property
    def variances(self) -> Array:
        return 1.0 / self.inv_vars

    @cached_property
    def gconsts(self) -> Array:
        terms = np.log(self.inv_vars)
        terms -= self.means_invvars * (self.means_invvars / self.inv_vars)  # `means` would stay in memory
        terms = terms.sum(axis=1, dtype=np.float64)
        log_weights = np.log(np.maximum(self.weights, _TINY_WEIGHT))
        return (log_weights + 0.5 * (terms - self.dim * np.log(2 * np.pi))).astype(np.float32)

    @cached_property
    def natural(self) -> Array:
        """[gauss, 2 dim + 1]: a row times [x, x^2, 1] is that Gaussian's weighted log-density."""
        from kaldiadapt.model.kernels import fill_natural

        natural = np.empty((self.num_gauss, 2 * self.dim + 1), np.float32)
        fill_natural(*(np.require(getattr(self, name), np.float32, ["C", "W"]) for name in _PARAMETERS), natural)
        return natural

    def sum_by_pdf(self, values: Array) -> Array:
        return np.add.reduceat(values, self.offsets[:-1], axis=0)

    def normalised(self, masses: Array) -> Array:
        """Mixture weights in proportion to positive masses."""
        return masses / self.sum_by_pdf(masses)[self.pdf_of_gauss]
