"""Jobs on this machine: forks of the command's process, which share all that it has read."""

import gc
import mmap
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import numpy as np

from kaldiadapt.compiling import load_kernels, loaded_kernels
from kaldiadapt.errors import KaldiAdaptError

_FORK = multiprocessing.get_context("fork")
_REPORT_SECONDS = 0.1
Kernels = dict[str, list[Any]]


class _Queue:
    """Shared by the jobs. Neighbouring units often need the same model, so each job keeps to a stretch of them."""

    def __init__(self, run: Callable[[int], None], indices: list[int]) -> None:
        self._run, self._indices, self._lock = run, indices, _FORK.Lock()
        self._is_taken = np.frombuffer(mmap.mmap(-1, len(indices)), bool)
        self._next = 0  # each job has its own

    def run_one(self) -> bool:
        """The next of this job's stretch. At its end, the middle of the longest one that is left, if any is."""
        with self._lock:
            place = self._next
            if place == len(self._indices) or self._is_taken[place]:
                stretches = np.flatnonzero(np.diff(self._is_taken, prepend=True, append=True)).reshape(-1, 2)
                if not len(stretches):
                    return False
                place = int(stretches[np.diff(stretches).argmax()].sum()) // 2
            self._is_taken[place], self._next = True, place + 1
        self._run(self._indices[place])
        return True


_inherited: _Queue | None = None


def _start_job(queue: _Queue, parent: int) -> None:
    global _inherited
    _inherited = queue
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)  # an orphan would keep the folder's lock

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run_some() -> tuple[int, Kernels]:
    """Returns the number of units done, and the job's kernels. A report after each short unit would slow it."""
    assert _inherited is not None
    count, end = 0, time.monotonic() + _REPORT_SECONDS
    while _inherited.run_one():
        count += 1
        if time.monotonic() > end:
            break
    return count, loaded_kernels()


def run_forked(run: Callable[[int], None], indices: list[int], nj: int, kernels: Kernels) -> Iterator[None]:
    """Yields after each unit. `kernels` are those that earlier jobs used, and takes those that these use."""
    load_kernels(kernels)
    gc.freeze()  # or collecting would copy the pages that the jobs share
    pool = ProcessPoolExecutor(nj, _FORK, _start_job, (_Queue(run, indices), os.getpid()))
    try:
        waiting = {pool.submit(_run_some) for _ in range(nj + 1)}  # a job never waits for its next call
        while waiting:
            done, waiting = wait(waiting, return_when=FIRST_COMPLETED)
            for count, loaded in (future.result() for future in done):
                kernels |= loaded
                waiting |= {pool.submit(_run_some)} if count else set()
                yield from [None] * count
    except BrokenProcessPool:
        raise KaldiAdaptError("A job was killed, perhaps for lack of memory. Run again, with a lower --nj.") from None
    finally:
        pool.shutdown(cancel_futures=True)
        gc.unfreeze()
