"""Messages to standard error, and the user's faults as one line."""

import atexit
import contextlib
import ctypes
import gc
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path

from kaldiadapt import __version__
from kaldiadapt.errors import KaldiAdaptError, log

LOG = "log/kaldiadapt.log"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"kaldiadapt: {'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}"


class _Transcript(logging.Handler):
    """Keeps a run's messages for its log, whatever is shown."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.lines: list[str] = []
        self.setFormatter(_Formatter())

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(self.format(record) + "\n")


def save_log(folder: Path) -> None:
    """The messages so far. A run that fails writes none, so that an earlier result stays whole."""
    lines = [line for handler in log.handlers if isinstance(handler, _Transcript) for line in handler.lines]
    (folder / LOG).parent.mkdir(exist_ok=True)
    (folder / LOG).write_text("".join([f"kaldiadapt {__version__}\n", *lines]), "utf-8", "backslashreplace")


def _tune_process() -> None:
    """For a process that is ours alone. The Python API leaves its caller's as it is."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # starting threads that are never used takes time
    atexit.register(gc.freeze)  # or the last collections would take a quarter of a second
    gc.set_threshold(20_000)  # imports and tables make many objects, and hardly a cycle
    with contextlib.suppress(OSError, AttributeError):  # glibc would give back each utterance's arrays, and ask again
        for option, size in ((_M_TRIM_THRESHOLD, 32 << 20), (_M_MMAP_THRESHOLD, 8 << 20)):
            ctypes.CDLL(None).mallopt(option, size)


def guarded(work: Callable[[], int], quiet: bool = False, verbose: bool = False) -> int:
    """Run with messages on standard error, and with one line in place of a traceback for the user's faults."""
    _tune_process()
    level, screen = log.level, logging.StreamHandler()
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    screen.setFormatter(_Formatter())
    screen.setLevel(logging.WARNING if quiet else log.level)
    handlers = [screen, _Transcript(log.level)]
    for handler in handlers:
        log.addHandler(handler)
    try:
        return work()
    except KaldiAdaptError as error:
        message = str(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        message = f"{error.filename or 'Writing failed'}: {error.strerror or error}. Check the free space and rights."
    except MemoryError:
        message = "Out of memory. Run again with a lower --nj."
    except KeyboardInterrupt:
        print("kaldiadapt: interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    finally:
        for handler in handlers:
            log.removeHandler(handler)
        log.setLevel(level)
    print(f"kaldiadapt: error: {message}", file=sys.stderr)
    return 1
