"""More data, larger models and longer utterances: python -m benchmarks.growth [data model recording]"""

from pathlib import Path

import numpy as np

import kaldiadapt
from benchmarks.protocols import KIDS, LIBRI, WORK, once, print_head, print_row, run_parts, scp_value, subset
from benchmarks.timing import OUT, measured, ours
from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.io.alignments import encode_alignment
from kaldiadapt.io.datadir import DataDir, read_data_text
from kaldiadapt.io.expdir import copy_structure
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import read_model, write_model
from kaldiadapt.io.tables import write_archive
from kaldiadapt.io.text import write_rows
from kaldiadapt.methods.reestimation import mixed_up
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.runtime.transcribed import Transcribed

TRAIN, LANG, TRI1 = KIDS / "data/train", KIDS / "data/lang", KIDS / "exp/tri1"
SOURCE = Transcribed(Request(Paths(data=TRAIN, exp=TRI1, lang=LANG)))


def _repeated(times: int) -> Path:
    """kids/train and its alignments, again and again under new ids."""
    data, labels, folder = SOURCE.data, SOURCE.training_labels, WORK / f"train{times}"
    copies = [(f"c{copy}-", utt) for copy in range(times) for utt in data.speaker_of if utt in labels]
    write_rows(folder / "feats.scp", ((c + utt, scp_value(data.feats.locations[utt])) for c, utt in copies))
    write_rows(folder / "utt2spk", ((c + utt, c + data.speaker_of[utt]) for c, utt in copies))
    write_archive(folder / "ali.1.gz", ((c + utt, encode_alignment(labels.alignment(utt))) for c, utt in copies))
    return folder


def data() -> None:
    print_head("From alignments", ["method", "104 minutes, 1 job", "17 hours, 1 job", "2 jobs", "on disk"])
    runs = [(_repeated(1), 1), (_repeated(10), 1), (_repeated(10), 2)]
    for method in ("mdl", "pooled"):
        flags = "--method", method, "--iters", 1, "--nj"
        costs = [measured(ours("adapt", one, LANG, TRI1, OUT, "--ali", one, *flags, nj), nj) for one, nj in runs]
        print_row(method, *costs, f"{sum(path.stat().st_size for path in OUT.rglob('*')) >> 20} MB")


def _write_data(folder: Path, utterances: dict[str, tuple[list[str], Array]]) -> Path:
    write_rows(folder / "text", ((utt, *words) for utt, (words, _) in utterances.items()))
    write_rows(folder / "utt2spk", ((utt, utt[0]) for utt in utterances))
    offsets = write_archive(folder / "ark", ((utt, encode_matrix(feats)) for utt, (_, feats) in utterances.items()))
    write_rows(folder / "feats.scp", ((utt, f"{folder}/ark:{at}") for utt, at in offsets.items()))
    return folder


def _each_command(title: str, data: Path, lang: Path, exp: Path) -> None:
    print_head(title, ["command", "cost"])
    print_row("adapt", measured(ours("adapt", data, lang, exp, OUT)))
    command = ours("decode", exp / "graph", data, OUT, "--adapt", "auto", "--iters", 1)
    print_row("decode --adapt auto --iters 1", measured(command))


def model() -> None:
    """A synthetic system: 1,664 phones with random means, and mixtures split up to 30 Gaussians."""
    folder, random = WORK / "large", np.random.default_rng(0)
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
    gmm = small.gmm
    for seed in range(5):
        gmm = mixed_up(gmm, np.full(gmm.num_pdfs, 30), seed)
    copy_structure(folder / "small", folder / "exp")
    write_model(folder / "exp/final.mdl", AcousticModel(small.transitions, gmm))
    kaldiadapt.make_graph(lang, folder / "exp", folder / "exp/graph")
    _each_command(f"{gmm.num_pdfs} pdfs and {gmm.num_gauss} Gaussians", data, lang, folder / "exp")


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
    run_parts(data, model, recording)
