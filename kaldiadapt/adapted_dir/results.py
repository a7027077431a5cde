"""What a driver hands to the writer, and the specs of models that the reader gets back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from kaldiadapt.adapted_dir.state import SharedState
from kaldiadapt.arrays import Array
from kaldiadapt.methods.learner import Kind
from kaldiadapt.methods.report import Report
from kaldiadapt.model.transforms import FeatureTransforms
from kaldiadapt.runtime.labelling import SearchResults
from kaldiadapt.runtime.notes import Notes

CORPUS, UNADAPTED = "corpus", "unadapted"  # model keys


@dataclass(frozen=True)
class ModelSpec:
    """How to expand one model from compact state."""

    unchanged: bool = False  # from its start
    state: int | None = None  # the number of its file in state/
    start: str | None = None  # the key in start/ of the model that it was adapted from; None for the system's own
    node: str | None = None  # of the profile tree
    basis: str | None = None  # the stages that `auto` chose before pooled
    refined: bool = False  # whether it chose pooled too
    fold: int | None = None  # the one that is held out
    group: str | None = None  # whose state holds what the cohort leaves out, if that is more than the speaker

    def plain(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ModelSpec":
        return cls(**{name: plain[name] for name in vars(cls()) if name in plain})


@dataclass(frozen=True, eq=False)
class SpeakerResult:
    """Of one speaker, one utterance or the whole corpus."""

    key: str
    report: Report
    specs: dict[str, ModelSpec]  # by model key
    notes: Notes = field(default_factory=Notes)
    model: str | None = None  # the key of the model for new speech, where that is not `key`
    utt2model: dict[str, str] = field(default_factory=dict)
    transforms: FeatureTransforms = FeatureTransforms()  # of all its models, the start's included
    state: dict[str, Array] = field(default_factory=dict)  # as its file will hold it
    words: dict[str, int] = field(default_factory=dict)  # how often each was said
    recognised: dict[str, list[str]] = field(default_factory=dict)  # those of them that are guesses, by utterance


@dataclass(frozen=True, eq=False)
class StageResult:
    method: str
    kind: Kind  # of what this stage changes
    speakers: Iterable[SpeakerResult]  # can be read more than once
    shared: SharedState
    searched: Iterable[SearchResults] | None = None  # if the method made the last pass on its way
    first_pass: Iterable[SearchResults] | None = None
    acwt: float | None = None  # if it chose one
