"""Time and memory at ten times the size.

python -m benchmarks.growth [speech speakers voices segments model recording]
"""

import time
import tracemalloc
from operator import itemgetter
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import default_rng

import kaldiadapt
from benchmarks.protocols import KIDS, LIBRI, WORK, once, print_head, print_row, run_parts, subset, subset_with
from benchmarks.timing import OUT, Cost, measured, ours
from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.audio.speakers import describe
from kaldiadapt.io.datadir import DataDir, read_data_text
from kaldiadapt.io.expdir import copy_structure
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import read_model, write_model
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows
from kaldiadapt.methods.reestimation import mixed_up
from kaldiadapt.methods.voices import find_voices
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request

HEAD = ["", "smaller", "ten times as large"]


def speech() -> None:
    print_head("adapt, one speaker", HEAD)
    parts = (subset(long_speaker(), WORK / f"slt-{n}", itemgetter(slice(n))) for n in (59, 590))
    lang, exp = LIBRI / "data/lang", LIBRI / "exp/tri3"
    print_row("3 minutes", *(measured(ours("adapt", data, lang, exp, OUT), is_warm=True) for data in parts))


def speakers() -> None:
    print_head("align --adapt auto, five utterances of each speaker", HEAD)
    source, costs = DataDir(KIDS / "data/train"), []
    for count in (6, 60):
        wanted = {utt for utts in list(source.utterances_of.values())[:count] for utt in utts[:5]}
        data = subset_with(source.folder, WORK / f"speakers-{count}", wanted)
        command = ours("align", data, KIDS / "data/lang", KIDS / "exp/tri3", OUT, "--adapt", "auto")
        costs.append(measured(command, is_warm=True))
    print_row("6 speakers", *costs)


def voices() -> None:
    """The grouping alone, on the statistics of real utterances, repeated with noise."""
    print_head("--speakers find", HEAD)
    inputs = Inputs(Request(Paths(data=KIDS / "data/train", lang=KIDS / "data/lang", exp=KIDS / "exp/tri3")))
    random, costs = default_rng(0), []
    described = describe(inputs, list(inputs.data.speaker_of))
    assert described is not None
    for count in (10_000, 100_000):
        sums = described.sums[random.integers(len(described.sums), size=count)]
        sums[..., :-1] += random.standard_normal(sums[..., :-1].shape, np.float32)
        tracemalloc.start()
        start = time.perf_counter()
        find_voices(sums)
        costs.append(Cost(time.perf_counter() - start, (tracemalloc.get_traced_memory()[1] + sums.nbytes) >> 20))
        tracemalloc.stop()
    print_row("10,000 utterances", *costs)


def segments() -> None:
    print_head("make-data, one FLAC recording of noise in segments of 3 s", HEAD)
    costs = []
    for count in (100, 1000):
        folder = WORK / f"segments-{count}"
        write_rows(folder / "wav.scp", [("tape", folder / "tape.flac")])
        soundfile.write(folder / "tape.flac", default_rng(0).integers(-999, 999, 48000 * count, np.int16), 16000)
        write_rows(folder / "segments", ((f"a{n:04d}", "tape", 3 * n, 3 * n + 3) for n in range(count)))
        write_rows(folder / "utt2spk", ((f"a{n:04d}", "a") for n in range(count)))
        costs.append(measured(ours("make-data", folder, OUT, "--mfcc-config", KIDS / "conf/mfcc.conf")))
    print_row("5 minutes", *costs)


def _write_data(folder: Path, utterances: dict[str, tuple[list[str], Array]]) -> Path:
    write_rows(folder / "text", ((utt, *words) for utt, (words, _) in utterances.items()))
    write_rows(folder / "utt2spk", ((utt, utt[0]) for utt in utterances))
    offsets = write_archive(folder / "ark", ((utt, encode_matrix(feats)) for utt, (_, feats) in utterances.items()))
    write_rows(folder / "feats.scp", ((utt, f"{folder}/ark:{at}") for utt, at in offsets.items()))
    return folder


def model() -> None:
    """A synthetic system: 1,664 phones with random means, and mixtures split up to 30 Gaussians."""
    folder, random = WORK / "large", default_rng(0)
    centres = 4 * random.standard_normal((416, 12, 13))
    write_rows(folder / "lexicon.txt", ([f"w{w}", *(f"p{4 * w + p}" for p in range(4))] for w in range(416)))
    spoken = {f"{'ab'[n % 2]}{n:02d}": words for n, words in enumerate(random.permutation(416).reshape(-1, 8))}
    frames = {
        utt: np.pad(np.repeat(centres[w].reshape(-1, 13), 4, axis=0), ((20, 20), (0, 0))) for utt, w in spoken.items()
    }
    items = {utt: ([f"w{w}" for w in spoken[utt]], random.normal(frames[utt])) for utt in sorted(spoken)}
    data, lang = (
        _write_data(folder / "data", items),
        kaldiadapt.prepare_lang(folder / "lexicon.txt", folder / "lang").folder,
    )
    small = read_model(kaldiadapt.train_mono(data, lang, folder / "small", rounds=1).folder / "final.mdl")
    graph, gmm = kaldiadapt.make_graph(lang, folder / "small", folder / "graph").folder, small.gmm
    for size in (3, 30):
        for seed in range(5):
            gmm = mixed_up(gmm, np.full(gmm.num_pdfs, size), seed)
        copy_structure(folder / "small", folder / f"exp{size}")
        write_model(folder / f"exp{size}/final.mdl", AcousticModel(small.transitions, gmm))
    print_head(f"{gmm.num_gauss // 10} Gaussians", HEAD)
    exps, flags = (folder / "exp3", folder / "exp30"), ("--adapt", "auto", "--iters", 1)
    print_row("adapt", *(measured(ours("adapt", data, lang, exp, OUT), is_warm=True) for exp in exps))
    print_row("decode", *(measured(ours("decode", graph, data, OUT, "--exp", exp, *flags)) for exp in exps))


def _word_starts(folder: Path) -> dict[str, list[tuple[str, float]]]:
    starts: dict[str, list[tuple[str, float]]] = {}
    for utt, _, start, _, word, *_ in map(str.split, (folder / "words.ctm").read_text().splitlines()):
        starts.setdefault(utt, []).append((word, float(start)))
    return starts


def long_speaker() -> Path:
    return subset(LIBRI / "data/arctic_adapt", WORK / "slt", lambda utts: utts if "slt" in utts[0] else [])


def recording() -> None:
    """One speaker's sentences in one piece. The text lacks every 20th, and has an unspoken one after every 50th."""
    print_head("align, one long recording", ["minutes", "cost", "words within 0.1 s of their place"])
    lang, exp, source = LIBRI / "data/lang", LIBRI / "exp/tri3", long_speaker()
    data, text, truth = DataDir(source), read_data_text(source), _word_starts(once("align", source, lang, exp)[0])
    unspoken, utts = list(read_data_text(LIBRI / "data/arctic_test").values()), list(truth)
    for count in (len(utts) // 10, len(utts)):
        parts, words, wanted = [data.stored(utt) for utt in utts[:count]], [], []
        for number, (utt, offset) in enumerate(
            zip(utts, offsets_of(np.array(list(map(len, parts))))[:-1], strict=False), 1
        ):
            if number % 20:
                words += text[utt]
                wanted += [(word, offset / 100 + start) for word, start in truth[utt]]
            words += unspoken[number // 50] if number % 50 == 0 else []
        long = _write_data(WORK / "long", {"long": (words, np.concatenate(parts))})
        cost, found = measured(ours("align", long, lang, exp, OUT)), _word_starts(OUT)["long"]
        near = [any(word == other and abs(start - time) <= 0.1 for other, time in found) for word, start in wanted]
        print_row(sum(map(len, parts)) / 6000, cost, f"{np.mean(near):.1%}")


if __name__ == "__main__":
    run_parts(speech, speakers, voices, segments, model, recording)
