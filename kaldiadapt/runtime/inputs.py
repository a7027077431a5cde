"""A request's inputs, opened. There are no transcripts here: only `speech.Transcribed` has them."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.datadir import DATA_FILES, DataDir
from kaldiadapt.io.expdir import EXP_FILES, SpeakerTransforms, read_system
from kaldiadapt.io.labels import StoredLabels, label_files
from kaldiadapt.io.lang import LANG_FILES, Lang
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import Request, needed

if TYPE_CHECKING:
    from kaldiadapt.search.decoder import Decoder

DATA_ROLES = ("data", "train", "dev")


class Inputs:
    """Each input is opened when it is first needed, once for each process."""

    def __init__(self, request: Request) -> None:
        self.request, self.paths, self.settings, self.plan = request, request.paths, request.settings, request.plan

    def open_now(self, *names: str) -> None:
        """So that faults show before the long work, and forked jobs share what was read."""
        for name in names:
            getattr(self, name)

    @cached_property
    def data(self) -> DataDir:
        return DataDir(needed(self.paths.data), self.request.allow_pipes)

    @cached_property
    def train(self) -> DataDir:
        return DataDir(needed(self.paths.train), self.request.allow_pipes)

    @cached_property
    def dev(self) -> DataDir:
        return DataDir(needed(self.paths.dev), self.request.allow_pipes)

    @property
    def exp(self) -> Path:
        return needed(self.paths.exp)

    @property
    def mfcc_config(self) -> Path:
        if self.paths.mfcc_config is None:
            fault = "its MFCC settings are needed, and neither its recipe nor this folder has a conf/mfcc.conf"
            raise bad_input(self.exp, fault, "Name the file with --mfcc-config")
        return self.paths.mfcc_config

    @cached_property
    def lang(self) -> Lang:
        return Lang(needed(self.paths.lang or self.paths.graph))

    @cached_property
    def graph_dir(self) -> Lang:
        lang = Lang(needed(self.paths.graph))
        lang.check_phones(self.exp, self.system.transitions)
        return lang

    @cached_property
    def system(self) -> System:
        system = read_system(self.exp, self.lang.phone_list("silence"))
        self.lang.check_phones(self.exp, system.transitions)
        return system

    @cached_property
    def decoder(self) -> "Decoder":
        from kaldiadapt.search.decoder import Decoder

        transitions = self.system.transitions
        return Decoder(self.graph_dir.decoding_graph(transitions), transitions, self.settings.search)

    @cached_property
    def labels(self) -> StoredLabels:
        return StoredLabels(needed(self.paths.ali), self.system.transitions, self.settings.search.acwt)

    @cached_property
    def training_labels(self) -> StoredLabels:
        return StoredLabels(self.exp, self.system.transitions, self.settings.search.acwt)

    @cached_property
    def training_transforms(self) -> SpeakerTransforms:
        return SpeakerTransforms(self.exp, self.system.gmm.dim)

    def training_states(self, utt: str, num_frames: int | None) -> Posteriors:
        labels = self.training_labels
        if utt not in labels or not (states := labels.posteriors(utt, num_frames)).num_frames:
            raise UnusableUtteranceError("the exp dir has no alignment for this training utterance")
        return states

    def begin(self, out: OutputDir, command: str, options: dict[str, Any]) -> None:
        """Fingerprint everything that the result can depend on."""
        files, has_pipes = [], False
        for role, path in self.paths.by_role().items():
            files += [path, *(path / name for name in (*DATA_FILES, *EXP_FILES, *LANG_FILES, "topo"))]
            if path.is_dir():
                files += [*label_files(path), *sorted(path.glob("trans.*")), *sorted(path.glob("phones/*.csl"))]
            if role in ("adapted", "resume", "profile_tree"):
                files += sorted(item for item in path.rglob("*") if item.name != "models.ark")
            if role in DATA_ROLES:
                locations = getattr(self, role).locations
                has_pipes |= any(location.is_pipe for location in locations)
                files += map(Path, sorted({location.target for location in locations if not location.is_pipe}))
        out.begin(command, self.request.recorded(options), files, has_pipes)
