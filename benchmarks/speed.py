"""Us and stock Kaldi in turn, on the same input and cores: python -m benchmarks.speed [PART ...]

Parts: scripts estimation jobs data model scoring latency.
Without KALDI_ROOT it prints our side alone. Needs GNU time.
"""

import shutil
import subprocess
import time
import timeit
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import kaldiadapt
from benchmarks import growth, stock
from benchmarks.protocols import AN4, JOBS, KIDS, LIBRI, OPEN_SETS, WORK, print_head, print_row, run_parts, subset
from benchmarks.timing import OUT, Cost, best_measured, measured, ours
from kaldiadapt.io.datadir import DataDir
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request

TRAIN, LANG, TRI1 = KIDS / "data/train", KIDS / "data/lang", KIDS / "exp/tri1"
ROUNDS = 2  # the sides take turns, and each keeps its best, since other work on the machine slows any one run
HEAD = ["work", "stock", "ours", "times faster"]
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
    "align_si.sh": ("kaldiadapt align", "data lang exp exp/out", "train"),
    "align_fmllr_lats.sh": ("kaldiadapt-align-fmllr-lats", "data lang exp exp/out", "train"),
}


def _stock(script: str, data: Path, exp: Path) -> list[str]:
    return stock.in_bash(INPUTS + script, data, exp, OUT, WORK / "regtree")


def race(name: str, our_command: list[str], their_command: list[str], cwd: Path, cores: int = 1) -> None:
    our_cost = best_measured(our_command, cores)
    if stock.is_present():
        their_cost = best_measured(their_command, cores, cwd)
        print_row(name, their_cost, our_cost, their_cost.seconds / our_cost.seconds)
    else:
        print_row(name, "", our_cost, "")


def scripts() -> None:
    print_head(f"libri, {JOBS.nj} jobs", [*HEAD, "ours with one job"])
    for script, (command, arguments, data) in SCRIPTS.items():
        folder = stock.recipe_folder(LIBRI / "exp/tri3", LIBRI / "data" / data, WORK / "stock-timed")
        (folder / "lang").symlink_to(LIBRI / "data/lang")

        def cost(program: str, nj: int, folder: Path = folder, arguments: str = arguments) -> Cost:
            line = f"rm -rf exp/out exp/out.si; {program} --nj {nj} {arguments}"
            return measured(stock.in_bash(line), nj, folder)

        sides = {"own": (command, JOBS.nj)} | ({"alone": (command, 1)} if "decode" in script else {})
        sides |= {"theirs": (f"steps/{script}", JOBS.nj)} if stock.is_present() else {}
        rounds = [{name: cost(*side) for name, side in sides.items()} for _ in range(ROUNDS)]
        best = {name: min((one[name] for one in rounds), key=lambda cost: cost.seconds) for name in sides}
        own, theirs, alone = best["own"], best.get("theirs"), best.get("alone", "")
        print_row(f"steps/{script}", theirs or "", own, theirs.seconds / own.seconds if theirs else "", alone)


def estimation() -> None:
    print_head("kids/train from its alignments, one core", HEAD)
    if stock.is_present():
        script = "gmm-make-regtree --max-leaves=32 --state-occs=$exp/final.occs $model $regtree"
        subprocess.run(_stock(script, TRAIN, TRI1), check=True, capture_output=True)
    for method, script in ESTIMATORS.items():
        command = ours("adapt", TRAIN, LANG, TRI1, OUT, "--method", method, "--ali", TRI1, "--iters", 1)
        race(f"{method}, {script.split()[0]}", command, _stock(script, TRAIN, TRI1), KIDS)


def jobs() -> None:
    print_head("libri, one speaker's 29 minutes", ["work", "one job", "two jobs", "times faster"])
    exp, data = LIBRI / "exp/tri3", growth.long_speaker()
    for name, arguments in {
        "decode --adapt auto": ("decode", exp / "graph", data, OUT, "--adapt", "auto"),
        "adapt": ("adapt", data, LIBRI / "data/lang", exp, OUT),
    }.items():
        one, two = (best_measured(ours(*arguments, "--nj", nj), nj) for nj in (1, 2))
        print_row(name, one, two, f"{one.seconds / two.seconds:.2f}")


def scoring() -> None:
    model = Inputs(Request(Paths(exp=LIBRI / "exp/tri3", lang=LIBRI / "data/lang"))).system.unadapted
    square = np.random.default_rng(0).standard_normal((2048, 2048), np.float32)
    with threadpool_limits(1):
        peak = 2 * 2048**3 / min(timeit.repeat(lambda: square @ square, number=1))
        rate = 2 * 2048 * model.gmm.natural.size / min(timeit.repeat(lambda: model.loglikes(square[:, :40]), number=1))
    print(f"\nScoring alone: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of sgemm's {peak / 1e9:.0f}")


def latency() -> None:
    context, adapter = (
        Inputs(Request(Paths(data=TRAIN, exp=TRI1, lang=LANG))),
        kaldiadapt.OnlineAdapter(TRI1, lang=LANG),
    )
    times = []
    for utt in [utt for utt in context.data.speaker_of if utt in context.training_labels][:300]:
        feats, alignment, start = context.data.stored(utt), context.training_labels.alignment(utt), time.perf_counter()
        adapter.update(feats[:300], alignment=alignment[:300])
        if len(feats) >= 300:
            times.append(1000 * (time.perf_counter() - start))
    print(f"\nOnline update of 3 s: median {np.median(times):.1f} ms, mean {np.mean(times[1:]):.1f} ms", end=", ")
    print(f"99th percentile {np.percentile(times[1:], 99):.0f} ms")
    print(f"kaldiadapt --help: {measured(ours('--help'))}")
    exp, first = LIBRI / "exp/tri3", next(iter(DataDir(OPEN_SETS[1]).speaker_of))
    data = subset(OPEN_SETS[1], WORK / "one-utterance", lambda utts: [utt for utt in utts if utt == first])
    command = ours("decode", exp / "graph", data, OUT)
    print(f"libri, decoding one utterance: {best_measured(command)}")
    print(f"The same as an installation's first run: {measured(['env', f'NUMBA_CACHE_DIR={OUT}-cache', *command])}")
    shutil.rmtree(f"{OUT}-cache")


if __name__ == "__main__":
    for warm_up in ("mdl", "auto"):  # Numba compiles once for each installation
        measured(ours("decode", AN4 / "exp/tri3/graph", AN4 / "data/test", OUT, "--adapt", warm_up, "--iters", 1))
    run_parts(scripts, estimation, jobs, growth.data, growth.model, scoring, latency)
