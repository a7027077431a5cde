"""The model for each utterance: from an adapted dir, from a Kaldi dir's trans.N, or the system's own."""

import functools
from pathlib import Path

from kaldiadapt.adapted_dir.reader import MANIFEST, opened
from kaldiadapt.io.expdir import SpeakerTransforms
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.tables import numbered_files, write_archive
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.transforms import identity
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.output import log


class Models:
    def __init__(self, inputs: Inputs, folder: Path | None) -> None:
        self._inputs, self._folder, self.adaptation, self._stock = inputs, folder, None, inputs.training_transforms
        if folder is not None and not (folder / MANIFEST).exists() and numbered_files(folder, "trans"):
            self._stock = SpeakerTransforms(folder, inputs.system.gmm.dim)
        elif folder is not None:
            self.adaptation = opened(inputs, folder)
        self._behind = functools.lru_cache(2)(lambda key: inputs.system.behind(self._stock.get(key)))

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

    def announce_missing(self) -> None:
        missing = sorted({speaker for utt, speaker in self._inputs.data.speaker_of.items() if self.key(utt) is None})
        if self._folder is not None and missing:
            message = "%s has nothing for %d speakers, who stay unadapted: %s"
            log.warning(message, self._folder, len(missing), " ".join(missing[:9]))

    def write_speaker_transforms(self, folder: Path) -> None:
        """Keyed by speaker, as the scripts that go on from an alignment dir expect."""
        unchanged = identity(self._inputs.system.gmm.dim)
        firsts = {speaker: utts[0] for speaker, utts in self._inputs.data.utterances_of.items()}
        if any(self.key(utt) is not None for utt in firsts.values()):
            found = ((speaker, self[utt].transform) for speaker, utt in firsts.items())
            write_archive(folder / "trans.1", ((key, encode_matrix(unchanged if m is None else m)) for key, m in found))


@functools.lru_cache(maxsize=1)
def models_of(inputs: Inputs, folder: Path | None) -> Models:
    return Models(inputs, folder)
