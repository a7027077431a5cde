"""Running stock Kaldi, from KALDI_ROOT, on the reference systems."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from benchmarks.protocols import JOBS, ROOT, WORK, Run, subset

DECODE_FMLLR = """
steps/decode_fmllr.sh --nj "$1" --acwt 0.05 --max-active 1000 --first-max-active 1000 --skip-scoring true \\
  exp/graph data exp/decode
gunzip -c exp/decode/lat.*.gz | lattice-best-path --acoustic-scale=0.05 ark:- ark,t:- |
  int2sym.pl -f 2- exp/graph/words.txt > exp/decode/hyp.txt
"""


def is_present() -> bool:
    return bool(os.environ.get("KALDI_ROOT"))


def in_bash(script: str, *arguments: object) -> list[str]:
    """A command line that runs the script with Kaldi on the path."""
    return ["bash", "-euo", "pipefail", "-c", f'. "$0"\n{script}', str(ROOT / "path.sh"), *map(str, arguments)]


def recipe_folder(exp: Path, data: Path, folder: Path) -> Path:
    """Kaldi's scripts write into their data and exp dirs, so they get their own."""
    shutil.rmtree(folder, ignore_errors=True)
    subset(data, folder / "data", list)
    (folder / "exp").mkdir()
    for path in (path for path in exp.iterdir() if not path.name.startswith("decode")):
        (folder / "exp" / path.name).symlink_to(path)
    scripts = Path(os.environ["KALDI_ROOT"]) / "egs/wsj/s5"
    (folder / "utils").symlink_to(scripts / "utils")
    # The lattice diagnostics are no part of decoding, and must not count against stock.
    shutil.copytree(scripts / "steps", folder / "steps", ignore=shutil.ignore_patterns("libs", "nnet*"))
    (folder / "steps/diagnostic/analyze_lats.sh").write_text("#!/bin/sh\n")
    return folder


def decode_fmllr(exp: Path, data: Path) -> Run:
    folder, start = WORK / f"stock-{exp.parents[1].name}-{exp.name}-{data.name}", time.perf_counter()
    if not (folder / "exp/decode/hyp.txt").exists():
        subprocess.run(
            in_bash(DECODE_FMLLR, JOBS.nj), cwd=recipe_folder(exp, data, folder), check=True, capture_output=True
        )
    return Run(data, folder / "exp/decode", time.perf_counter() - start)
