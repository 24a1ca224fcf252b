"""Taking turns at a worker's GPU.

One thread corrects and solves, so a batch has the GPU's memory to itself, as ASTRA and the
memory plan need, and cuFFT's plans last from block to block. The tasks' own threads read, copy and
write meanwhile. On the CPU, all this comes to a plain call.
"""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from distributed import get_worker

from .._projectors.backends import Backend
from .._projectors.cuda_arrays import CudaArrays

T = TypeVar("T")
Tick = Callable[[], None]
# The name of a worker's metric, and the clocks of the threads that it sums.
TASK_CLOCK = "slicerecon_task_seconds"
_CLOCKS: set[int] = set()
# What a GPU has finished is handed over so often. Each time costs a wait for the device.
_HANDOVER_SECONDS = 0.25


@contextlib.contextmanager
def reporting_cpu_time() -> Iterator[None]:
    """Report this thread's processor time in the worker's heartbeat meanwhile, for the watchdog."""
    get_worker().metrics[TASK_CLOCK] = lambda _: sum(map(time.clock_gettime, list(_CLOCKS)))
    with _counted():
        yield


@contextlib.contextmanager
def _counted() -> Iterator[None]:
    clocks = set()
    if hasattr(time, "pthread_getcpuclockid"):
        clocks.add(time.pthread_getcpuclockid(threading.get_ident()))
    _CLOCKS.update(clocks)
    try:
        yield
    finally:
        _CLOCKS.difference_update(clocks)


@cache
def _thread_of(gpu: CudaArrays) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "slicerecon-gpu", gpu.take_this_thread)


def on_device(backend: Backend, work: Callable[[], T]) -> T:
    """Do some work in the device's turn, and return its result."""
    (((found,), _),) = in_turn(backend, lambda _: [work()])
    return found


def in_turn(
    backend: Backend, produce: Callable[[Tick], Iterable[T]], tick: Tick = lambda: None
) -> Iterator[tuple[list[T], object]]:
    """Yield what `produce` makes in the device's turn: in lists, each with its mark to download.

    `produce` is given a function to call between its steps. `tick` is then called in this thread,
    and may raise to stop it.
    """
    if not isinstance(gpu := backend.arrays, CudaArrays):
        yield from (([item], None) for item in produce(tick))
        return
    handed, is_stopped = queue.SimpleQueue[Any](), threading.Event()

    def run() -> None:
        ready, due = list[T](), time.monotonic() + _HANDOVER_SECONDS

        def between_steps() -> None:
            nonlocal due
            if is_stopped.is_set():
                raise CancelledError
            if time.monotonic() >= due:
                hand_over()
                due = time.monotonic() + _HANDOVER_SECONDS

        def hand_over() -> None:
            handed.put((ready.copy(), gpu.mark()))
            ready.clear()

        with _counted():
            try:
                for item in produce(between_steps):
                    ready.append(item)
            finally:
                hand_over()

    turn = _thread_of(gpu).submit(run)
    turn.add_done_callback(lambda _: handed.put(None))
    try:
        for items, mark in iter(handed.get, None):
            if items:
                yield items, mark
            tick()
        turn.result()
    finally:
        is_stopped.set()
