"""Sharing the client's array work among its cores. NumPy and SciPy let go of Python's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from dask.system import CPU_COUNT

T = TypeVar("T")
R = TypeVar("R")
# Each thread holds several copies of a sinogram, and a sample has about twice as many rows.
_MOST_THREADS = 8


def on_all_cores(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return the function's result for each item, in order."""
    with ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS)) as pool:
        # NumPy's `errstate` is part of the context.
        futures = [pool.submit(copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
