"""Running a step as jobs. The units of work never depend on the number of jobs, so neither do the results."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.io.bundles import Bundle, read_bundle, write_bundle
from kaldiadapt.io.records import write_record
from kaldiadapt.stages.context import Context
from kaldiadapt.stages.output import OutputDir, log

Work = Callable[..., Bundle]  # called with the context, one unit, and the step's parameters by name
UNIT_KIND, STEP_KIND, STEP_FILE = "kaldiadapt-unit", "kaldiadapt-step", "step.json"


@dataclass(frozen=True)
class Jobs:
    """How to run. `cmd` is a Kaldi launcher such as "queue.pl --mem 2G", or "submitit" with key=value options."""

    nj: int = 1
    cmd: str | None = None
    allow_pipes: bool = True


@dataclass(frozen=True)
class Step:
    """A step's results, one file for each unit."""

    folder: Path
    count: int

    def path(self, index: int) -> Path:
        return self.folder / f"{index}.npz"

    def missing(self) -> list[int]:
        return [index for index in range(self.count) if not self.path(index).exists()]

    def __getitem__(self, index: int) -> Bundle:
        return read_bundle(self.path(index), UNIT_KIND)

    def __iter__(self) -> Iterator[Bundle]:
        return (self[index] for index in range(self.count))

    def save(self, index: int, result: Bundle) -> None:
        write_bundle(self.path(index), UNIT_KIND, result, durable=False)

    def drop_damaged(self) -> None:
        """Results are not flushed to disk one by one, so a power cut can leave a short one."""
        for index in set(range(self.count)) - set(self.missing()):
            try:
                self[index]
            except KaldiAdaptError:
                self.path(index).unlink()


_inherited: Callable[[int], None] | None = None


def _start_worker(run: Callable[[int], None], parent: int) -> None:
    global _inherited
    _inherited = run
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)  # an orphan would keep the folder's lock

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run_inherited(index: int) -> None:
    assert _inherited is not None
    _inherited(index)


def _run_locally(run: Callable[[int], None], indices: list[int], nj: int) -> Iterator[None]:
    if nj == 1:
        yield from map(run, indices)
        return
    pool = ProcessPoolExecutor(nj, multiprocessing.get_context("fork"), _start_worker, (run, os.getpid()))
    try:
        for future in as_completed([pool.submit(_run_inherited, index) for index in indices]):
            yield future.result()
    except BrokenProcessPool:
        raise KaldiAdaptError("A job was killed, perhaps for lack of memory. Run again, with a lower --nj.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _with_progress(ticks: Iterable[None], name: str, total: int) -> Iterable[None]:
    if not log.isEnabledFor(logging.INFO):
        return ticks
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # its thread must not be alive at a fork
    pause = 0.2 if sys.stderr.isatty() else 15
    return tqdm(ticks, name, total, leave=False, mininterval=pause, delay=max(pause, 1), unit="part")


class Runner:
    def __init__(self, context: Context, out: OutputDir, jobs: Jobs) -> None:
        if jobs.nj < 1:
            raise KaldiAdaptError(f"Expected 1 or more for --nj, found {jobs.nj}. Correct it.")
        self.context, self.out, self.jobs = context, out, jobs

    def run(self, name: str, work: Work, units: Sequence[Any], **parameters: Any) -> Step:
        """Do the units that no earlier run has finished. Units and parameters are plain JSON data."""
        step = Step(self.out.work / name, len(units))
        step.folder.mkdir(exist_ok=True)
        step.drop_damaged()
        missing = step.missing()
        if len(missing) < len(units):
            log.info("%s: %d of %d parts are done already", name, len(units) - len(missing), len(units))
        nj = min(self.jobs.nj, len(missing))
        if missing and self.jobs.cmd:
            from kaldiadapt.stages.launchers import launch

            content: dict[str, Any] = {"work": [work.__module__, work.__name__], "units": units}
            content |= {"request": self.context.request.to_json(), "allow_pipes": self.jobs.allow_pipes}
            content |= {"parameters": parameters, "missing": missing, "nj": nj}
            write_record(step.folder / STEP_FILE, STEP_KIND, content)
            launch(self.jobs.cmd, step, missing, nj, self.out.path / "log")
        elif missing:

            def run(index: int) -> None:
                step.save(index, work(self.context, units[index], **parameters))

            for _ in _with_progress(_run_locally(run, missing, nj), name, len(missing)):
                pass
        return step


def chunks(items: Sequence[Any], size: int) -> list[list[Any]]:
    return [list(items[start : start + size]) for start in range(0, len(items), size)]


def evenly(items: Sequence[Any], limit: int) -> list[Any]:
    """At most `limit` items, spread over the whole sequence."""
    count = min(limit, len(items))
    return [items[index * len(items) // count] for index in range(count)]
