"""A request's inputs, opened. There are no transcripts here: only `transcribed.Transcribed` has them."""

import copy
import operator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from kaldiadapt.arrays import Array
from kaldiadapt.caching import forget
from kaldiadapt.errors import UnusableUtteranceError, bad_input
from kaldiadapt.features.mfcc import MfccOptions
from kaldiadapt.io.datadir import DATA_FILES, DataDir
from kaldiadapt.io.expdir import EXP_FILES, SpeakerTransforms, copy_structure, read_system
from kaldiadapt.io.feature_source import FeatureSource, find_feature_source, spare_columns
from kaldiadapt.io.labels import StoredLabels, label_files
from kaldiadapt.io.lang import LANG_FILES, Lang
from kaldiadapt.io.mfcc_conf import frame_shift_of, read_framing
from kaldiadapt.model.posteriors import Posteriors
from kaldiadapt.model.system import System
from kaldiadapt.runtime.output import RECORD, OutputDir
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
        return DataDir(needed(self.paths.data), self.request.allow_pipes, self.paths.corpus, self.paths.speakers)

    @cached_property
    def train(self) -> DataDir:
        return DataDir(needed(self.paths.train), self.request.allow_pipes)

    @cached_property
    def dev(self) -> DataDir:
        return DataDir(needed(self.paths.dev), self.request.allow_pipes)

    @property
    def exp(self) -> Path:
        return needed(self.paths.exp)

    @cached_property
    def stored_dim(self) -> int:
        """The number of columns that the model expects in feats.scp. A dictionary is no lang dir yet."""
        system = read_system(self.exp) if self.paths.lang and self.paths.lang.is_file() else self.system
        return system.pipeline.stored_dim(system.gmm.dim)

    @cached_property
    def feature_source(self) -> FeatureSource | None:
        """How the model's features were computed, as far as that can be told."""
        dim, given = self.stored_dim, self.paths.mfcc_config
        found = find_feature_source(self.exp, self.paths.data, dim)
        if given is None:
            return found
        has_pitch = found is not None and spare_columns("mfcc", given, dim) > 0
        return FeatureSource(
            "mfcc", given, "as --mfcc-config says", True, found.pitch_config if found and has_pitch else None
        )

    def require_feature_source(self) -> FeatureSource:
        if self.feature_source is None:
            fault = "its feature settings are needed, and no conf/mfcc.conf of its recipe or this folder fits the model"
            raise bad_input(self.exp, fault, "Name the file with --mfcc-config")
        return self.feature_source

    @property
    def mfcc_config(self) -> Path:
        if (source := self.require_feature_source()).kind != "mfcc":
            fault = f"has the {source.kind} features of {source.config}, and a warp needs MFCCs"
            raise bad_input(self.exp, fault, "Choose another method, or give --mfcc-config if this model has MFCCs")
        return source.config

    def copy_structure(self, target: Path) -> None:
        """What does not change when the Gaussians do, with the feature settings if they are known."""
        copy_structure(self.exp, target)
        if self.feature_source is not None and self.feature_source.is_certain:
            self.feature_source.write(target)

    @cached_property
    def framing(self) -> MfccOptions | None:
        return read_framing(self.feature_source.config) if self.feature_source else None

    @cached_property
    def frame_shift(self) -> float:
        """In seconds: the setting if it was changed, else what the data dir or the recipe says."""
        setting = self.settings.align.frame_shift
        found = frame_shift_of(self.data.folder, self.feature_source.config if self.feature_source else None)
        return found if found and setting == AlignSettings.frame_shift else setting

    @cached_property
    def lang(self) -> Lang:
        return Lang(needed(self.paths.lang or self.paths.graph))

    @cached_property
    def graph_dir(self) -> Lang:
        lang = Lang(needed(self.paths.graph))
        lang.check_phones(self.exp, self.system.transitions)
        lang.check_words()
        return lang

    @cached_property
    def system(self) -> System:
        system = read_system(
            self.exp, self.lang.phone_list("silence"), self.paths.adapt_model, self.paths.alignment_model
        )
        self.lang.check_phones(self.exp, system.transitions)
        return replace(system, name=str(self.paths.archive.absolute())) if self.paths.archive else system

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
        files, has_pipes = [self.feature_source.config] if self.paths.exp and self.feature_source else [], False
        for role, path in self.paths.by_role().items():
            if path.absolute().is_relative_to(out.path):  # made for this run, from what the user gave
                files.append(path / RECORD)
                continue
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
