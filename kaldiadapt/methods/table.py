"""The one table of methods. It imports none of them until one runs, so that --help starts at once."""

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from kaldiadapt.errors import require_choice

if TYPE_CHECKING:
    from kaldiadapt.methods.learner import Learner


@dataclass(frozen=True)
class Method:
    """Learners are named as "module:Class". A method with one also runs online, resumes, and serves a corpus."""

    driver: Literal["learner", "profile", "auto"]
    learner: str | None = None
    corpus_learner: str | None = None  # where --per corpus needs another
    sections: tuple[str, ...] = ()  # the settings that shape its stored state
    inputs: tuple[str, ...] = ()  # which of train and profile_tree it can use
    on_corpus: str | None = None  # the method that stands in under --per corpus

    def learner_class(self, for_corpus: bool = False) -> type["Learner"]:
        name = self.corpus_learner if for_corpus and self.corpus_learner else self.learner
        if name is None:
            raise ValueError("its method keeps no learner's state")
        module, _, attribute = name.partition(":")
        return getattr(importlib.import_module(module, __package__), attribute)


METHODS = {
    "auto": Method("auto", inputs=("train", "profile_tree"), on_corpus="pooled"),
    "mdl": Method("learner", ".mdl.learner:MdlLearner", sections=("mdl", "fmllr")),
    "pooled": Method(
        "learner",
        ".pooled.learner:PooledLearner",
        corpus_learner=".pooled.cohort:CohortLearner",
        sections=("pooled", "hierarchy", "fmllr"),
        inputs=("train",),
    ),
    "profile": Method("profile", inputs=("train", "profile_tree")),
    "fmllr": Method("learner", ".fmllr.learner:GlobalFmllrLearner", sections=("fmllr",)),
}


def method_named(name: str) -> Method:
    require_choice("The method", name, METHODS)
    return METHODS[name]


def learner_names() -> list[str]:
    return [name for name, method in METHODS.items() if method.learner]
