"""A synthetic language of tones, with sound files and known boundaries, and a model of it in MFA's format."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

import kaldiadapt
from kaldiadapt.io.text import write_rows, write_text

RATE = 16000
WORDS = {
    "bat": "b a t",
    "tab": "t a b",
    "kit": "k i t",
    "bok": "b o k",
    "it": "i t",
    "'s": "s",
    "l'": "l",
    "oak": "o k",
}
PHONES = sorted({phone for spoken in WORDS.values() for phone in spoken.split()})
TONES = dict(zip(PHONES, np.random.default_rng(0).uniform(200, 5000, (len(PHONES), 4)), strict=True))
FEATURES = {"type": "mfcc", "snip_edges": False, "dither": 0.0, "high_frequency": 7600, "use_pitch": False}
CONFIG = "--use-energy=false\n--snip-edges=false\n--dither=0\n--high-freq=7600\n"


def speak(words, name, pitch=1.0):
    """Samples, and each phone with its start and end in seconds."""
    random, parts, phones = np.random.default_rng(zlib.crc32(name.encode())), [], []
    for phone in [None, *(phone for word in words for phone in WORDS.get(word, word).split()), None]:
        time, start = np.arange(random.integers(1300, 2600) * (1 if phone else 2)) / RATE, sum(map(len, parts)) / RATE
        parts.append(np.sin(2 * np.pi * pitch * TONES[phone][:, None] * time).sum(axis=0) / 20 if phone else 0 * time)
        phones += [(phone, start, start + len(time) / RATE)] if phone else []
    samples = np.concatenate(parts)
    return samples + 0.02 * random.standard_normal(len(samples)), phones


def sentence(name, length=4):
    """Without two like phones in a row, whose boundary nobody could hear."""
    random, words = np.random.default_rng(zlib.crc32(name.encode())), []
    while len(words) < length:
        word = str(random.choice(["bat", "tab", "kit", "bok", "it", "oak"]))
        words += [word] if not words or WORDS[words[-1]][-1] != WORDS[word][0] else []
    return words


def write_sound(path, words, text=None, pitch=1.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    samples, phones = speak(words, path.stem, pitch)
    soundfile.write(path, samples, RATE)
    if text != "":
        write_text(path.with_suffix(".lab"), text or " ".join(words))
    return phones


def write_corpus(folder, speakers=("ann", "bo"), count=4):
    """Returns the phones of each file, by its path without the suffix."""
    names = [f"{speaker}/{speaker}_{number}" for speaker in speakers for number in range(count)]
    return {name: write_sound(folder / f"{name}.wav", sentence(name), pitch=1 + len(name) / 500) for name in names}


def write_archive(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in files.items():
            archive.writestr(name if name.startswith(("/", "..")) else f"tones/{name}", data)
    return path


@dataclass(frozen=True)
class Tones:
    root: Path
    files: dict

    def __getattr__(self, name):
        return self.root / {"dictionary": "tones.dict", "model": "tones.zip", "exp": "exp/mono"}.get(name, name)

    def aligned(self, corpus, out, dictionary=None, model=None, **options):
        return kaldiadapt.align(corpus, dictionary or self.dictionary, model or self.model, out, **options)

    def with_meta(self, path, **changes):
        return write_archive(
            path, self.files | {"meta.json": json.dumps(json.loads(self.files["meta.json"]) | changes)}
        )


def build(root):
    write_rows(root / "tones.dict", WORDS.items(), "\t")
    write_text(root / "conf/mfcc.conf", CONFIG)
    for number in range(60):
        words = np.random.default_rng(number).permutation(PHONES)[: 4 + number % 5].tolist()
        write_sound(root / f"train/t{number}/{number}.wav", words, pitch=1 + number % 4 / 100)
    data = kaldiadapt.make_data(root / "train", root / "data/train", mfcc_config=root / "conf/mfcc.conf").folder
    # Phones in any order, as words of their own, leave training no choice of where a boundary lies.
    write_rows(root / "lexicon.txt", [*WORDS.items(), *zip(PHONES, PHONES, strict=True)])
    lang = kaldiadapt.prepare_lang(root / "lexicon.txt", root / "lang").folder
    exp = kaldiadapt.train_mono(data, lang, root / "exp/mono", num_gauss=60, rounds=10).folder
    files = {name: (exp / name).read_bytes() for name in ("final.mdl", "tree")}
    files["phones.txt"] = (exp / "phones.txt").read_text().lower()
    meta = {"version": "3.0.0", "phones": PHONES, "features": FEATURES, "silence_probability": 0.3}
    files["meta.json"] = json.dumps(meta | {"dictionaries": {"position_dependent_phones": False}})
    write_archive(root / "tones.zip", files)
    return Tones(root, files)
