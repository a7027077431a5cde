"""Reading an adapted dir: which model belongs to whom, and each model expanded from its compact state."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiadapt.adapted_dir.results import UNADAPTED, ModelSpec
from kaldiadapt.adapted_dir.state import STATE_KIND, SharedState, restore_learner, speaker_stats
from kaldiadapt.adapted_dir.word_counts import WordCounts
from kaldiadapt.errors import bad_input, require_choice
from kaldiadapt.io.bundles import damaged_if_odd, read_bundle
from kaldiadapt.io.config import with_values
from kaldiadapt.io.expdir import SpeakerTransforms, read_system
from kaldiadapt.io.records import read_record
from kaldiadapt.io.regtrees import parse_class_transforms, parse_regtree
from kaldiadapt.io.tables import Archives
from kaldiadapt.io.tokens import read_object
from kaldiadapt.methods.auto.chains import BASES
from kaldiadapt.methods.auto.speaker import SpeakerBases, cohort_without, fold_models
from kaldiadapt.methods.auto.statistics import Enrolment, SparseMoments
from kaldiadapt.methods.learner import Learner
from kaldiadapt.methods.pooled.hierarchy import regtree_sizes
from kaldiadapt.methods.profile.tree import ProfileTree
from kaldiadapt.methods.table import METHODS
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.output import require_whole
from kaldiadapt.runtime.request import Paths
from kaldiadapt.settings import AutoSettings, Settings

MANIFEST, MANIFEST_KIND, SHARED = "adaptation.json", "kaldiadapt-adaptation", "shared.npz"
MODEL_TRANSFORMS = "model_trans.ark"  # by model key, in a folder whose trans.N are for stock scripts
# What each version did, for the settings that it did not store.
_VERSION_2 = AutoSettings(volume_weight=1.0, noise_weight=0.0)
_UNSTORED = {1: replace(_VERSION_2, variances=False), 2: _VERSION_2}


def require_base(where: Path, name: str, fingerprint: str, system: System) -> None:
    if fingerprint != system.fingerprint:
        fault = f"was made for {name} ({fingerprint}), and {system.name} ({system.fingerprint}) is another model"
        raise bad_input(where, fault, "Use the model that it was made for, or adapt again")


class Adaptation:
    """`kind` says what Kaldi gets: a transform, regtree transforms, models, or a whole system."""

    def __init__(self, folder: Path) -> None:
        require_whole(folder)
        if not (folder / MANIFEST).is_file():
            raise bad_input(folder, f"expected an adapted dir with an {MANIFEST}, found none", "Check the path")
        self.folder, self.record = folder, read_record(folder / MANIFEST, MANIFEST_KIND)
        with damaged_if_odd(folder / MANIFEST):
            record = self.record
            self.method, self.kind, self.per = str(record["method"]), str(record["kind"]), str(record["per"])
            self.is_online, self.default = bool(record["online"]), record["default"]
            start = Settings(auto=_UNSTORED.get(record["format_version"], AutoSettings()))
            self.settings = with_values(start, record["settings"], str(folder / MANIFEST))
            self.specs = {key: ModelSpec.from_plain(spec) for key, spec in record["models"].items()}
            self.reports: dict[str, dict[str, Any]] = {key: dict(report) for key, report in record["speakers"].items()}
            self.spk2model, self.utt2model = dict(record["spk2model"]), dict(record["utt2model"])
            self._base = str(record["base"]["name"]), str(record["base"]["fingerprint"])
            self._silence = frozenset(map(int, record["base"]["silence_phones"]))
        require_choice(f"{folder / MANIFEST}, its method", self.method, METHODS)
        self.model = functools.lru_cache(2)(self._model)
        self._speaker_models = functools.lru_cache(1)(self._load_speaker)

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
    def shared(self) -> SharedState:
        with damaged_if_odd(self.folder / SHARED):
            return SharedState.from_bundle(read_bundle(self.folder / SHARED, STATE_KIND), self.system)

    @functools.cached_property
    def words(self) -> WordCounts:
        return WordCounts.read(self.folder)

    def enrolment(self, key: str) -> Enrolment | None:
        """What `auto` can go on from."""
        spec = self.specs.get(key)
        if spec is None or spec.basis is None:
            return None
        with damaged_if_odd(self._state_path(key)):
            own, basis = (
                speaker_stats(read_bundle(self._state_path(key), STATE_KIND).arrays, self.system),
                BASES[spec.basis],
            )
            transform = self.transforms.get(key) if basis.is_transformed else None
            return Enrolment(basis, transform, SparseMoments.among(own.without(None, transform, self.system.gmm)))

    def _state_path(self, key: str) -> Path:
        with damaged_if_odd(self.folder / MANIFEST):
            return self.folder / "state" / f"{self.specs[key].state:d}.npz"

    def restored(self, fresh: Learner, key: str) -> Learner:
        learner, path = fresh.fork(), self._state_path(key)
        with damaged_if_odd(path):
            restore_learner(learner, read_bundle(path, STATE_KIND).arrays)
        return learner

    @functools.cached_property
    def transforms(self) -> SpeakerTransforms:
        own = self.folder / MODEL_TRANSFORMS
        return SpeakerTransforms(self.folder, self.system.gmm.dim, [own] if own.exists() else None)

    @functools.cached_property
    def _regtree(self) -> tuple[RegressionTree, Archives]:
        tree, _ = read_object(self.folder / "regtree", parse_regtree)
        if len(tree.leaf_of_gauss) != self.system.gmm.num_gauss:
            raise bad_input(self.folder / "regtree", "belongs to another model", "Adapt again")
        return tree, Archives([self.folder / "regtree_trans.ark"], parse_class_transforms)

    @functools.cached_property
    def _learner(self) -> Learner:
        return self.shared.new_learner(METHODS[self.method].learner_class(), self.system, self.settings)

    @functools.cached_property
    def profile_tree(self) -> ProfileTree:
        if self.shared.cepstral is None:
            raise bad_input(self.folder / SHARED, "holds no profile tree", "Restore it from a copy, or make it again")
        return ProfileTree(self.system, self.shared.cepstral, self.settings.profile)

    def _load_speaker(self, path: Path, spec: ModelSpec, key: str) -> Callable[[int | None], AcousticModel]:
        system, basis = self.system, BASES[str(spec.basis)]
        self.shared.lend_trees(system, regtree_sizes(self.settings.hierarchy))
        own = speaker_stats(read_bundle(path, STATE_KIND).arrays, system)
        profile = None if spec.node is None else self.profile_tree.model(self.profile_tree.find(spec.node)).gmm
        others = cohort_without(self.shared.cohort, own, system.gmm) if basis.has_cohort else None
        transform = self.transforms.get(key) if basis.is_transformed else None
        speaker = SpeakerBases(system, self.settings, others, profile)
        return fold_models(speaker, basis, transform, own if spec.refined else None, is_final=True)

    def _class_model(self, key: str) -> AcousticModel:
        system, (tree, table) = self.system, self._regtree
        transforms = table[key]
        if len(transforms.class_of_leaf) != tree.num_leaves or transforms.matrices.shape[1] != system.gmm.dim:
            raise bad_input(table.where(key), "does not fit the regression tree or the model", "Adapt again")
        return AcousticModel(system.transitions, system.gmm, None, transforms, tree)

    def _model(self, key: str) -> AcousticModel:
        system = self.system
        if METHODS[self.method].driver == "profile":
            return system.unadapted if key == UNADAPTED else self.profile_tree.model(self.profile_tree.find(key))
        if key not in self.specs:
            raise bad_input(self.folder, f"has no model for '{key}'", "Take a name from its speakers.tsv")
        spec = self.specs[key]
        with damaged_if_odd(self.folder):
            if self.kind == "system":
                return read_system(self.folder).unadapted
            if spec.unchanged:
                return system.unadapted
            if self.kind == "regtree":
                return self._class_model(key)
            if self.kind == "transform":
                return system.with_transform(self.transforms.get(key))
            if spec.basis is None:
                return self.restored(self._learner, key).estimate().model
            speaker = key if spec.fold is None else key.rpartition("#")[0]  # all of whose folds have one transform
            return self._speaker_models(self._state_path(key), replace(spec, fold=None), speaker)(spec.fold)


@functools.lru_cache(maxsize=2)
def opened(inputs: Inputs, folder: Path) -> Adaptation:
    """Once for each process of a command."""
    adaptation = Adaptation(folder)
    adaptation.check(inputs.system)
    if folder not in inputs.paths.by_role().values():  # this command has made it, so its base need not be read
        adaptation.system = inputs.system
    return adaptation


def with_stored(settings: Settings | None, paths: Paths, method: str | None) -> Settings:
    """What is stored keeps the settings that shaped it. How a profile tree is searched may change."""
    settings = settings or Settings()
    if paths.profile_tree:
        search = {name: getattr(settings.profile, name) for name in ("stop", "level", "scoring", "keep_unadapted")}
        settings = replace(settings, profile=replace(Adaptation(paths.profile_tree).settings.profile, **search))
    if not paths.earlier or method is None or (earlier := Adaptation(paths.earlier)).method != method:
        return settings
    stored = {section: getattr(earlier.settings, section) for section in METHODS[method].sections}
    for section, values in stored.items():
        for name, given in vars(getattr(settings, section)).items():
            if given not in (own := getattr(values, name), getattr(getattr(Settings(), section), name)):
                fault = f"was made with {own} for '{section}.{name}', not {given}"
                raise bad_input(paths.earlier, fault, "Leave that setting out, and its own is used")
    return replace(settings, **stored)
