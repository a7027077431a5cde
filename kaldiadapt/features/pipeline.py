"""From stored features to a model's input: normalisation, then deltas or splicing and a matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array, windows

_VARIANCE_FLOOR = 1e-10
_PIECE_FRAMES = 10_000


def cmvn_stats(feats: Array) -> Array:
    """Kaldi's [2, dim + 1] statistics: sums and the count, then sums of squares."""
    stats, exact = np.zeros((2, feats.shape[1] + 1)), feats.astype(np.float64)
    stats[0, :-1], stats[1, :-1] = np.einsum("td->d", exact), np.einsum("td,td->d", exact, exact)
    stats[0, -1] = len(feats)
    return stats


@dataclass(frozen=True, eq=False)
class Pipeline:
    """With `matrix` (final.mat) frames are spliced and projected; without it they get deltas."""

    norm_means: bool = True
    norm_vars: bool = False
    skip_dims: tuple[int, ...] = ()
    delta_order: int = 2
    delta_window: int = 2
    left_context: int = 4
    right_context: int = 4
    matrix: Array | None = None

    @property
    def num_blocks(self) -> int:
        """How many copies of the stored dimensions lie side by side before any matrix."""
        return self.delta_order + 1 if self.matrix is None else self.left_context + self.right_context + 1

    def stored_dim(self, model_dim: int) -> int:
        return (model_dim if self.matrix is None else self.matrix.shape[1]) // self.num_blocks

    @cached_property
    def filters(self) -> Array:
        """[blocks, window]: each block as a weighted sum of neighbouring frames."""
        if self.matrix is not None:
            return np.eye(self.num_blocks, dtype=np.float32)
        slope = np.arange(-self.delta_window, self.delta_window + 1)
        rows = [np.ones(1)]
        for _ in range(self.delta_order):
            rows.append(np.convolve(rows[-1], slope) / (slope @ slope))
        return np.array([np.pad(row, (len(rows[-1]) - len(row)) // 2) for row in rows], np.float32)

    def normalise(self, feats: Array, stats: Array) -> Array:
        if not self.norm_means:
            return feats
        mean = stats[0, :-1] / stats[0, -1]
        scale = np.ones_like(mean)
        if self.norm_vars:
            scale = np.maximum(stats[1, :-1] / stats[0, -1] - mean**2, _VARIANCE_FLOOR) ** -0.5
        mean[list(self.skip_dims)], scale[list(self.skip_dims)] = 0, 1
        centred = feats - mean.astype(np.float32)
        return centred * scale.astype(np.float32) if self.norm_vars else centred

    def stack(self, feats: Array) -> Array:
        """[frames, blocks x dim]: deltas or spliced frames, with the edge frames repeated."""
        window = self.filters.shape[1]
        left = window // 2 if self.matrix is None else self.left_context
        padded = feats.take(np.arange(-left, len(feats) + window - 1 - left), axis=0, mode="clip")
        if self.matrix is not None:
            return windows(padded.ravel(), window * feats.shape[1], feats.shape[1]).copy()
        neighbours = windows(padded.ravel(), feats.size, feats.shape[1]).copy()
        blocks = (self.filters @ neighbours).reshape(-1, *feats.shape)
        return np.ascontiguousarray(blocks.transpose(1, 0, 2)).reshape(len(feats), -1)

    def __call__(self, feats: Array, stats: Array) -> Array:
        """A long utterance goes in pieces, since spliced frames take several times the room of the result."""
        feats, reach = self.normalise(feats.astype(np.float32, copy=False), stats), self.filters.shape[1]
        if len(feats) <= _PIECE_FRAMES:
            return self._projected(feats)
        result = np.empty((len(feats), self._projected(feats[:1]).shape[1]), np.float32)
        for start in range(0, len(feats), _PIECE_FRAMES):
            first = max(start - reach, 0)
            piece = self._projected(feats[first : start + _PIECE_FRAMES + reach])
            result[start : start + _PIECE_FRAMES] = piece[start - first :][:_PIECE_FRAMES]
        return result

    def _projected(self, feats: Array) -> Array:
        stacked = self.stack(feats)
        if self.matrix is None:
            return stacked
        if self.matrix.shape[1] == stacked.shape[1]:
            return stacked @ self.matrix.T
        return stacked @ self.matrix[:, :-1].T + self.matrix[:, -1]
