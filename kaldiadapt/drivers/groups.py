"""The speech that shares one adaptation."""

from dataclasses import dataclass

from kaldiadapt.adapted_dir.results import CORPUS
from kaldiadapt.runtime.inputs import Inputs


@dataclass(frozen=True)
class Group:
    key: str  # a speaker, an utterance or the corpus
    utts: list[str]


def groups_of(inputs: Inputs) -> list[Group]:
    data, per = inputs.data, inputs.plan.per
    if per == "corpus":
        return [Group(CORPUS, list(data.speaker_of))]
    if per == "utterance":
        return [Group(utt, [utt]) for utt in data.speaker_of]
    return [Group(speaker, utts) for speaker, utts in data.utterances_of.items()]
