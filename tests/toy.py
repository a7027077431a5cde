"""A synthetic recipe folder that is small enough to train in a test. Its features are drawn, not computed."""

import shutil
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.linalg

import kaldiadapt
from kaldiadapt.features.pipeline import cmvn_stats
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.expdir import read_system, write_system
from kaldiadapt.io.labels import StoredLabels
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows, write_text
from kaldiadapt.model.gmm import GmmSet

DIM = 4
LEXICON = {"bat": "b a t", "tab": "t a b", "bit": "b i t", "kit": "k i t", "kök": "k o k", "кот": "k o t", "at": "a t"}
PHONES = ["SIL", *sorted({phone for spoken in LEXICON.values() for phone in spoken.split()})]
CENTRES = dict(zip(PHONES, 2.0 * np.random.default_rng(1).standard_normal((len(PHONES), 3, DIM)), strict=True))


def speak(words, random):
    phones = ["SIL", *(phone for word in words for phone in LEXICON[word].split()), "SIL"]
    centres = np.concatenate([CENTRES[phone] for phone in phones])
    frames = np.repeat(centres, random.integers(2, 6, len(centres)), axis=0)
    return frames + random.standard_normal(frames.shape)


def utterances(speaker, count, mismatch, take="a"):
    """{utterance: (speaker, words, features)}. Each speaker has a linear distortion of their own."""
    voice = np.eye(DIM) + mismatch * np.random.default_rng(zlib.crc32(speaker.encode())).standard_normal((DIM, DIM))
    random, made = np.random.default_rng(zlib.crc32((speaker + take).encode())), {}
    for index in range(count):
        words = random.choice(list(LEXICON), 4).tolist()
        made[f"{speaker}-{take}{index:02d}"] = speaker, words, (speak(words, random) @ voice.T).astype(np.float32)
    return made


def write_data(folder, items, cmvn=True, **encoding):
    folder.mkdir(parents=True, exist_ok=True)
    items, tables = dict(sorted(items.items())), {}
    tables["feats"] = {utt: encode_matrix(feats, **encoding) for utt, (_, _, feats) in items.items()}
    speakers = sorted({speaker for speaker, _, _ in items.values()})
    if cmvn:
        stats = {name: sum(cmvn_stats(x) for who, _, x in items.values() if who == name) for name in speakers}
        tables["cmvn"] = {name: encode_matrix(values, double=True) for name, values in stats.items()}
    for name, entries in tables.items():
        offsets = write_archive(folder / f"{name}.ark", entries.items())
        write_rows(folder / f"{name}.scp", ((key, f"{folder / name}.ark:{at}") for key, at in offsets.items()))
    write_rows(folder / "utt2spk", ((utt, speaker) for utt, (speaker, _, _) in items.items()))
    write_rows(folder / "spk2utt", ((name, *(utt for utt in items if items[utt][0] == name)) for name in speakers))
    write_rows(folder / "text", ((utt, *words) for utt, (_, words, _) in items.items()))
    return folder


def new_speakers(take, count=12):
    return {utt: item for name in ("x", "y", "z") for utt, item in utterances(name, count, 0.4, take).items()}


@dataclass(frozen=True)
class Recipe:
    root: Path

    def __getattr__(self, name):
        places = {"exp": "exp/mono", "graph": "exp/mono/graph"}
        return self.root / places.get(name, f"data/{name}")

    def adapted(self, out, data=None, **options):
        return kaldiadapt.adapt(data or self.adapt, self.lang, self.exp, out, **options).folder

    def decoded(self, out, data=None, **options):
        return kaldiadapt.decode(self.graph, data or self.test, out, **{"exp": self.exp} | options)


def build(root):
    recipe = Recipe(root)
    write_rows(root / "lexicon.txt", LEXICON.items())
    write_text(root / "conf/mfcc.conf", f"--num-ceps={DIM}\n--use-energy=false\n")
    write_data(recipe.train, {utt: one for n in range(8) for utt, one in utterances(f"t{n}", 12, 0.05).items()})
    write_data(recipe.adapt, new_speakers("a"))
    write_data(recipe.test, new_speakers("b"))
    kaldiadapt.prepare_lang(root / "lexicon.txt", recipe.lang)
    kaldiadapt.train_mono(recipe.train, recipe.lang, recipe.exp, num_gauss=60, rounds=6)
    kaldiadapt.make_graph(recipe.lang, recipe.exp, recipe.graph)
    return recipe


def build_sat(toy, root):
    """The same speech under LDA and speaker-adaptive training: final.mat, full.mat, final.alimdl and trans.1."""
    recipe = Recipe(shutil.copytree(toy.root, root))
    mono, data = read_system(recipe.exp), DataDir(recipe.train)
    labels, spliced = StoredLabels(recipe.exp, mono.transitions, 0.1), replace(mono.pipeline, matrix=np.eye(5 * DIM))
    spliced = replace(spliced, left_context=2, right_context=2)
    feats = np.concatenate([spliced(data.stored(u), data.cmvn(s, DIM)) for u, s in data.speaker_of.items()])
    pdfs = mono.transitions.pdf_of_id[np.concatenate([labels.posteriors(utt, None).ids for utt in data.speaker_of])]
    centres = np.array(
        [feats[pdfs == pdf].sum(axis=0) / max((pdfs == pdf).sum(), 1) for pdf in range(mono.gmm.num_pdfs)]
    )
    full = scipy.linalg.eigh(np.cov(centres[pdfs].T), np.cov((feats - centres[pdfs]).T))[1][:, ::-1].T
    means, sizes = centres @ full[:10].T, np.arange(mono.gmm.num_pdfs + 1)
    lda = replace(mono, gmm=GmmSet.from_moments(sizes, np.ones(len(means)), means, np.ones_like(means)))
    write_text(recipe.exp / "splice_opts", "--left-context=2 --right-context=2\n")
    (recipe.exp / "full.mat").write_bytes(encode_matrix(full))
    (recipe.exp / "final.mat").write_bytes(encode_matrix(full[:10]))
    write_system(recipe.exp, lda)
    overrides = kaldiadapt.load_settings(overrides={"fmllr.min_frames": 0})
    ali = kaldiadapt.align(
        recipe.train, recipe.lang, recipe.exp, root / "ali", adapt="fmllr", settings=overrides
    ).folder
    shutil.copy(ali / "final.mdl", ali / "final.alimdl")
    trained = kaldiadapt.bic(recipe.train, recipe.lang, ali, root / "sat", num_gauss=60).folder
    shutil.copytree(trained, recipe.exp, dirs_exist_ok=True)
    return recipe
