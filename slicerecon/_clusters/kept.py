"""Local workers, which in a notebook outlast their call, so that the next pays no start-up."""

import atexit
import contextlib
import logging
import os
import sys
import threading

from distributed.utils import silence_logging_cmgr

from .._common.listener import Listener
from .._tasks.equipment import release_gpu
from .local import LocalPlan, local_workers

# Long enough to look at a result and try again, and short enough to leave a shared machine soon.
IDLE_SECONDS = 300.0
_LOCK = threading.Lock()
_KEPT: list[tuple["Workers", threading.Timer]] = []


class Workers(Listener):
    """A local cluster that runs. It passes its notices to the call that has it."""

    def __init__(self, plan: LocalPlan, listener: Listener) -> None:
        self.plan, self.listener, self.is_used = plan, listener, False
        self._surroundings, self._stack = _surroundings(), contextlib.ExitStack()
        self.client = self._stack.enter_context(local_workers(plan, self))

    def note(self, topic: str, text: str) -> None:
        self.listener.note(topic, text)

    def close(self) -> None:
        with silence_logging_cmgr(logging.CRITICAL):
            self._stack.close()

    def serve(self, plan: LocalPlan) -> bool:
        """Whether these are the workers that a plan would start now."""
        is_the_same = self._surroundings == _surroundings() and self.plan.memory == plan.memory
        return is_the_same and self.plan.serves(plan) and self.client.status == "running"


def workers_for(plan: LocalPlan, listener: Listener) -> Workers:
    """Take the workers that an earlier call has left, if they serve. Otherwise start some."""
    if (workers := _take()) and workers.serve(plan):
        workers.listener, workers.is_used = listener, True
        return workers
    if workers:
        workers.close()
    return Workers(plan, listener)


def keep(workers: Workers) -> None:
    """Leave idle workers to a notebook's next call. Anywhere else they are stopped."""
    is_a_notebook = "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython() is not None
    if not is_a_notebook or (workers.plan.threads and workers.plan.device == "cpu"):
        return workers.close()
    stop_kept()
    workers.client.run(release_gpu, on_error="ignore")
    timer = threading.Timer(IDLE_SECONDS, stop_kept)
    timer.daemon = True
    with _LOCK:
        _KEPT.append((workers, timer))
    timer.start()


@atexit.register
def stop_kept() -> None:
    if workers := _take():
        workers.close()


def _take() -> Workers | None:
    with _LOCK:
        if not _KEPT:
            return None
        workers, timer = _KEPT.pop()
    timer.cancel()
    return workers


def _surroundings() -> tuple[str, dict[str, str]]:
    """What a worker inherits, such as credentials and which GPUs it may use."""
    return os.path.abspath("."), dict(os.environ)
