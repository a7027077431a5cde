"""Reading an adapted dir: which model belongs to whom, and each model expanded from its compact state."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldiadapt.errors import bad_input
from kaldiadapt.io.bundles import Bundle, damaged_if_odd, read_bundle
from kaldiadapt.io.config import with_values
from kaldiadapt.io.expdir import SpeakerTransforms, read_system
from kaldiadapt.io.records import read_record
from kaldiadapt.io.regtrees import parse_class_transforms, parse_regtree
from kaldiadapt.io.tables import Archives, numbered_files
from kaldiadapt.io.tokens import read_object
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.system import System
from kaldiadapt.settings import Settings
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.output import require_whole

if TYPE_CHECKING:
    from kaldiadapt.methods.auto import SpeakerModels
    from kaldiadapt.methods.learner import Learner
    from kaldiadapt.methods.profile_tree import ProfileTree

MANIFEST, MANIFEST_KIND = "adaptation.json", "kaldiadapt-adaptation"
SHARED, STATE_KIND = "shared.npz", "kaldiadapt-state"
CORPUS, UNADAPTED = "corpus", "unadapted"  # model keys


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
            self.settings = with_values(Settings(), record["settings"], str(folder / MANIFEST))
            self.specs: dict[str, dict[str, Any]] = {key: dict(spec) for key, spec in record["models"].items()}
            self.reports: dict[str, dict[str, Any]] = {key: dict(report) for key, report in record["speakers"].items()}
            self.spk2model, self.utt2model = dict(record["spk2model"]), dict(record["utt2model"])
            self._base = str(record["base"]["name"]), str(record["base"]["fingerprint"])
            self._silence = frozenset(map(int, record["base"]["silence_phones"]))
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
    def shared(self) -> Bundle:
        return read_bundle(self.folder / SHARED, STATE_KIND)

    def state_path(self, key: str) -> Path:
        with damaged_if_odd(self.folder / MANIFEST):
            return self.folder / "state" / f"{int(self.specs[key]['state'])}.npz"

    def restored(self, fresh: "Learner", key: str) -> "Learner":
        learner, path = fresh.fork(), self.state_path(key)
        with damaged_if_odd(path):
            learner.restore(read_bundle(path, STATE_KIND).arrays)
        return learner

    @functools.cached_property
    def transforms(self) -> SpeakerTransforms:
        return SpeakerTransforms(self.folder, self.system.gmm.dim)

    @functools.cached_property
    def _regtree(self) -> tuple[RegressionTree, Archives]:
        tree, _ = read_object(self.folder / "regtree", parse_regtree)
        if len(tree.leaf_of_gauss) != self.system.gmm.num_gauss:
            raise bad_input(self.folder / "regtree", "belongs to another model", "Adapt again")
        return tree, Archives([self.folder / "regtree_trans.ark"], parse_class_transforms)

    @functools.cached_property
    def _learner(self) -> "Learner":
        from kaldiadapt.methods.factory import new_learner

        return new_learner(self.system, self.method, self.settings, self.shared.arrays)

    @functools.cached_property
    def profile_tree(self) -> "ProfileTree":
        from kaldiadapt.methods.profile_tree import ProfileTree

        with damaged_if_odd(self.folder / SHARED):
            return ProfileTree.restored(self.system, self.shared.meta, self.shared.arrays, self.settings.profile)

    def _load_speaker(self, path: Path, node: str | None) -> "SpeakerModels":
        from kaldiadapt.methods.auto import SpeakerModels
        from kaldiadapt.methods.factory import adopt_trees
        from kaldiadapt.methods.statistics import unpacked

        adopt_trees(self.system, self.method, self.settings, self.shared.arrays)
        own = unpacked(read_bundle(path, STATE_KIND).arrays)
        profile = None if node is None else self.profile_tree.model(self.profile_tree.find(node)).gmm
        return SpeakerModels(self.system, self.settings, self.shared.arrays, own, profile)

    def _class_model(self, key: str) -> AcousticModel:
        system, (tree, table) = self.system, self._regtree
        transforms = table[key]
        if len(transforms.class_of_leaf) != tree.num_leaves or transforms.matrices.shape[1] != system.gmm.dim:
            raise bad_input(table.where(key), "does not fit the regression tree or the model", "Adapt again")
        return AcousticModel(system.transitions, system.gmm, None, transforms, tree)

    def _model(self, key: str) -> AcousticModel:
        system = self.system
        if self.method == "profile":
            return system.unadapted if key == UNADAPTED else self.profile_tree.model(self.profile_tree.find(key))
        if key not in self.specs:
            raise bad_input(self.folder, f"has no model for '{key}'", "Take a name from its speakers.tsv")
        spec = self.specs[key]
        with damaged_if_odd(self.folder):
            if self.kind == "system":
                return read_system(self.folder).unadapted
            if spec.get("unchanged"):
                return system.unadapted
            if self.kind == "regtree":
                return self._class_model(key)
            if self.kind == "transform":
                return system.behind(self.transforms.get(key))
            if self.method == "pooled":
                return self.restored(self._learner, key).estimate().model
            speaker = self._speaker_models(self.state_path(key), spec["node"])
            transform = self.transforms.get(key) if spec["transformed"] else None
            return speaker.model(spec["basis"], spec["refined"], transform, spec["fold"])


@functools.lru_cache(maxsize=2)
def opened(context: Context, folder: str) -> Adaptation:
    """Once for each process of a command."""
    adaptation = Adaptation(Path(folder))
    adaptation.check(context.system)
    return adaptation


class Models:
    """The model for each utterance: from an adapted dir, from a Kaldi dir's trans.N, or the system's own."""

    def __init__(self, context: Context, folder: str | None) -> None:
        self._context, self.adaptation, self._stock = context, None, context.training_transforms
        if folder is not None and not (Path(folder) / MANIFEST).exists() and numbered_files(Path(folder), "trans"):
            self._stock = SpeakerTransforms(Path(folder), context.system.gmm.dim)
        elif folder is not None:
            self.adaptation = opened(context, folder)
        self._behind = functools.lru_cache(2)(lambda key: context.system.behind(self._stock.get(key)))

    def key(self, utt: str) -> str | None:
        speaker = self._context.data.speaker_of[utt]
        if self.adaptation is not None:
            return self.adaptation.key_of(utt, speaker)
        return next((key for key in (utt, speaker) if key in self._stock), None)

    def __getitem__(self, utt: str) -> AcousticModel:
        key = self.key(utt)
        if key is None:
            return self._context.system.unadapted
        return self._behind(key) if self.adaptation is None else self.adaptation.model(key)


@functools.lru_cache(maxsize=1)
def models_of(context: Context, folder: str | None) -> Models:
    return Models(context, folder)
