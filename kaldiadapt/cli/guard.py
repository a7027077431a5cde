"""Messages to standard error, and the user's faults as one line."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable

from kaldiadapt.errors import KaldiAdaptError, log


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"kaldiadapt: {'warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}"


def guarded(work: Callable[[], int], quiet: bool = False) -> int:
    """Run with messages on standard error, and with one line in place of a traceback for the user's faults."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # starting threads that are never used takes time
    atexit.register(gc.freeze)  # or the last collections would take a quarter of a second
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    level = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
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
        log.removeHandler(handler)
        log.setLevel(level)
    print(f"kaldiadapt: error: {message}", file=sys.stderr)
    return 1
