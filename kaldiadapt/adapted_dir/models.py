"""The model for each utterance: from an adapted dir, from a Kaldi dir's trans.N, or the system's own."""

import functools
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.reader import MANIFEST, opened
from kaldiadapt.arrays import Array
from kaldiadapt.errors import log
from kaldiadapt.io.expdir import SpeakerTransforms
from kaldiadapt.io.tables import numbered_files
from kaldiadapt.methods.auto.words import word_costs
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.inputs import Inputs


class Models:
    def __init__(self, inputs: Inputs, folder: Path | None) -> None:
        self._inputs, self._folder, self.adaptation, self._stock = inputs, folder, None, inputs.training_transforms
        if folder is not None and not (folder / MANIFEST).exists() and numbered_files(folder, "trans"):
            self._stock = SpeakerTransforms(folder, inputs.system.gmm.dim)
        elif folder is not None:
            self.adaptation = opened(inputs, folder)
        self._word_counts = functools.lru_cache(1)(self._new_word_counts)
        self._behind = functools.lru_cache(2)(lambda key: inputs.system.with_transform(self._stock.get(key)))

    def key(self, utt: str) -> str | None:
        speaker = self._inputs.data.speaker_of[utt]
        if self.adaptation is not None:
            return self.adaptation.key_of(utt, speaker)
        return next((key for key in (utt, speaker) if key in self._stock), None)

    def __getitem__(self, utt: str) -> AcousticModel:
        key = self.key(utt)
        if key is None:
            return self._inputs.system.unadapted
        return self._behind(key) if self.adaptation is None else self.adaptation.model(key)

    def _counts(self, words: Mapping[str, int], size: int) -> Array:
        ids = self._inputs.graph_dir.word_ids
        known = [word for word in words if word in ids]
        return np.bincount(np.array([ids[word] for word in known], np.int64), [words[word] for word in known], size)

    @functools.cached_property
    def adapts_words(self) -> bool:
        has_counts = self.adaptation is not None and self._inputs.paths.graph and self.adaptation.words.by_key
        return bool(has_counts) and self._inputs.word_frequencies is not None

    def _new_word_counts(self, key: str, size: int) -> tuple[Array, Array]:
        """The speaker's own, and those of the others."""
        assert self.adaptation is not None
        words = self.adaptation.words
        own = self._counts(words.by_key[key], size)
        return own, self._counts(words.total, size) - own if words.is_pooled else np.zeros_like(own)

    def word_costs(self, utt: str) -> Array | None:
        if self.adaptation is None or not self.adapts_words:
            return None
        inputs, words = self._inputs, self.adaptation.words
        key = next((key for key in (utt, inputs.data.speaker_of[utt]) if key in words.by_key), None)
        if key is None:
            return None
        frequencies = inputs.word_frequencies
        assert frequencies is not None
        own, others = self._word_counts(key, len(frequencies))
        guessed = self._counts(Counter(words.recognised.get(utt, ())), len(frequencies))
        return word_costs(frequencies, np.maximum(own - guessed, 0), others, inputs.settings.auto.word_share)

    def announce_missing(self) -> None:
        missing = sorted({speaker for utt, speaker in self._inputs.data.speaker_of.items() if self.key(utt) is None})
        if self._folder is not None and missing:
            message = "%s has nothing for %d speakers, who stay unadapted: %s"
            log.warning(message, self._folder, len(missing), " ".join(missing[:9]))

    def plain_transform(self, speaker: str) -> Array | None:
        """The speaker's transform, if all their speech goes through that one into the system's own final.mdl."""
        utts = self._inputs.data.utterances_of[speaker]
        keys = {self.key(utt) for utt in utts}
        if len(keys) > 1 or None in keys or (self.adaptation is not None and self.adaptation.kind != "transform"):
            return None
        return self[utts[0]].transform


@functools.lru_cache(maxsize=1)
def models_of(inputs: Inputs, folder: Path | None) -> Models:
    return Models(inputs, folder)
