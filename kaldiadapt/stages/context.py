"""What a command was asked to do, as plain data that a job can be sent, and the inputs that it opens."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldiadapt.errors import bad_input
from kaldiadapt.io.config import with_values
from kaldiadapt.io.datadir import DATA_FILES, DataDir
from kaldiadapt.io.expdir import EXP_FILES, SpeakerTransforms, read_system, read_tree
from kaldiadapt.io.labels import StoredLabels, label_files
from kaldiadapt.io.lang import LANG_FILES, Lang
from kaldiadapt.model.system import System
from kaldiadapt.settings import Settings
from kaldiadapt.stages.output import OutputDir, require_whole

if TYPE_CHECKING:
    from kaldiadapt.search.aligner import Aligner
    from kaldiadapt.search.decoder import Decoder

DATA_ROLES = ("data", "train", "dev")
PathArg = str | PathLike[str]


@dataclass(frozen=True)
class Request:
    """`paths` has the roles data, exp and lang (or graph), and others as a command needs them."""

    paths: dict[str, Path]
    settings: Settings = Settings()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    allow_pipes: bool = True

    def to_json(self) -> dict[str, Any]:
        paths = {role: str(path.absolute()) for role, path in self.paths.items()}
        return {"inputs": paths, "options": self.options, "settings": dataclasses.asdict(self.settings)}

    @classmethod
    def from_json(cls, content: dict[str, Any], allow_pipes: bool) -> "Request":
        paths = {role: Path(path) for role, path in content["inputs"].items()}
        return cls(paths, with_values(Settings(), content["settings"], "The job"), content["options"], allow_pipes)


def given_paths(**paths: Any) -> dict[str, Path]:
    given = {role: Path(path) for role, path in paths.items() if path is not None}
    for role, path in given.items():
        if not path.exists():
            raise bad_input(path, f"was given as {role.upper()}, and does not exist", "Check the path")
        require_whole(path)
    return given


class Context:
    """Each input is opened when it is first needed, once for each process."""

    def __init__(self, request: Request) -> None:
        self.request, self.paths = request, request.paths
        self.settings, self.options = request.settings, request.options
        self._data_dirs: dict[str, DataDir] = {}

    def data_dir(self, role: str) -> DataDir:
        if role not in self._data_dirs:
            self._data_dirs[role] = DataDir(self.paths[role], self.request.allow_pipes)
        return self._data_dirs[role]

    @property
    def data(self) -> DataDir:
        return self.data_dir("data")

    @property
    def has_transcripts(self) -> bool:
        """Whether transcripts may be used. A decoding command has a graph in place of a lang dir."""
        return "lang" in self.paths

    @cached_property
    def lang(self) -> Lang:
        return Lang(self.paths.get("lang") or self.paths["graph"])

    @cached_property
    def graph_dir(self) -> Lang:
        lang = Lang(self.paths["graph"])
        lang.check_phones(self.paths["exp"], self.system.transitions)
        return lang

    @cached_property
    def system(self) -> System:
        system = read_system(self.paths["exp"], self.lang.phone_list("silence"))
        self.lang.check_phones(self.paths["exp"], system.transitions)
        return system

    @cached_property
    def aligner(self) -> "Aligner":
        from kaldiadapt.search.aligner import Aligner

        tree = read_tree(self.paths["exp"], self.system)
        return Aligner(self.lang.lexicon, tree, self.system.transitions, self.settings.align)

    @cached_property
    def decoder(self) -> "Decoder":
        from kaldiadapt.search.decoder import Decoder

        transitions = self.system.transitions
        return Decoder(self.graph_dir.decoding_graph(transitions), transitions, self.settings.search)

    @cached_property
    def labels(self) -> StoredLabels:
        return StoredLabels(self.paths["ali"], self.system.transitions, self.settings.search.acwt)

    @cached_property
    def training_labels(self) -> StoredLabels:
        return StoredLabels(self.paths["exp"], self.system.transitions, self.settings.search.acwt)

    @cached_property
    def training_transforms(self) -> SpeakerTransforms:
        return SpeakerTransforms(self.paths["exp"], self.system.gmm.dim)

    def begin(self, out: OutputDir, command: str) -> None:
        """Fingerprint everything that the result can depend on."""
        files, has_pipes = [], False
        for role, path in self.paths.items():
            files += [path, *(path / name for name in (*DATA_FILES, *EXP_FILES, *LANG_FILES, "topo"))]
            if path.is_dir():
                files += [*label_files(path), *sorted(path.glob("trans.*")), *sorted(path.glob("phones/*.csl"))]
            if role in ("adapted", "resume", "profile_tree"):
                files += sorted(item for item in path.rglob("*") if item.name != "models.ark")
            if role in DATA_ROLES:
                locations = self.data_dir(role).locations
                has_pipes |= any(location.is_pipe for location in locations)
                files += map(Path, sorted({location.target for location in locations if not location.is_pipe}))
        out.begin(command, self.request.to_json(), files, has_pipes)
