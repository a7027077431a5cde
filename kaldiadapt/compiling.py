"""Numba's decorators, and the care of its cache. Numba itself is imported only with the first kernel."""

import contextlib
import functools
import importlib
import logging
import mmap
import os
import stat
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}  # not "nnan" or "ninf": a numerical failure must stay visible
_CALLED_ACROSS_FILES = (
    "compiling.py",
    "methods/fmllr/lanes.py",
    "model/vectors.py",
    "model/kernels.py",
    "search/hmms.py",
    "search/network.py",
)
_NEWEST_KNOWN_NUMBA = (0, 68)  # raise it after reading numba.core.caching again
_kernels: dict[str, Any] = {}
_has_announced = mmap.mmap(-1, 1)  # shared with forked jobs, so that only one of them speaks


@functools.cache
def _drop_stale_code(cache: Path) -> None:
    """Numba watches only a kernel's own file, and would keep the old code of those that it calls."""
    newest = max((Path(__file__).parent / name).stat().st_mtime for name in _CALLED_ACROSS_FILES)
    for index in cache.glob("*.nbi"):
        with contextlib.suppress(OSError):  # another job was quicker
            if index.stat().st_mtime < newest < time.time():
                index.unlink()


def _load_lightly(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """Numba readies its whole compiler before it reads its cache, which takes half a second.

    Cached code needs only the runtime. Where there is none, compiling readies the rest. This leans on Numba's private
    parts, so after any failure the cache is read in Numba's own way.
    """
    try:
        from numba.core.runtime import rtsys

        context.refresh = functools.partial(rtsys.initialize, context)
        try:
            return load(signature, context)
        finally:
            del context.refresh
    except Exception:
        return load(signature, context)


@functools.cache
def _use_temporary_cache() -> bool:
    """For an installation and a home that cannot be written. Cached code is run, so the folder must be private."""
    import numba

    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"kaldiadapt-numba-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        if folder.lstat().st_uid == os.getuid() and folder.lstat().st_mode & 0o170077 == stat.S_IFDIR:
            numba.config.CACHE_DIR = str(folder)
            return True
    return False


@functools.cache
def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            if not _has_announced[0]:
                _has_announced[0] = 1
                logging.getLogger("kaldiadapt").info("Compiling for this machine. Later runs start at once")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    import numba

    _announce_compiling()
    jit = functools.partial(
        numba.njit, function, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    try:
        kernel = jit(cache=True)
    except RuntimeError:  # it found no folder for its cache
        kernel = jit(cache=_use_temporary_cache())
    if hasattr(kernel, "stats"):  # not under NUMBA_DISABLE_JIT
        if kernel.stats.cache_path:
            _drop_stale_code(Path(kernel.stats.cache_path))
        if numba.version_info.short <= _NEWEST_KNOWN_NUMBA:
            with contextlib.suppress(AttributeError):
                kernel._cache.load_overload = functools.partial(_load_lightly, kernel._cache.load_overload)
        _kernels[f"{function.__module__}:{function.__name__}"] = kernel
    return kernel


def compiled(function: Callable[..., Any]) -> Any:
    return _compiled(function)


def compiled_bare(function: Callable[..., Any]) -> Any:
    """For a kernel that allocates nothing. It counts no references, so its calls are cheap and it compiles sooner."""
    return _compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """As `compiled_bare`, for one that runs at every frame or arc. A call would copy every field of every array."""
    return _compiled(function, _nrt=False, forceinline=True)


def loaded_kernels() -> dict[str, list[Any]]:
    """The argument types for which this process has each kernel ready."""
    return {name: kernel.signatures for name, kernel in _kernels.items() if kernel.signatures}


def load_kernels(wanted: dict[str, list[Any]]) -> None:
    """Before a fork, so that the jobs of one step do not each load what those of the step before did."""
    for name, signatures in wanted.items():
        importlib.import_module(name.partition(":")[0])
        for signature in signatures:
            _kernels[name].compile(signature)
