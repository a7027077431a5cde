"""Us and stock Kaldi in turn, on the same input and cores: python -m benchmarks.speed [PART ...]

Parts: estimation scoring decoding auto latency. Without KALDI_ROOT it prints our side alone. Needs GNU time.
"""

import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import kaldiadapt
from benchmarks import stock
from benchmarks.protocols import AN4, JOBS, KIDS, WORK, print_head, print_row, run_parts, supervised_test_set
from benchmarks.timing import OUT, best_measured, measured, ours
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request

TRAIN, LANG, TRI1 = KIDS / "data/train", KIDS / "data/lang", KIDS / "exp/tri1"
HEAD = ["work", "stock", "ours", "times faster"]
INPUTS = """data=$1 exp=$2 out=$3 regtree=$4
feats="ark,s,cs:apply-cmvn --utt2spk=ark:$data/utt2spk scp:$data/cmvn.scp scp:$data/feats.scp ark:- |"
feats+=" add-deltas ark:- ark:- |" ali="ark,s,cs:gunzip -c $exp/ali.*.gz |" speakers=--spk2utt=ark:$data/spk2utt
post="$ali ali-to-post ark:- ark:- |" model=$exp/final.mdl
"""
ESTIMATORS = {
    "mdl": 'gmm-est-regtree-fmllr $speakers $model "$feats" "$post" $regtree ark:$out/trans',
    "pooled": 'gmm-est-regtree-mllr $speakers $model "$feats" "$post" $regtree ark:$out/trans',
    "fmllr": 'gmm-est-fmllr $speakers $model "$feats" "$post" ark:$out/trans',
}
DECODER = (
    'gmm-decode-faster --acoustic-scale=0.05 --beam=13 --max-active=1000 $model $exp/graph/HCLG.fst "$feats" ark:$out/w'
)


def _stock(script: str, data: Path, exp: Path) -> list[str]:
    return stock.in_bash(INPUTS + script, data, exp, OUT, WORK / "regtree")


def _task(name: str, data: Path, exp: Path) -> list[str]:
    return [
        "sh",
        "-c",
        '"$@" > "$0"',
        str(OUT / name),
        sys.executable,
        "-m",
        "benchmarks.tasks",
        name,
        str(data),
        str(exp),
    ]


def race(name: str, our_command: list[str], their_command: list[str], cwd: Path, cores: int = 1) -> None:
    our_cost = best_measured(our_command, cores)
    if stock.is_present():
        their_cost = best_measured(their_command, cores, cwd)
        print_row(name, their_cost, our_cost, their_cost.seconds / our_cost.seconds)
    else:
        print_row(name, "", our_cost, "")


def estimation() -> None:
    print_head("kids/train from its alignments, one core", HEAD)
    if stock.is_present():
        script = "gmm-make-regtree --max-leaves=32 --state-occs=$exp/final.occs $model $regtree"
        subprocess.run(_stock(script, TRAIN, TRI1), check=True, capture_output=True)
    for method, script in ESTIMATORS.items():
        command = ours("adapt", TRAIN, LANG, TRI1, OUT, "--method", method, "--ali", TRI1, "--iters", 1)
        race(f"{method}, {script.split()[0]}", command, _stock(script, TRAIN, TRI1), KIDS)
    script = 'gmm-acc-stats-ali $model "$feats" "$ali" $out/stats'
    race("statistics, gmm-acc-stats-ali", _task("stats", TRAIN, TRI1), _stock(script, TRAIN, TRI1), KIDS)


def scoring() -> None:
    print_head("Every pdf on every frame beside gmm-compute-likes, one core", HEAD)
    for system, data in ((AN4, AN4 / "data/test"), (KIDS, supervised_test_set("kids"))):
        place = data, system / "exp/tri1"
        race(
            system.name,
            _task("likes", *place),
            _stock('gmm-compute-likes $model "$feats" ark:$out/likes', *place),
            system,
        )
    model = Inputs(Request(Paths(exp=TRI1, lang=LANG))).system.unadapted
    square = np.random.default_rng(0).standard_normal((2048, 2048), np.float32)
    with threadpool_limits(1):
        peak = 2 * 2048**3 / min(timeit.repeat(lambda: square @ square, number=1))
        rate = 2 * 2048 * model.gmm.natural.size / min(timeit.repeat(lambda: model.loglikes(square[:, :39]), number=1))
    print(f"\nScoring alone: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of sgemm's {peak / 1e9:.0f}")


def decoding() -> None:
    print_head("Unadapted decoding beside gmm-decode-faster, one core", HEAD)
    for system, name in ((AN4, "test"), (KIDS, "child_dev")):
        data, exp = system / "data" / name, system / "exp/tri1"
        race(system.name, ours("decode", exp / "graph", data, OUT), _stock(DECODER, data, exp), system)


def auto() -> None:
    print_head(f"decode --adapt auto beside steps/decode_fmllr.sh, {JOBS.nj} cores", HEAD)
    exp, data = KIDS / "exp/tri3", KIDS / "data/child_dev"
    folder = stock.recipe_folder(exp, data, WORK / "stock-timed") if stock.is_present() else WORK
    command = ours("decode", exp / "graph", data, OUT, "--adapt", "auto", "--nj", JOBS.nj)
    race("kids tri3, child_dev", command, stock.in_bash(stock.DECODE_FMLLR, JOBS.nj), folder, JOBS.nj)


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


if __name__ == "__main__":
    for warm_up in ("mdl", "auto"):  # Numba compiles once for each installation
        measured(ours("decode", AN4 / "exp/tri3/graph", AN4 / "data/test", OUT, "--adapt", warm_up, "--iters", 1))
    run_parts(estimation, scoring, decoding, auto, latency)
