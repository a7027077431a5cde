"""A model's Gaussians seen as cepstra, where a warp or a slope can act on them."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.features.warp import pole_cepstrum, warp_matrix
from kaldiadapt.methods.statistics import Moments
from kaldiadapt.model.system import System

_DETAIL_PRIOR_FRAMES = 10.0


@dataclass(frozen=True, eq=False)
class CepstralModel:
    """Each Gaussian has the model's own coordinates, then any that only the training features can supply.

    `to_stacked` takes those coordinates to stacked source frames (deltas or spliced neighbours), which may hold
    more cepstra than the system's own.
    """

    mfcc: MfccOptions
    to_stacked: Array  # [blocks x source dim, dim + detail]
    detail_means: Array  # [gauss, detail]
    detail_variances: Array  # [gauss, detail]
    scales: Array  # [source dim]: the deviations that variance normalisation divides by, else ones

    def _source_ceps(self, system: System) -> int:
        return self.mfcc.num_ceps + len(self.scales) - system.pipeline.stored_dim(system.gmm.dim)

    def _stored_rows(self, system: System) -> Array:
        return kept_columns(self.mfcc, system.pipeline.stored_dim(system.gmm.dim), len(self.scales))

    def _frame_warp(self, system: System, factor: float) -> Array:
        """[stored dim, source dim]. Columns after the cepstra, such as pitch, pass through."""
        ceps, source_ceps, rows = self.mfcc.num_ceps, self._source_ceps(system), self._stored_rows(system)
        matrix = np.eye(len(self.scales))[rows]
        matrix[:ceps, :source_ceps] = warp_matrix(self.mfcc, factor, source_ceps)
        return matrix * self.scales / self.scales[rows, None]

    def warp(self, system: System, factor: float) -> Array:
        """[dim, dim + detail]: from a Gaussian's coordinates to the model's, for a speaker with this warp."""
        stacked = np.kron(np.eye(system.pipeline.num_blocks), self._frame_warp(system, factor))
        return projection(system) @ stacked @ self.to_stacked

    def slope(self, system: System, bandwidth: float, factor: float) -> Array:
        """[dim]: what a pole adds to the model's input if it is applied before this warp."""
        frame, source_ceps = np.zeros(len(self.scales)), self._source_ceps(system)
        frame[:source_ceps] = pole_cepstrum(self.mfcc, bandwidth, source_ceps)
        warped = self._frame_warp(system, factor) @ (frame / self.scales)
        return projection(system) @ np.kron(system.pipeline.filters.sum(axis=1), warped)


def projection(system: System) -> Array:
    """[dim, blocks x stored dim]: from stacked frames to the model's input."""
    pipeline, dim = system.pipeline, system.gmm.dim
    return (
        np.eye(dim) if pipeline.matrix is None else pipeline.matrix[:, : pipeline.num_blocks * pipeline.stored_dim(dim)]
    )


def kept_columns(mfcc: MfccOptions, stored_dim: int, source_dim: int) -> Array:
    """Which columns of a frame with more cepstra are the system's own."""
    cut = mfcc.num_ceps - mfcc.htk_compat
    return np.concatenate([np.arange(cut), np.arange(cut + source_dim - stored_dim, source_dim)])


def _regression(to_model: Array, covariance: Array) -> Array:
    """The best linear guess of stacked frames from the model's input."""
    return np.linalg.solve(to_model @ covariance @ to_model.T, to_model @ covariance).T


def from_model(system: System, mfcc: MfccOptions, covariance: Array | None, scales: Array) -> CepstralModel:
    """With no training data. LDA systems need the covariance of spliced frames, to guess what the matrix dropped."""
    to_model = projection(system).astype(np.float64)
    to_stacked = to_model if covariance is None else _regression(to_model, covariance)
    nothing = np.zeros((system.gmm.num_gauss, 0), np.float32)
    return CepstralModel(mfcc, to_stacked, nothing, nothing, scales)


def detail_basis(system: System, mfcc: MfccOptions, covariance: Array, scales: Array) -> tuple[CepstralModel, Array]:
    """The directions of stacked training frames that the model does not hold, uncorrelated with those it does.

    Returns a model that still lacks its moments, and the [detail, stacked] matrix whose outputs `with_detail` needs.
    """
    stored_dim = system.pipeline.stored_dim(system.gmm.dim)
    keep = np.eye(len(scales))[kept_columns(mfcc, stored_dim, len(scales))]
    to_model = projection(system) @ np.kron(np.eye(system.pipeline.num_blocks), keep)
    covariance = covariance + 1e-6 * np.eye(len(covariance))
    guess = _regression(to_model, covariance)
    residual = np.eye(len(covariance)) - guess @ to_model
    axes = np.linalg.eigh(residual @ covariance @ residual.T)[1][:, system.gmm.dim :]
    nothing = np.zeros((system.gmm.num_gauss, 0), np.float32)
    return CepstralModel(mfcc, np.hstack([guess, axes]), nothing, nothing, scales), axes.T @ residual


def with_detail(model: CepstralModel, stats: Moments) -> CepstralModel:
    """From each Gaussian's moments of the detail coordinates, smoothed towards those of all."""
    sums, squares = stats.sums, stats.squares
    share = _DETAIL_PRIOR_FRAMES / sums[:, -1].sum()
    sums, squares = sums + share * sums.sum(axis=0), squares + share * squares.sum(axis=0)
    means = sums[:, :-1] / sums[:, -1:]
    variances = np.maximum(squares / sums[:, -1:] - means**2, 0)
    return replace(model, detail_means=means.astype(np.float32), detail_variances=variances.astype(np.float32))
