"""The model for each utterance: from an adapted dir, from a Kaldi dir's trans.N, or the system's own."""

import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.reader import Adaptation, KaldiTransforms, opened
from kaldiadapt.arrays import Array
from kaldiadapt.caching import cached_on_first_argument
from kaldiadapt.errors import bad_input, log
from kaldiadapt.methods.auto.words import word_costs
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.system import Start
from kaldiadapt.runtime.checks import holds_stock_transforms, training_speakers
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.settings import SearchSettings


class Models:
    """Those of `folder`. Without one, the exp dir's trans.N serve the speakers that it was trained on."""

    def __init__(self, inputs: Inputs, folder: Path | None) -> None:
        self._inputs, self._folder = inputs, folder
        self.source: Adaptation | KaldiTransforms
        if folder is None:
            self.source = KaldiTransforms(inputs.exp, inputs.system, training_speakers(inputs))
        elif holds_stock_transforms(folder, inputs):
            self.source = KaldiTransforms(folder, inputs.system)
        else:
            self.source = opened(inputs, folder)
            if self.source.record.get("speakers_found") and self.source.per != "corpus" and not inputs.paths.speakers:
                fault = "was adapted to groups of utterances, each with its own mean normalisation"
                raise bad_input(folder, fault, "Add --speakers find, which finds the same groups in the same data")

    def key(self, utt: str) -> str | None:
        return self.source.key_of(utt, self._inputs.data.speaker_of[utt])

    def __getitem__(self, utt: str) -> AcousticModel:
        key = self.key(utt)
        return self._inputs.system.unadapted if key is None else self.source.model(key)

    def _counts(self, words: Mapping[str, int], size: int) -> Array:
        ids = self._inputs.graph_dir.word_ids
        known = [word for word in words if word in ids]
        return np.bincount(np.array([ids[word] for word in known], np.int64), [words[word] for word in known], size)

    @functools.cached_property
    def adapts_words(self) -> bool:
        return bool(self._inputs.paths.graph and self.source.words.by_key) and self._inputs.word_frequencies is not None

    @cached_on_first_argument(1)
    def _word_counts(self, key: str, size: int) -> tuple[Array, Array]:
        """The speaker's own, and those of the others."""
        words = self.source.words
        own = self._counts(words.by_key[key], size)
        return own, self._counts(words.total, size) - own if words.is_pooled else np.zeros_like(own)

    def word_costs(self, utt: str) -> Array | None:
        inputs, words = self._inputs, self.source.words
        key = next((key for key in (utt, inputs.data.speaker_of[utt]) if key in words.by_key), None)
        if key is None or not self.adapts_words:
            return None
        frequencies = inputs.word_frequencies
        assert frequencies is not None
        own, others = self._word_counts(key, len(frequencies))
        guessed = self._counts(Counter(words.recognised.get(utt, ())), len(frequencies))
        return word_costs(frequencies, np.maximum(own - guessed, 0), others, inputs.settings.auto)

    def announce_missing(self) -> None:
        others = set(self._inputs.data.utterances_of) - set(self.source.specs) if self._folder is None else ()
        if namesakes := sorted(name for name in others if name in self._inputs.training_transforms):
            message = "%d speakers, such as '%s', have an id in the trans.N of %s, and no utterance that it aligned. "
            message += "They are taken to be others; if they are the same people, add --adapted %s"
            log.warning(message, len(namesakes), namesakes[0], self._inputs.exp, self._inputs.exp)
        missing = sorted({speaker for utt, speaker in self._inputs.data.speaker_of.items() if self.key(utt) is None})
        if self._folder is not None and missing:
            message = "%s has nothing for %d speakers, who stay unadapted: %s"
            log.warning(message, self._folder, len(missing), " ".join(missing[:9]))

    def plain_transform(self, speaker: str) -> Array | None:
        """The speaker's transform, if all their speech goes through that one into the system's own final.mdl."""
        utts = self._inputs.data.utterances_of[speaker]
        keys = {self.key(utt) for utt in utts}
        return None if len(keys) > 1 or None in keys or self.source.kind != "transform" else self[utts[0]].transform


@cached_on_first_argument(2)
def models_of(inputs: Inputs, folder: Path | None) -> Models:
    return Models(inputs, folder)


def start_source(inputs: Inputs) -> Adaptation | KaldiTransforms | None:
    return models_of(inputs, inputs.paths.adapted).source if inputs.paths.adapted else None


def start_key(inputs: Inputs, key: str) -> str | None:
    """Of the model in --adapted that a speaker, an utterance or the corpus starts from. None is the system's own."""
    source, per = start_source(inputs), inputs.plan.per
    if source is None:
        return None
    if inputs.paths.resume and key in (resumed := opened(inputs, inputs.paths.resume).specs):
        return resumed[key].start
    if per == "utterance":
        found = source.key_of(key, inputs.data.speaker_of[key])
    else:
        found = (source.spk2model.get(key) if per == "speaker" else None) or source.default
    spec = source.specs.get(found or "")
    return None if spec is None or (spec.unchanged and spec.start is None) else found


def start_at(inputs: Inputs, start: str | None) -> Start:
    """By what `start_key` gave."""
    source = start_source(inputs)
    return Start.of(inputs.system) if source is None or start is None else source.as_start(start)


def search_with(inputs: Inputs, source: Adaptation | KaldiTransforms) -> SearchSettings:
    """With the acoustic scale that was chosen for these models, unless the user gave one."""
    return replace(inputs.search, acwt=source.acwt) if source.acwt and inputs.search.is_acwt_free else inputs.search
