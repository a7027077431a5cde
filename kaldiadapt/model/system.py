"""Everything that the methods need to know of a trained system."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.features.pipeline import Pipeline
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.gmm import GmmSet
from kaldiadapt.model.regtree import RegressionTree, build_regression_tree
from kaldiadapt.model.transitions import TransitionModel


@dataclass(frozen=True, eq=False)
class System:
    transitions: TransitionModel
    gmm: GmmSet
    pipeline: Pipeline
    silence_phones: frozenset[int] = frozenset()
    occupancies: Array | None = None  # [pdfs]: training frames
    unadapted_gmm: GmmSet | None = None  # a SAT system's final.alimdl
    name: str = "the model"
    origin: "System | None" = None  # the trained system, if this one holds Gaussians that were adapted from it
    _regtrees: dict[int, RegressionTree] = field(default_factory=dict, init=False)

    @property
    def is_sat(self) -> bool:
        return self.unadapted_gmm is not None

    @property
    def trained(self) -> "System":
        return self.origin or self

    @cached_property
    def unadapted(self) -> AcousticModel:
        """The model for a speaker of whom nothing is known."""
        return AcousticModel(self.transitions, self.unadapted_gmm or self.gmm)

    def with_transform(self, transform: Array | None) -> AcousticModel:
        """The model for a speaker with this global transform, or with none."""
        return self.unadapted if transform is None else AcousticModel(self.transitions, self.gmm, transform)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for array in (self.transitions.tuples, self.gmm.offsets, self.gmm.means_invvars, self.gmm.inv_vars):
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def mass(self) -> Array:
        """[gauss]: each Gaussian's share of the training frames, never quite zero."""
        occupancies = np.ones(self.gmm.num_pdfs) if self.occupancies is None else self.occupancies + 1.0
        mass = occupancies[self.gmm.pdf_of_gauss].astype(np.float64) * (self.gmm.weights + 1e-6)
        return mass / mass.sum()

    @cached_property
    def is_silent_pdf(self) -> Array:
        return self.transitions.pdf_mask(self.silence_phones)

    @cached_property
    def is_silence(self) -> Array:
        """[gauss]"""
        return self.is_silent_pdf[self.gmm.pdf_of_gauss]

    def silence_weighted(self, weight: float) -> Array:
        """[gauss]: `weight` for silence, 1 for speech."""
        return np.where(self.is_silence, weight, 1.0)

    def adopt_regtree(self, max_leaves: int, tree: RegressionTree) -> None:
        """Use a stored tree. Stored statistics belong to its leaves, and another machine may cluster otherwise."""
        if tree.leaf_of_gauss.shape != (self.gmm.num_gauss,) or not tree.is_sound():
            raise ValueError("its regression tree does not fit this model")
        self.trained._regtrees[max_leaves] = tree

    def regtree(self, max_leaves: int) -> RegressionTree:
        """The trained system's regression tree, so that all speakers' classes are the same."""
        if self.origin is not None:
            return self.origin.regtree(max_leaves)
        if max_leaves not in self._regtrees:
            self._regtrees[max_leaves] = build_regression_tree(self.gmm, self.mass, self.is_silence, max_leaves)
        return self._regtrees[max_leaves]


@dataclass(frozen=True, eq=False)
class Start:
    """What a stage of adaptation starts from: `system` has the Gaussians that it adapts.

    `model` is the speaker's model so far. The stage sees the features after its transforms, if it has any.
    """

    system: System
    model: AcousticModel

    @cached_property
    def is_adapted(self) -> bool:
        return self.system.origin is not None

    @classmethod
    def of(cls, system: System, model: AcousticModel | None = None) -> "Start":
        """From a model that was adapted from `system`, or from the system itself."""
        if model is None or (model.gmm is system.unadapted.gmm and not model.transforms):
            return cls(system, system.unadapted)
        own = replace(system, transitions=model.transitions, gmm=model.gmm, unadapted_gmm=None, origin=system.trained)
        return cls(own, model)
