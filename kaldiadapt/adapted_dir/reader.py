"""Reading an adapted dir: which model belongs to whom, and each model expanded from its compact state."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.adapted_dir.results import UNADAPTED, ModelSpec
from kaldiadapt.adapted_dir.state import STATE_KIND, SharedState, group_stats, restore_learner, speaker_stats
from kaldiadapt.adapted_dir.word_counts import WordCounts
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.errors import bad_input, require_choice
from kaldiadapt.io.bundles import damaged_if_odd, read_bundle
from kaldiadapt.io.config import stored_settings
from kaldiadapt.io.expdir import SpeakerTransforms, read_system
from kaldiadapt.io.records import read_record
from kaldiadapt.io.regtrees import parse_class_transforms, parse_regtree
from kaldiadapt.io.tables import Archives, numbered_files
from kaldiadapt.io.tokens import read_object
from kaldiadapt.methods.auto.chains import Chain
from kaldiadapt.methods.auto.speaker import OtherSpeakers, SpeakerChains, cohort_without
from kaldiadapt.methods.auto.statistics import Enrolment, SparseMoments, SpeakerStats
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.profile.tree import ProfileTree
from kaldiadapt.methods.table import METHODS
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import Start, System
from kaldiadapt.model.transforms import FeatureTransforms
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.output import require_whole

MANIFEST, MANIFEST_KIND, SHARED, START = "adaptation.json", "kaldiadapt-adaptation", "shared.npz", "start"
MODEL_TRANSFORMS = "model_trans.ark"  # by model key, in a folder whose trans.N are for stock scripts
CLASS_TRANSFORMS = "regtree_trans.ark"
# How auto behaved before the version that gave it each setting.
_BEFORE_VERSION: dict[int, dict[str, Any]] = {2: {"variances": False}, 3: {"volume_weight": 1.0, "noise_weight": 0.0}}


def require_base(where: Path, name: str, fingerprint: str, system: System) -> None:
    if fingerprint != system.fingerprint:
        fault = f"was made for {name} ({fingerprint}), and {system.name} ({system.fingerprint}) is another model"
        raise bad_input(where, fault, "Use the model that it was made for, or adapt again")


class KaldiTransforms:
    """A Kaldi dir with trans.N, read like an adapted dir."""

    kind, default, regtree, acwt, words = "transform", None, None, None, WordCounts()

    def __init__(self, folder: Path, system: System, keys: Iterable[str] | None = None) -> None:
        self.folder, self.system, self._table = folder, system, SpeakerTransforms(folder, system.gmm.dim)
        self.spk2model = self.utt2model = {key: key for key in (self._table.keys if keys is None else keys)}
        self.specs, self.stages = dict.fromkeys(self.spk2model, ModelSpec()), ["fmllr"]

    def key_of(self, utt: str, speaker: str) -> str | None:
        return self.utt2model.get(utt) or self.spk2model.get(speaker)

    @cached_on_first_argument(2)
    def model(self, key: str) -> AcousticModel:
        return self.system.with_transform(self._table.get(key))

    def as_start(self, key: str) -> Start:
        return Start.of(self.system, self.model(key))


class Adaptation:
    """One stage's result. `kind` says what Kaldi gets from it and from the stages before, which are in `start`."""

    def __init__(self, folder: Path, system: System | None = None) -> None:
        """`system` is the one that it was made for, if that has been read already."""
        require_whole(folder)
        if not (folder / MANIFEST).is_file():
            raise bad_input(folder, f"expected an adapted dir with an {MANIFEST}, found none", "Check the path")
        self.folder, self.record = folder, read_record(folder / MANIFEST, MANIFEST_KIND)
        with damaged_if_odd(folder / MANIFEST):
            record, version = self.record, self.record["format_version"]
            self.method, self.kind, self.per = str(record["method"]), str(record["kind"]), str(record["per"])
            self.stages = [str(name) for name in record.get("stages", [self.method])]
            self.acwt = float(record.get("acoustic_scale") or 0) or None
            self.is_online, self.default = bool(record["online"]), record["default"]
            absent = {name: v for since, auto in _BEFORE_VERSION.items() if version < since for name, v in auto.items()}
            self.settings = stored_settings(record["settings"], folder / MANIFEST, absent)
            self.specs = {key: ModelSpec.from_plain(spec) for key, spec in record["models"].items()}
            self.reports: dict[str, dict[str, Any]] = {key: dict(report) for key, report in record["speakers"].items()}
            self.spk2model, self.utt2model = dict(record["spk2model"]), dict(record["utt2model"])
            self._base = str(record["base"]["name"]), str(record["base"]["fingerprint"])
            self._silence = frozenset(map(int, record["base"]["silence_phones"]))
        require_choice(f"{folder / MANIFEST}, its method", self.method, METHODS)
        if system is not None:
            self.check(system)
            self.system = system

    def check(self, system: System) -> None:
        require_base(self.folder, *self._base, system)

    def key_of(self, utt: str, speaker: str) -> str | None:
        return self.utt2model.get(utt) or self.spk2model.get(speaker) or self.default

    @functools.cached_property
    def system(self) -> System:
        system = read_system(self.folder / "base", self._silence)
        self.check(system)
        return system

    @functools.cached_property
    def start(self) -> "Adaptation | KaldiTransforms":
        return read_result(self.folder / START, self.system)

    @functools.cached_property
    def shared(self) -> SharedState:
        with damaged_if_odd(self.folder / SHARED):
            return SharedState.from_bundle(read_bundle(self.folder / SHARED, STATE_KIND), self.system)

    @functools.cached_property
    def words(self) -> WordCounts:
        return WordCounts.read(self.folder)

    @property
    def can_resume(self) -> bool:
        """Whether more speech can be added to its statistics."""
        if METHODS[self.method].driver == "auto":
            return not (self.folder / START).exists() and self.kind == "models"
        return all(key in self.specs and self.specs[key].state is not None for key in self.reports)

    def _state(self, key: str) -> dict[str, Any]:
        with damaged_if_odd(self.folder / MANIFEST):
            return read_bundle(self.folder / "state" / f"{self.specs[key].state:d}.npz", STATE_KIND).arrays

    @cached_on_first_argument(1)
    def _speaker_stats(self, key: str) -> SpeakerStats:
        with damaged_if_odd(self.folder / "state"):
            return speaker_stats(self._state(key), self.system)

    def enrolment(self, key: str) -> Enrolment | None:
        """What `auto` can go on from."""
        spec = self.specs.get(key)
        if spec is None or spec.basis is None:
            return None
        transforms = self._transforms(key) if Chain.named(spec.basis).transform else FeatureTransforms()
        moments = self._speaker_stats(key).without(None, transforms, self.system.gmm)
        return Enrolment(transforms.transform, SparseMoments.among(moments))

    def restored(self, fresh: Learner, key: str) -> Learner:
        learner = fresh.fork()
        with damaged_if_odd(self.folder / "state" / f"{self.specs[key].state}.npz"):
            restore_learner(learner, self._state(key))
        return learner

    @functools.cached_property
    def regtree(self) -> RegressionTree | None:
        if "regtree" not in self.kind:
            return None
        tree, _ = read_object(self.folder / "regtree", parse_regtree)
        if len(tree.leaf_of_gauss) != self.system.gmm.num_gauss:
            raise bad_input(self.folder / "regtree", "belongs to another model", "Adapt again")
        return tree

    @functools.cached_property
    def _class_table(self) -> Archives:
        return Archives([self.folder / CLASS_TRANSFORMS], parse_class_transforms)

    @functools.cached_property
    def _global_table(self) -> SpeakerTransforms:
        own = self.folder / MODEL_TRANSFORMS
        return SpeakerTransforms(self.folder, self.system.gmm.dim, [own] if own.exists() else None)

    def _transforms(self, key: str) -> FeatureTransforms:
        if self.regtree is None:
            if key not in self._global_table:
                raise bad_input(self.folder, f"has lost the transform of '{key}'", "Restore it from a copy")
            return FeatureTransforms(self._global_table.get(key))
        classes = self._class_table[key]
        if len(classes.class_of_leaf) != self.regtree.num_leaves or classes.matrices.shape[1] != self.system.gmm.dim:
            raise bad_input(
                self._class_table.where(key), "does not fit the regression tree or the model", "Adapt again"
            )
        return FeatureTransforms(None, classes, self.regtree)

    @cached_on_first_argument(1)
    def as_start(self, key: str) -> Start:
        """For the next stage. A whole exp dir keeps its pair of SAT models."""
        if self.kind != "system":
            return Start.of(self.system, self.model(key))
        system = replace(read_system(self.folder, self._silence), origin=self.system.trained)
        return Start(system, system.unadapted)

    def _start(self, key: str | None) -> Start:
        return Start.of(self.system) if key is None else self.start.as_start(key)

    @cached_on_first_argument(1)
    def profile_tree(self, start: str | None) -> ProfileTree:
        if self.shared.cepstral is None:
            raise bad_input(self.folder / SHARED, "holds no profile tree", "Restore it from a copy, or make it again")
        return ProfileTree(self._start(start).system, self.shared.cepstral, self.settings.profile)

    @cached_on_first_argument(1)
    def _others(self, key: str) -> OtherSpeakers | None:
        """The cohort without this speaker, or without the group whose statistics they keep."""
        gmm = self.system.gmm
        own = (
            group_stats(self._state(key), gmm) if self.specs[key].group else self._speaker_stats(key).contribution(gmm)
        )
        return cohort_without(self.shared.cohort, own)

    @cached_on_first_argument(1)
    def _fold_models(self, key: str) -> Callable[[int | None], AcousticModel]:
        spec = self.specs[key]
        chain, start = Chain.named(str(spec.basis)), self._start(spec.start)
        self.shared.lend_trees(self.system)
        profile = None if spec.node is None else self.profile_tree(None).node_model(spec.node).gmm
        others = self._others(spec.group or key) if chain.has_cohort else None
        is_transformed = chain.transform or (chain.source == "start" and start.model.transforms)
        transforms = self._transforms(key) if is_transformed else FeatureTransforms()
        chains = SpeakerChains(start, self.settings, others, profile)
        return chains.fold_models(chain, transforms, self._speaker_stats(key) if spec.refined else None, is_final=True)

    @cached_on_first_argument(2)
    def model(self, key: str) -> AcousticModel:
        """By a key of `specs`. A profile tree also gives any node by its name."""
        is_profile = METHODS[self.method].driver == "profile"
        if key not in self.specs and not is_profile:
            raise bad_input(self.folder, f"has no model for '{key}'", "Take a name from its speakers.tsv")
        spec = self.specs.get(key, ModelSpec())
        with damaged_if_odd(self.folder):
            if self.kind == "system":
                return read_system(self.folder).unadapted
            start = self._start(spec.start)
            if spec.unchanged or (is_profile and key == UNADAPTED):
                return start.model
            if is_profile:
                return self.profile_tree(spec.start).node_model(spec.node or key).after(start.model)
            if spec.basis is not None:
                return self._fold_models(key if spec.fold is None else key.rpartition("#")[0])(spec.fold)
            if self.record.get("stage_kind", self.kind) == "models":
                fresh = self.shared.new_learner(METHODS[self.method].learner_class(), start, self.settings)
                return self.restored(fresh, key).estimate().model
            return AcousticModel(start.system.transitions, start.system.gmm).with_transforms(self._transforms(key))


def read_result(folder: Path, system: System) -> Adaptation | KaldiTransforms:
    if not (folder / MANIFEST).exists() and numbered_files(folder, "trans"):
        return KaldiTransforms(folder, system)
    return Adaptation(folder, system)


@cached_on_first_argument(3)
def opened(inputs: Inputs, folder: Path) -> Adaptation:
    """Once for each process of a command."""
    adaptation = Adaptation(folder)
    adaptation.check(inputs.system)
    if folder not in inputs.paths.by_role().values() or not (folder / "base").exists():  # this command has made it
        adaptation.system = inputs.system
    return adaptation
