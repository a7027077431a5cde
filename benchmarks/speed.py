"""Us and stock tools in turn, on the same input and cores: python -m benchmarks.speed [PART ...]

The first four parts make one table: features scripts estimation alignment. The others are lattices and start_up.
A peer that is absent leaves its column empty: Kaldi's programs on PATH, its scripts in KALDI_ROOT, and MFA.
It needs GNU time.
"""

import functools
import itertools
import os
import shutil
import string
import subprocess
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import mfa, stock
from benchmarks.protocols import (
    JOBS,
    KIDS,
    LIBRI,
    OPEN_SETS,
    ROOT,
    SHARED,
    WORK,
    print_head,
    print_row,
    run_parts,
    subset_with,
)
from benchmarks.timing import OUT, Cost, best_measured, measured, ours
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.io.kaldi_programs import find_program
from kaldiadapt.io.text import write_rows, write_text

TRAIN, LANG, TRI1 = KIDS / "data/train", KIDS / "data/lang", KIDS / "exp/tri1"
ROUNDS = int(os.environ.get("KALDIADAPT_ROUNDS", 3))  # the sides take turns, since other work slows any one run
INPUTS = """data=$1 exp=$2 out=$3 regtree=$4
feats="ark,s,cs:apply-cmvn --utt2spk=ark:$data/utt2spk scp:$data/cmvn.scp scp:$data/feats.scp ark:- |"
feats+=" add-deltas ark:- ark:- |" ali="ark,s,cs:gunzip -c $exp/ali.*.gz |" speakers=--spk2utt=ark:$data/spk2utt
post="$ali ali-to-post ark:- ark:- |" model=$exp/final.mdl
"""
ESTIMATORS = {
    "mdl": 'gmm-est-regtree-fmllr $speakers $model "$feats" "$post" $regtree ark:$out/trans',
    "pooled": 'gmm-est-regtree-mllr $speakers $model "$feats" "$post" $regtree ark:$out/trans',
}
SEARCH = "--acwt 0.0667 --max-active 2000 --skip-scoring true"
SCRIPTS = {  # stock script: our command, their common arguments, and the data
    "decode_fmllr.sh": ("kaldiadapt-decode-fmllr", f"{SEARCH} exp/graph data exp/out", "libri_dev"),
    "align_fmllr.sh": ("kaldiadapt-align-fmllr", "data lang exp exp/out", "train"),
    "align_fmllr_lats.sh": ("kaldiadapt-align-fmllr-lats", "data lang exp exp/out", "train"),
}


def _stock(script: str, data: Path, exp: Path) -> list[str]:
    return stock.in_bash(INPUTS + script, data, exp, OUT, WORK / "regtree")


def _spread(costs: list[Cost]) -> str:
    seconds = [cost.seconds for cost in costs]
    return (
        f"{np.median(seconds):.1f} s ({min(seconds):.1f} to {max(seconds):.1f}), {max(c.megabytes for c in costs)} MB"
    )


@functools.cache
def _head() -> None:
    """Names the peers' builds, as conda records them."""
    homes = [Path(path).resolve().parents[1] for path in (find_program("gmm-info"), mfa.MFA) if path]
    records = (one for home in homes for name in ("kaldi-5*", "montreal-*") for one in home.glob(f"conda-meta/{name}"))
    builds = ", ".join(sorted({record.stem for record in records})) or "a Kaldi that conda did not install"
    print_head(f"Median and range of {ROUNDS} runs, beside {builds}", ["work", "stock", "ours", "times as fast"])


def race(name: str, own: list[str], theirs: list[str] | None, cwd: Path = ROOT, cores: int = 1) -> None:
    _head()
    sides = [own, theirs] if theirs else [own]
    costs = list(
        zip(*([measured(side, cores, cwd, is_warm=True) for side in sides] for _ in range(ROUNDS)), strict=True)
    )
    medians = [float(np.median([cost.seconds for cost in side])) for side in costs]
    print_row(
        name,
        _spread(list(costs[1])) if theirs else "",
        _spread(list(costs[0])),
        medians[1] / medians[0] if theirs else "",
    )


def short_wavs() -> Path:
    """All of AN4, twice: 100 minutes."""
    folder, sources = WORK / "wavs", sorted((SHARED / "corpora/an4").rglob("*.flac"))
    rows = [(f"{path.parent.name}-{copy}-{path.stem}", path) for path in sources for copy in "ab"]
    if not (folder / "utt2spk").exists():
        write_rows(folder / "wav.scp", sorted((utt, folder / f"{utt}.wav") for utt, _ in rows))
        for utt, path in rows:
            soundfile.write(folder / f"{utt}.wav", *soundfile.read(path, dtype="int16"))
        write_rows(folder / "utt2spk", sorted((utt, path.parent.name) for utt, path in rows))
    return folder


def features() -> None:
    for dither in (0, 1):
        write_text(config := WORK / "mfcc.conf", f"--use-energy=false\n--dither={dither}\n")
        script = (
            'compute-mfcc-feats --config="$1" "scp:$2/wav.scp" ark:- | copy-feats --compress=true ark:- "ark:$3/feats"'
        )
        theirs = stock.in_bash(script, config, short_wavs(), OUT) if stock.is_present() else None
        race(
            f"make-data, 100 minutes, dither {dither}",
            ours("make-data", short_wavs(), OUT, "--mfcc-config", config),
            theirs,
        )


def _script_folder(data: str) -> Path:
    folder = stock.recipe_folder(LIBRI / "exp/tri3", LIBRI / "data" / data, WORK / "stock-timed")
    (folder / "lang").symlink_to(LIBRI / "data/lang")
    return folder


def _script(program: str, arguments: str) -> list[str]:
    return stock.in_bash(f"rm -rf exp/out exp/out.si; {program} --nj {JOBS.nj} {arguments}")


def scripts() -> None:
    for script, (command, arguments, data) in SCRIPTS.items():
        theirs = _script(f"steps/{script}", arguments) if stock.has_scripts() else None
        race(
            f"steps/{script}, {data}, {JOBS.nj} jobs",
            _script(command, arguments),
            theirs,
            _script_folder(data),
            JOBS.nj,
        )


def estimation() -> None:
    if stock.is_present():
        script = "gmm-make-regtree --max-leaves=32 --state-occs=$exp/final.occs $model $regtree"
        subprocess.run(_stock(script, TRAIN, TRI1), check=True, capture_output=True)
    for method, script in ESTIMATORS.items():
        command = ours("adapt", TRAIN, LANG, TRI1, OUT, "--method", method, "--ali", TRI1, "--iters", 1)
        race(
            f"{method}, {script.split()[0]}", command, _stock(script, TRAIN, TRI1) if stock.is_present() else None, KIDS
        )


def repeated_corpus(times: int) -> tuple[Path, Path]:
    """The TIMIT speakers again and again, under new names, and a dictionary for them.

    Each copy has its own spelling of one word in every text. Else we would compile a graph once for all the copies.
    """
    folder, copies = WORK / f"timit-copies-{times}", string.ascii_lowercase[:times]
    entries = [line.split("\t") for line in mfa.DICTIONARY.read_text().splitlines()]
    known, respelt = {word for word, *_ in entries}, set()
    for speaker, copy in itertools.product(sorted(mfa.corpus("clean").iterdir()), copies):
        if not (own := folder / f"{speaker.name}{copy}").exists():
            shutil.copytree(speaker, own)
        for text in speaker.glob("*.lab"):
            words = text.read_text().split()
            place = next(place for place, word in enumerate(words) if word in known)
            respelt.add(words[place])
            words[place] += f"q{copy}"
            write_rows(own / text.name, [words])
    entries += [[f"{word}q{copy}", *rest] for word, *rest in entries if word in respelt for copy in copies]
    write_text(dictionary := folder.with_suffix(".dict"), "".join("\t".join(entry) + "\n" for entry in entries))
    return folder, dictionary


def alignment() -> None:
    for times, minutes in ((2, 8), (24, 100)):
        inputs = *repeated_corpus(times), mfa.MODEL, OUT
        theirs = mfa.mfa_command("align", *inputs) if mfa.MFA else None
        race(
            f"mfa align, {minutes} minutes, {JOBS.nj} jobs",
            ours("align", *inputs, "--nj", JOBS.nj),
            theirs,
            cores=JOBS.nj,
        )


def lattices() -> None:
    """Of libri_dev. Needs KALDI_ROOT."""
    print_head("Decoding lattices", ["", "kilobytes", "errors of the oracle path"])
    folder, (command, arguments, _) = _script_folder("libri_dev"), SCRIPTS["decode_fmllr.sh"]
    oracle = """gunzip -c exp/out/lat.*.gz | lattice-oracle ark:- "ark:sym2int.pl --map-oov $(cat lang/oov.int) -f 2- \
      lang/words.txt data/text |" ark:/dev/null 2>&1 | grep -o 'Overall.*'"""
    for program in ("steps/decode_fmllr.sh", command):
        measured(_script(program, arguments), JOBS.nj, folder)
        size = sum(path.stat().st_size for path in folder.glob("exp/out/lat.*.gz")) // 1000
        print_row(program, size, subprocess.check_output(stock.in_bash(oracle), cwd=folder, text=True).strip())


def start_up() -> None:
    print_head("Small jobs", ["", "cost"])
    print_row("kaldiadapt --help", best_measured(ours("--help")))
    exp, first = LIBRI / "exp/tri3", next(iter(DataDir(OPEN_SETS[1]).speaker_of))
    data = subset_with(OPEN_SETS[1], WORK / "one-utterance", {first})
    for flags in ((), ("--adapt", "auto")):
        command = ours("decode", exp / "graph", data, OUT, *flags)
        print_row(" ".join(["decode one utterance", *flags]), best_measured(command))
        print_row("the same, as the first run", measured(["env", f"NUMBA_CACHE_DIR={OUT}-cache", *command]))
        shutil.rmtree(f"{OUT}-cache")
    costs, source = [], LIBRI / "data/child_dev"
    for count in (9, 29):
        firsts = {utts[0] for utts in list(DataDir(source).utterances_of.values())[:count]}
        data = subset_with(source, WORK / f"clips-{count}", firsts)
        costs.append(best_measured(ours("align", data, LIBRI / "data/lang", exp, OUT, "--adapt", "auto")).seconds)
    print_row("align --adapt auto, for each further speaker with one utterance", f"{(costs[1] - costs[0]) / 20:.2f} s")


if __name__ == "__main__":
    run_parts(features, scripts, estimation, alignment, lattices, start_up)
