"""Whole-process time and peak memory."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.protocols import ROOT, WORK

OUT = WORK / "timed"
_ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}  # an installation has bytecode


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: int  # of the largest process

    def __str__(self) -> str:
        return f"{self.seconds:.{1 if self.seconds > 3 else 2}f} s, {self.megabytes} MB"


def ours(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "kaldiadapt", *map(str, arguments)]


def measured(command: list[str], cores: int = 1, cwd: Path = ROOT, *, is_warm: bool = False) -> Cost:
    """On this many cores, with OUT emptied first. GNU time is small, where a fork of Python would count as memory.

    With `is_warm`, a run that had to compile kernels is repeated.
    """
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir(parents=True)
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    wrapper = ["taskset", "-c", allowed, "time", "-f", "%M", "-o", str(WORK / "peak")]
    with (WORK / "timed.log").open("w") as log:
        start = time.perf_counter()
        status = subprocess.run([*wrapper, *command], cwd=cwd, env=_ENVIRONMENT, stdout=log, stderr=log).returncode
    if status:
        sys.exit(f"A timed command failed. See {log.name}")
    seconds = time.perf_counter() - start
    if is_warm and "Compiling" in Path(log.name).read_text():
        return measured(command, cores, cwd)
    return Cost(seconds, int((WORK / "peak").read_text()) // 1024)


def best_measured(command: list[str], cores: int = 1, cwd: Path = ROOT) -> Cost:
    """The fastest of three runs, where one takes under 10 s."""
    costs = [measured(command, cores, cwd, is_warm=True)]
    if costs[0].seconds < 10:
        costs += [measured(command, cores, cwd) for _ in range(2)]
    return min(costs, key=lambda cost: cost.seconds)
