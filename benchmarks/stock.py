"""Running stock Kaldi, on the reference systems. Its programs may be on PATH, and its scripts need KALDI_ROOT."""

import os
import shutil
import subprocess
from pathlib import Path

from benchmarks.protocols import JOBS, ROOT, WORK, Run, baseline_search, subset
from kaldiadapt.io.kaldi_programs import find_program

DECODE_FMLLR = """
steps/decode_fmllr.sh --nj "$1" --acwt "$2" --max-active "$3" --first-max-active "$3" --skip-scoring true \\
  exp/graph data exp/decode
"""
BEST_PATHS = """
gunzip -c "$1"/lat.*.gz | lattice-best-path --acoustic-scale="$2" ark:- ark,t:- |
  awk 'NR == FNR { word[$2] = $1; next } { for (i = 2; i <= NF; i++) $i = word[$i]; print }' "$3" - > "$4"
"""
TRAIN_SAT = """
steps/align_si.sh --nj "$1" data lang exp exp/ali
steps/train_sat.sh "$2" "$3" data lang exp/ali exp/sat
utils/mkgraph.sh lang exp/sat exp/sat/graph
"""
MIX_DOWN = """
feats="ark,s,cs:apply-cmvn --utt2spk=ark:$1/utt2spk scp:$1/cmvn.scp scp:$1/feats.scp ark:- |"
feats+=" splice-feats $(cat $2/splice_opts) ark:- ark:- | transform-feats $2/final.mat ark:- ark:- |"
adapted="$feats transform-feats --utt2spk=ark:$1/utt2spk ark:trans.1 ark:- ark:- |"
cat $2/trans.[0-9]* > trans.1
gunzip -c $2/ali.*.gz > ali && ali-to-post ark:ali ark:post
gmm-mixup --mix-down=$3 --power=0.25 $2/final.mdl $2/final.occs final.mdl
for round in 1 2 3 4; do
  gmm-acc-stats-ali final.mdl "$adapted" ark:ali stats
  gmm-est --remove-low-count-gaussians=false --write-occs=final.occs final.mdl stats final.mdl
done
gmm-acc-stats-twofeats final.mdl "$adapted" "$feats" ark:post stats
gmm-est --remove-low-count-gaussians=false final.mdl stats final.alimdl
cp $2/{tree,final.mat,splice_opts,cmvn_opts} .
"""


def is_present() -> bool:
    """Kaldi's programs."""
    return find_program("gmm-info") is not None


def has_scripts() -> bool:
    return bool(os.environ.get("KALDI_ROOT"))


def in_bash(script: str, *arguments: object) -> list[str]:
    """A command line that runs the script with Kaldi on the path."""
    return ["bash", "-euo", "pipefail", "-c", f'. "$0"\n{script}', str(ROOT / "path.sh"), *map(str, arguments)]


def recipe_folder(exp: Path, data: Path, folder: Path) -> Path:
    """Kaldi's scripts write into their data and exp dirs, so they get their own."""
    shutil.rmtree(folder, ignore_errors=True)
    subset(data, folder / "data", list)
    (folder / "path.sh").touch()
    (folder / "conf").symlink_to(exp.parents[1] / "conf")  # without it, `auto` would spare itself the profile tree
    (folder / "exp").mkdir()
    for path in (path for path in exp.iterdir() if not path.name.startswith("decode")):
        (folder / "exp" / path.name).symlink_to(path)
    if not has_scripts():
        return folder
    scripts = Path(os.environ["KALDI_ROOT"]) / "egs/wsj/s5"
    (folder / "utils").symlink_to(scripts / "utils")
    # The diagnostics are no part of the work, and must not count against stock.
    shutil.copytree(scripts / "steps", folder / "steps", ignore=shutil.ignore_patterns("libs", "nnet*"))
    for name in ("analyze_lats.sh", "analyze_alignments.sh"):
        (folder / "steps/diagnostic" / name).write_text("#!/bin/sh\n")
    return folder


def trained_sat(data: Path, exp: Path, pdfs: int, gaussians: int) -> Path:
    """A SAT system with the kind of features that `exp` has, from that one's alignments of `data`."""
    folder = WORK / f"sat-{data.name}-{exp.name}-{pdfs}-{gaussians}"
    if not (folder / "exp/sat/graph/HCLG.fst").exists():
        recipe_folder(exp, data, folder)
        shutil.copytree(exp.parents[1] / "data/lang", folder / "lang")
        subprocess.run(in_bash(TRAIN_SAT, JOBS.nj, pdfs, gaussians), cwd=folder, check=True, capture_output=True)
    return folder / "exp/sat"


def decode_fmllr(exp: Path, data: Path, scale: float | None = None) -> Run:
    """`scale` picks another best path from the same lattices, as local/score.sh does."""
    folder = WORK / f"stock-{exp.parents[1].name}-{exp.name}-{data.name}"
    search = baseline_search(exp / "graph")
    acwt, max_active = search["search.acwt"], search["search.max_active"]
    if not (folder / "done").exists():
        command = in_bash(DECODE_FMLLR, JOBS.nj, acwt, max_active)
        subprocess.run(command, cwd=recipe_folder(exp, data, folder), check=True, capture_output=True)
        (folder / "done").touch()
    return best_paths(Run(data, folder / "exp/decode", 0), exp / "graph", scale or acwt)


def best_paths(run: Run, graph: Path, scale: float) -> Run:
    out = run.folder.with_name(f"{run.folder.name}-at{scale}")
    out.mkdir(exist_ok=True)
    command = in_bash(BEST_PATHS, run.folder, scale, graph / "words.txt", out / "hyp.txt")
    subprocess.run(command, check=True, capture_output=True)
    return Run(run.data, out, run.seconds)


def mixed_down(data: Path, exp: Path, size: int) -> Path:
    """A SAT system after gmm-mixup --mix-down and four rounds of EM on its own alignments."""
    folder = WORK / f"stock-mixed-down-{size}"
    if not (folder / "tree").exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(
            in_bash(MIX_DOWN, subset(data, folder / "data", list), exp, size),
            cwd=folder,
            check=True,
            capture_output=True,
        )
    return folder
