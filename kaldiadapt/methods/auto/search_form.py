"""Two changes that make a refined model less likely, and yet better at telling words apart."""

from dataclasses import replace

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.system import System
from kaldiadapt.settings import AutoSettings

_LARGEST_BIAS = 20.0  # keeps the weight of a degenerate Gaussian within single precision


def _spare_gaussians(system: System, min_gaussians: int) -> Array:
    """The lightest of each silence pdf."""
    gmm = system.gmm
    pdfs = np.flatnonzero(system.is_silent_pdf & (gmm.sizes >= min_gaussians))
    return np.array([gmm.offsets[p] + gmm.weights[gmm.offsets[p] : gmm.offsets[p + 1]].argmin() for p in pdfs], int)


def with_noise(gmm: GmmSet, system: System, settings: AutoSettings) -> GmmSet:
    """Silence gets one very wide Gaussian, so that a sound unlike any in training does not turn into words."""
    spare = _spare_gaussians(system, settings.noise_min_gaussians)
    weight, mass = settings.noise_weight, system.mass.astype(np.float32)
    if not weight or not len(spare):
        return gmm
    variances = 1 / gmm.inv_vars
    means = gmm.means_invvars * variances
    centre = mass @ means
    spread = settings.noise_variance * (mass @ variances + mass @ (means - centre) ** 2)
    weights, means_invvars, inv_vars = gmm.weights.copy(), gmm.means_invvars.copy(), gmm.inv_vars.copy()
    weights[spare], means_invvars[spare], inv_vars[spare] = weight, centre / spread, 1 / spread
    return GmmSet(gmm.offsets, weights, means_invvars, inv_vars)


def with_volume_weight(gmm: GmmSet, mass: Array, weight: float) -> GmmSet:
    """Each Gaussian's log-volume counts by `weight`, about the mean under `mass`. The mixture weights carry that."""
    volumes = -0.5 * np.log(gmm.inv_vars).sum(axis=1)
    factors = np.exp(np.clip((1 - weight) * (volumes - mass @ volumes), -_LARGEST_BIAS, _LARGEST_BIAS))
    return replace(gmm, weights=(gmm.weights * factors).astype(np.float32))
