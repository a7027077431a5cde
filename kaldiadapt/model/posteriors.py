"""Which states, and then which Gaussians, each frame belongs to."""

from dataclasses import dataclass, replace

import numpy as np

from kaldiadapt.arrays import Array


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Sparse weights, in frame order. `ids` are transition-ids or Gaussian indices, as the context says."""

    num_frames: int
    frames: Array  # [entries] int32
    ids: Array  # [entries] int32
    weights: Array  # [entries] float32

    @classmethod
    def from_alignment(cls, alignment: Array) -> "Posteriors":
        count = len(alignment)
        return cls(count, np.arange(count, dtype=np.int32), alignment.astype(np.int32), np.ones(count, np.float32))

    @classmethod
    def joined(cls, parts: list["Posteriors"]) -> "Posteriors":
        """The posteriors of several utterances laid end to end."""
        starts = np.cumsum([0] + [part.num_frames for part in parts])
        frames = np.concatenate([part.frames + start for part, start in zip(parts, starts[:-1], strict=True)])
        ids, weights = np.concatenate([part.ids for part in parts]), np.concatenate([part.weights for part in parts])
        return cls(int(starts[-1]), frames.astype(np.int32), ids, weights)

    def along(self, alignment: Array, pdf_of_id: Array) -> "Posteriors":
        """One path alone, each frame weighted by the posterior of its pdf.

        Sharing a doubtful frame among its rivals would make their models more alike with every pass.
        """
        agrees = pdf_of_id[self.ids] == pdf_of_id[alignment[self.frames]]
        return self.from_alignment(alignment).scaled(np.bincount(self.frames, self.weights * agrees, len(alignment)))

    def between(self, start: int, end: int) -> "Posteriors":
        kept = (self.frames >= start) & (self.frames < end)
        return Posteriors(end - start, self.frames[kept] - start, self.ids[kept], self.weights[kept])

    def scaled(self, factors: Array) -> "Posteriors":
        """Each entry's weight times its factor."""
        return replace(self, weights=(self.weights * factors).astype(np.float32))

    def without_zeros(self) -> "Posteriors":
        kept = self.weights != 0
        return (
            self if kept.all() else Posteriors(self.num_frames, self.frames[kept], self.ids[kept], self.weights[kept])
        )
