"""A synthetic corpus of connected digits and letters: adult-like voices to train on, child-like ones to test."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np
import soundfile

from kaldiadapt.corpora.espeak import synthesiser
from kaldiadapt.corpora.manifests import Item, Manifests, manifests_of
from kaldiadapt.io.audio import resampled

RATE = 16000
_WORDS = """
ZERO z 'i@ r oU; ONE w 'V n; TWO t 'u:; THREE T r 'i:; FOUR f 'o@; FIVE f 'aI v; SIX s 'I k s; SEVEN s 'E v @ n;
EIGHT 'eI t; NINE n 'aI n; A 'eI; B b 'i:; C s 'i:; D d 'i:; E 'i:; F 'E f; G dZ 'i:; H 'eI tS; I 'aI; J dZ 'eI;
K k 'eI; L 'E l; M 'E m; N 'E n; O 'oU; P p 'i:; Q k j 'u:; R 'A@; S 'E s; T t 'i:; U j 'u:; V v 'i:;
W d 'V b @ l j u:; X 'E k s; Y w 'aI; Z z 'i:
"""
_SPOKEN = {word: phones for word, *phones in map(str.split, _WORDS.split(";"))}
_ADULTS = ("m1", "m2", "m3", "m4", "m5", "m6", "m7", "m8", "f1", "f2", "david", "edward", "paul", "max", "john", "rob")
_CHILDREN = ("f3", "f4", "f5", "Annie", "linda", "steph", "Andrea", "belinda")


def lexicon() -> list[list[str]]:
    return [[word, *(phone.lstrip("'") for phone in phones)] for word, phones in _SPOKEN.items()]


def _speaker(folder: Path, voice: str, is_child: bool, count: int, random: np.random.Generator) -> Iterator[Item]:
    """Playing speech faster raises its formants, as a shorter vocal tract does."""
    speaker, engine = f"{'child' if is_child else 'adult'}_{voice.lower()}", synthesiser()
    speed_up = random.uniform(1.08, 1.2) if is_child else random.uniform(0.96, 1.04)
    for index in range(count):
        words = random.choice(list(_SPOKEN), random.integers(4, 9)).tolist()
        phonemes, pace = " ".join("".join(_SPOKEN[word]) for word in words), random.uniform(140, 190) / speed_up
        speech = engine.speak(phonemes, voice, int(pace), int(random.integers(35, 65)))
        speech = np.pad(resampled(speech, round(engine.rate * speed_up, -2), RATE), RATE // 5)
        noise = random.standard_normal(len(speech)) * speech.std() * 10 ** (-random.uniform(18, 30) / 20)
        path = folder / f"{speaker}-{index:03d}.wav"
        soundfile.write(path, np.clip(0.5 * (speech + noise), -32768, 32767).astype(np.int16), RATE)
        yield Item(path.stem, speaker, path, " ".join(words))


def prepare_synthetic(corpus_dir: str | PathLike[str], utterances: int = 30) -> Manifests:
    """Synthesise into `corpus_dir`, `utterances` for each voice. A third of each child's are adapt, the rest test."""
    folder, random = Path(corpus_dir), np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    parts = {"train": [item for voice in _ADULTS for item in _speaker(folder, voice, False, utterances, random)]}
    children = [list(_speaker(folder, voice, True, utterances, random)) for voice in _CHILDREN]
    parts["adapt"] = [item for items in children for item in items[: utterances // 3]]
    parts["test"] = [item for items in children for item in items[utterances // 3 :]]
    return {name: manifests_of(items) for name, items in parts.items()}
