"""The one table of methods. It imports none of them until one runs, so that --help starts at once."""

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from kaldiadapt.errors import KaldiAdaptError, require_choice

if TYPE_CHECKING:
    from kaldiadapt.methods.learner import Learner


@dataclass(frozen=True)
class Method:
    """Learners are named as "module:Class". A method with one also runs online, resumes, and serves a corpus."""

    driver: Literal["learner", "profile", "auto"]
    learner: str | None = None
    corpus_learner: str | None = None  # where --per corpus needs another
    sections: tuple[str, ...] = ()  # the settings that it reads, and that shape its stored state
    rank: int = 0  # stages run in this order
    inputs: tuple[str, ...] = ()  # which of train and profile_tree it can use
    on_corpus: str | None = None  # the method that stands in under --per corpus

    def learner_class(self, for_corpus: bool = False) -> type["Learner"]:
        name = self.corpus_learner if for_corpus and self.corpus_learner else self.learner
        if name is None:
            raise ValueError("its method keeps no learner's state")
        module, _, attribute = name.partition(":")
        return getattr(importlib.import_module(module, __package__), attribute)


METHODS = {
    "auto": Method(
        "auto",
        sections=("auto", "hierarchy", "pooled", "profile", "mdl", "fmllr"),
        inputs=("train", "profile_tree"),
        on_corpus="pooled",
    ),
    "profile": Method("profile", sections=("profile",), inputs=("train", "profile_tree"), rank=1),
    "fmllr": Method("learner", ".fmllr.learner:GlobalFmllrLearner", sections=("fmllr",), rank=2),
    "mdl": Method("learner", ".mdl.learner:MdlLearner", sections=("mdl", "fmllr"), rank=3),
    "pooled": Method(
        "learner",
        ".pooled.learner:PooledLearner",
        corpus_learner=".pooled.cohort:CohortLearner",
        sections=("pooled", "hierarchy", "fmllr"),
        inputs=("train",),
        rank=4,
    ),
}


def method_named(name: str) -> Method:
    require_choice("The method", name, METHODS)
    return METHODS[name]


def stages_of(methods: str | None) -> list[str]:
    """The names in a list such as "profile,mdl,pooled", if they can run in that order."""
    names = [] if methods is None else [name.strip() for name in methods.split(",")]
    if "bic" in names:
        raise KaldiAdaptError(
            "bic changes the model for everyone. Run `kaldiadapt bic` first, and name its output as EXP."
        )
    ranks = [method_named(name).rank for name in names]
    if "auto" in names and len(names) > 1:
        raise KaldiAdaptError("auto chooses its own stages, and cannot be one of them. Name it alone, or leave it out.")
    if len(set(names)) < len(names):
        raise KaldiAdaptError(f"{methods} names a stage twice. Name it once, and set its rounds with --iters.")
    if ranks != sorted(ranks):
        order = ",".join(sorted(names, key=lambda name: METHODS[name].rank))
        reason = "each stage makes a finer change than the one before, which a coarser one would only disturb"
        raise KaldiAdaptError(f"The stages {methods} are out of order: {reason}. Write {order}.")
    return names


def learner_names() -> list[str]:
    return [name for name, method in METHODS.items() if method.learner]
