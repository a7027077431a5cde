"""A request's inputs, opened. There are no transcripts here: only `transcribed.Transcribed` has them."""

import copy
import operator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from kaldiadapt.arrays import Array
from kaldiadapt.caching import forget
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.io.datadir import DATA_FILES, DataDir
from kaldiadapt.io.expdir import EXP_FILES, SpeakerTransforms, read_system
from kaldiadapt.io.labels import StoredLabels, label_files
from kaldiadapt.io.lang import LANG_FILES, Lang
from kaldiadapt.io.mfcc_conf import frame_shift_of, other_features
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.request import Request, needed
from kaldiadapt.settings import AlignSettings, SearchSettings

if TYPE_CHECKING:
    from kaldiadapt.search.decoder import Decoder

DATA_ROLES = ("data", "train", "dev")


class Inputs:
    """Each input is opened when it is first needed, once for each process."""

    def __init__(self, request: Request, mapped: dict[str, Array] | None = None) -> None:
        """`mapped` is what `for_jobs` gave in the command's own process."""
        self._mapped = mapped or {}
        self.request, self.paths, self.settings, self.plan = request, request.paths, request.settings, request.plan

    def for_stage(self, request: Request) -> Self:
        """With another plan, start or settings of a method. What has been opened so far is shared."""
        stage = copy.copy(self)
        forget(stage)
        Inputs.__init__(stage, request, self._mapped)
        return stage

    def open_now(self, *names: str) -> None:
        """So that faults show before the long work, and forked jobs share what was read."""
        for name in names:
            operator.attrgetter(name)(self)

    def for_jobs(self) -> dict[str, Array]:
        """What has been made of the graph so far. Each job on a cluster would otherwise make its own."""
        arrays = self.decoder.network.arrays() if "decoder" in vars(self) else {}
        frequencies = vars(self).get("word_frequencies")
        return arrays if frequencies is None else arrays | {"word_frequencies": frequencies}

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
            if kind := other_features(self.exp):
                fault = f"its recipe has {kind} features, and we compute only MFCCs"
                raise bad_input(self.exp, fault, "Give features from Kaldi, or --mfcc-config if this model has MFCCs")
            fault = "its MFCC settings are needed, and neither its recipe nor this folder has a conf/mfcc.conf"
            raise bad_input(self.exp, fault, "Name the file with --mfcc-config")
        return self.paths.mfcc_config

    @cached_property
    def frame_shift(self) -> float:
        """In seconds: the setting if it was changed, else what the data dir or the recipe says."""
        setting = self.settings.align.frame_shift
        found = frame_shift_of(self.data.folder, self.paths.mfcc_config)
        return found if found and setting == AlignSettings.frame_shift else setting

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
        system = read_system(
            self.exp, self.lang.phone_list("silence"), self.paths.adapt_model, self.paths.alignment_model
        )
        self.lang.check_phones(self.exp, system.transitions)
        return system

    @cached_property
    def decoder(self) -> "Decoder":
        from kaldiadapt.search.decoder import Decoder
        from kaldiadapt.search.network import Network

        transitions, mapped = self.system.transitions, self._mapped
        graph = Network.from_arrays(mapped) if mapped else self.graph_dir.decoding_graph(transitions)
        return Decoder(graph, transitions, self.settings.search.backend)

    @cached_property
    def search(self) -> SearchSettings:
        """Fitted to the graph, if there is one."""
        search = self.settings.search
        return search.for_graph(len(self.decoder.graph.arcs)) if self.paths.graph else search

    @cached_property
    def word_frequencies(self) -> Array | None:
        """Those of the graph's own sentences. None for a graph whose frequencies are not adapted."""
        from kaldiadapt.search.word_frequencies import word_frequencies

        symbols, auto = self.graph_dir.words, self.settings.auto
        if len(symbols) < auto.open_vocabulary or not auto.word_share or not self.decoder.keeps_lattices:
            return None
        if "word_frequencies" in self._mapped:
            return self._mapped["word_frequencies"]
        return word_frequencies(self.decoder.graph, self.system.transitions, max(symbols) + 1)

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
