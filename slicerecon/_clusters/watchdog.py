"""Finding workers that hang, so that Dask gives their tasks to others.

How long a task takes says nothing, since a slice may be slow. A worker hangs if its process has
stopped running, if it sends no heartbeat, if Dask has paused it for its memory, or if none of its
tasks gets any time on a processor.
"""

import asyncio
import contextlib
import multiprocessing
import os
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import psutil
from distributed import Client, Scheduler, Status

from .._common.listener import Listener
from .._common.text import duration_text
from .._tasks.turns import TASK_CLOCK

TASK_PREFIX = "slicerecon_"
# Even an idle worker runs twice a second, for its heartbeat.
FROZEN_SECONDS = 10.0
# A library that holds Python's lock holds up the heartbeat too, but seldom for this long.
SILENT_SECONDS = 60.0
# A task that waits so long for one read or write is taken to wait for good. Tape takes minutes.
BLOCKED_SECONDS = 600.0
# Collecting its garbage may let a paused worker go on.
PAUSED_SECONDS = 30.0
# Looks within each of those limits, so a hang is found at most a tenth late.
_LOOKS = 10


class _StallTimer:
    """Finds the workers or processes whose sign of life has not changed for `patience` seconds.

    Time is counted in looks, so a pause of the watcher itself, as by Ctrl-Z, counts against none.
    """

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self._since: dict[Any, tuple[Hashable, float]] = {}

    def look(self, signs: Mapping[Any, Hashable], interval: float) -> list[Any]:
        before = {name: self._since.get(name, (None, 0.0)) for name in signs}
        self._since = {
            name: (signs[name], seconds + interval if sign == signs[name] else 0.0)
            for name, (sign, seconds) in before.items()
        }
        return [name for name, (_, seconds) in self._since.items() if seconds >= self.patience]


def worker_processes() -> set[int]:
    """Return the ids of the workers that Dask has started from here, joined or not."""
    children = multiprocessing.active_children()
    return {child.pid for child in children if child.pid and child.name.startswith("Dask Worker")}


@contextlib.contextmanager
def killing_frozen(pids: Callable[[], set[int]], listener: Listener) -> Iterator[None]:
    """Kill any of these processes that stops running. Dask starts another in its place."""
    ended, timer = threading.Event(), _StallTimer(FROZEN_SECONDS)

    def watch() -> None:
        while not ended.wait(interval := timer.patience / _LOOKS):
            signs = {}
            for pid in pids():
                with contextlib.suppress(psutil.Error):
                    # One that waits for a slow disk is given as long as a task is.
                    if (process := psutil.Process(pid)).status() != psutil.STATUS_DISK_SLEEP:
                        signs[process] = (process.cpu_times()[:2], process.num_ctx_switches())
            for process in timer.look(signs, interval):
                with contextlib.suppress(psutil.Error):
                    process.kill()
                    listener.note("Hung", _notice(f"process {process.pid}", timer.patience))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


@contextlib.contextmanager
def evicting_hung(client: Client, is_local: bool, listener: Listener) -> Iterator[None]:
    """Have the scheduler drop workers that hang, meanwhile and until our tasks have ended."""
    topic = f"{TASK_PREFIX}watch-{uuid.uuid4().hex}"
    # Local workers that stop are found sooner, and more surely, by their processes.
    patiences = (BLOCKED_SECONDS if is_local else SILENT_SECONDS, BLOCKED_SECONDS)
    client.subscribe_topic(topic, lambda event: listener.note("Hung", event[1]))
    client.run_on_scheduler(_watch, client.id, topic, *patiences, wait=False)
    try:
        yield
    finally:
        if not is_local and client.status == "running":
            client.unsubscribe_topic(topic)
            client.log_event(topic, "")


async def _watch(
    client: str, topic: str, silent: float, blocked: float, dask_scheduler: Scheduler
) -> None:
    scheduler, hearts, tasks = dask_scheduler, _StallTimer(silent), _StallTimer(blocked)
    pauses = _StallTimer(PAUSED_SECONDS)

    def is_wanted() -> bool:
        has_left = any(not text for _, text in scheduler.get_events(topic))
        is_attended = client in scheduler.clients and not has_left
        return is_attended or any(map(_is_ours, scheduler.tasks))

    while is_wanted():
        await asyncio.sleep(interval := min(silent, blocked, PAUSED_SECONDS) / _LOOKS)
        # Other people's tasks may keep a worker silent for reasons of their own.
        workers = [
            worker
            for worker in scheduler.workers.values()
            if all(_is_ours(task.key) for task in worker.executing)
            and not (worker.pid == os.getpid() and worker.nanny is None)
        ]
        beats = {worker: worker.last_seen for worker in workers}
        clocks = {worker: worker.metrics.get(TASK_CLOCK) for worker in workers if worker.executing}
        clocks = {worker: clock for worker, clock in clocks.items() if clock}
        # Our tasks leave nothing that could be spilled, so one that is idle stays paused.
        paused = {w: True for w in workers if w.status == Status.paused and not w.executing}
        for timer, signs in ((hearts, beats), (tasks, clocks), (pauses, paused)):
            hung = timer.look(signs, interval)
            for worker in hung:
                scheduler.log_event(topic, _notice(worker.address, timer.patience))
                await _evict(scheduler, worker)
            # If it was only slow, the next worker must be given longer.
            timer.patience *= 2 if hung else 1


async def _evict(scheduler: Scheduler, worker: Any) -> None:
    stimulus = f"hung-{uuid.uuid4().hex}"
    await scheduler.remove_worker(worker.address, stimulus_id=stimulus, close=not worker.nanny)
    if worker.nanny:
        # The nanny goes on by itself. Its host may hang as well.
        with contextlib.suppress(OSError):
            await asyncio.wait_for(scheduler.rpc(worker.nanny).restart(timeout=1), 3)


def _is_ours(key: object) -> bool:
    return str(key).startswith(TASK_PREFIX)


def _notice(worker: str, seconds: float) -> str:
    return f"worker {worker} did nothing for {duration_text(seconds)}; others take its work"
