"""Running a step as jobs. The units of work never depend on the number of jobs, so neither do the results."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Concatenate, Generic, ParamSpec, TypeVar

from kaldiadapt.errors import KaldiAdaptError, log
from kaldiadapt.io.typed import qualified_name, write_typed
from kaldiadapt.runtime.forks import Kernels, run_forked
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.launchers import launch
from kaldiadapt.runtime.mapped import MappedWriter
from kaldiadapt.runtime.output import OutputDir
from kaldiadapt.runtime.steps import ORDER_FILE, Order, Record, Step

Opened = TypeVar("Opened", bound=Inputs, covariant=True)
_Inputs = TypeVar("_Inputs", bound=Inputs)
_Unit = TypeVar("_Unit")
_Rest = ParamSpec("_Rest")


@dataclass(frozen=True)
class Jobs:
    """How to run. `cmd` is a Kaldi launcher such as "queue.pl --mem 2G", or "submitit" with key=value options."""

    nj: int = 1
    cmd: str | None = None
    allow_pipes: bool = True


def _with_progress(ticks: Iterable[None], name: str, total: int) -> Iterable[None]:
    screens = [one for one in log.handlers if type(one) is logging.StreamHandler]
    if not log.isEnabledFor(logging.INFO) or any(one.level > logging.INFO for one in screens):
        return ticks
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # its thread must not be alive at a fork
    pause = 0.2 if sys.stderr.isatty() else 15
    return tqdm(ticks, name, total, leave=False, mininterval=pause, delay=max(pause, 1), unit="part")


class Runner(Generic[Opened]):
    def __init__(self, inputs: Opened, out: OutputDir, jobs: Jobs) -> None:
        if jobs.nj < 1:
            raise KaldiAdaptError(f"Expected 1 or more for --nj, found {jobs.nj}. Correct it.")
        self.inputs, self.out, self.jobs = inputs, out, jobs
        self._kernels: Kernels = {}
        self._mapped = MappedWriter(out.work)

    def for_stage(self, inputs: _Inputs, out: OutputDir) -> "Runner[_Inputs]":
        stage = Runner(inputs, out, self.jobs)
        stage._kernels = self._kernels
        return stage

    def run(
        self,
        name: str,
        work: Callable[Concatenate[Opened, _Unit, _Rest], Record],
        units: Sequence[_Unit],
        *arguments: _Rest.args,
        **keywords: _Rest.kwargs,
    ) -> Step[Record]:
        """Do the units that no earlier run has finished. Units, arguments and results are what `io.typed` stores."""
        step: Step[Record] = Step(self.out.work / name, len(units))
        start = time.perf_counter()
        step.folder.mkdir(exist_ok=True)
        step.drop_damaged()
        missing = step.missing()
        if len(missing) < len(units):
            log.info("%s: %d of %d parts are done already", name, len(units) - len(missing), len(units))
        nj = min(self.jobs.nj, len(missing))
        if missing and self.jobs.cmd:
            inputs_class, request = qualified_name(type(self.inputs)), self.inputs.request
            order = Order(inputs_class, request, qualified_name(work), list(units), arguments, keywords, missing, nj)
            write_typed(step.folder / ORDER_FILE, order)
            self._mapped.add(self.inputs.for_jobs())
            launch(self.jobs.cmd, step, missing, nj, self.out.path / "log")
        elif missing:

            def run(index: int) -> None:
                step.save(index, work(self.inputs, units[index], *arguments, **keywords))

            ticks = map(run, missing) if nj == 1 else run_forked(run, missing, nj, self._kernels)
            for _ in _with_progress(ticks, name, len(missing)):
                pass
        log.debug("Step %s: %d parts took %.2f s", name, len(missing), time.perf_counter() - start)
        return step
