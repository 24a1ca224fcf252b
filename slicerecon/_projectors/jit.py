"""How every CPU kernel is compiled."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use: serial, free of the GIL, and cached on disk if possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the installation nor the home folder is writable, as in many containers.
        return numba.njit(cache=_use_private_cache(), **options)(function)


def reordered(function: Callable[..., Any]) -> Any:
    """Compiles a kernel whose sums may be reordered, which lets them be vectorised."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles `function` as a part of each kernel that calls it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)


class _Compiling(event.Listener, threading.local):
    """The seconds in which this thread has compiled or loaded kernels, or waited for another to."""

    seconds, depth = 0.0, 0

    def on_start(self, _: event.Event) -> None:
        self.seconds -= time.perf_counter() * (self.depth == 0)
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        self.seconds += time.perf_counter() * (self.depth == 0)


_COMPILING = _Compiling()
event.register("numba:compiler_lock", _COMPILING)


def clock() -> float:
    """Returns a time in seconds that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _COMPILING.seconds


def _use_private_cache() -> bool:
    if not hasattr(os, "getuid"):
        return False
    folder = Path(tempfile.gettempdir(), f"slicerecon-kernels-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return False
    # The cache holds code, so nobody else may be able to write there.
    if found.st_uid != os.getuid() or found.st_mode & 0o022 or not os.access(folder, os.W_OK):
        return False
    numba.config.CACHE_DIR = str(folder)
    return True
