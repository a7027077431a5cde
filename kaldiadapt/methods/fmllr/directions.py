"""The directions in which the training speakers' transforms differ. Seconds of speech place a speaker along them."""

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.methods.fmllr.estimation import FmllrStats

FEWEST_SPEAKERS, MOST_SPEAKERS = 5, 100
_EVIDENCE = 0.2  # what a frame counts for, since its neighbours say much the same
_NEWTON_STEPS = 4


def likeliest_blend(stats: FmllrStats, transforms: Array, also: Array | None = None) -> Array | None:
    """The MAP transform under a normal prior with the mean and spread of `transforms` [speakers, dim, dim + 1].

    The prior also reaches towards `also`. None if the blends are no sound transforms.
    """
    mean = blend = transforms.mean(axis=0)
    directions = (transforms - mean) / np.sqrt(len(transforms))
    if also is not None:
        directions = np.concatenate([directions, [also - mean]])
    flat, weights = directions.reshape(len(directions), -1), np.zeros(len(directions))
    pulled = (directions.transpose(1, 0, 2) @ stats.whole_g()).transpose(1, 0, 2).reshape(flat.shape)
    for _ in range(_NEWTON_STEPS):
        if np.linalg.matrix_rank(blend[:, :-1]) < len(blend):
            return None
        relative = np.linalg.inv(blend[:, :-1]) @ directions[:, :, :-1]
        slope = stats.count * np.trace(relative, axis1=1, axis2=2) + flat @ stats.k.ravel() - pulled @ blend.ravel()
        of_jacobian = relative.reshape(len(flat), -1) @ relative.mT.reshape(len(flat), -1).T
        curvature = pulled @ flat.T + stats.count * of_jacobian
        weights += np.linalg.solve(_EVIDENCE * curvature + np.eye(len(flat)), _EVIDENCE * slope - weights)
        blend = mean + np.tensordot(weights, directions, 1)
    return blend if stats.objective(blend) >= stats.objective(mean) else mean
