"""Which worker gets the next task of a job.

Dask balances threads, and so may give one GPU two tasks while another has none. Where there are
GPUs, tasks are therefore held back and dealt out one by one, to whoever has least to do.
"""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Self

from distributed import Client

from .._common.listener import Listener
from .._errors import JobError
from .._tasks.equipment import WorkerCapacity
from .._tasks.job import Job
from .._tasks.memory import MemoryNeeds
from .workers import Answer, LeftOut, ask_about_job

# How often the scheduler is asked who has joined or gone, which is as often as workers beat.
_LOOK_SECONDS = 0.5
# A GPU that was left out is asked again after this, and a worker that has gone is waited for.
PATIENCE_SECONDS = 30.0
# Tasks under way on each GPU, or other worker, for all the jobs of this process.
_LOADS = Counter[str]()
_COUNTING = threading.Lock()


class Roster:
    """A cluster's workers as they come and go, and the tasks of one job that each of them has."""

    def __init__(
        self, client: Client, job: Job, needs: Sequence[MemoryNeeds], listener: Listener
    ) -> None:
        self._client, self._job, self._needs, self._listener = client, job, needs, listener
        # By address: the worker's threads, its answer, and when to ask it next.
        self._threads: dict[str, int] = {}
        self._answers: dict[str, Answer] = {}
        self._due: dict[str, float] = {}
        self._cannot_read: dict[str, str] = {}
        self._tasks, self._dealt = Counter[str](), Counter[str]()
        self._units: dict[str, str] = {}
        self._last_loss = -PATIENCE_SECONDS
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        self._threads = self._running()
        self._answers = ask_about_job(self._client, self._job, self._needs)
        for address, answer in self._answers.items():
            self._ask_later(address, answer)
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        for address in list(self._tasks.elements()):
            self.release(address)

    @property
    def deals(self) -> bool:
        """Whether tasks are dealt out here. Among like workers with no GPU, Dask does as well."""
        answers = [answer for _, answer in self._present()]
        return self._job.device == "cuda" or any(
            not isinstance(answer, WorkerCapacity | str) or _gpu(answer) for answer in answers
        )

    def has(self, address: str) -> bool:
        return address in self._threads

    def take(self, solves: bool) -> str | None:
        """Choose the worker for a task that `solves`, or else ingests. None means to wait."""
        able = self._solvers() if solves else self._readers()
        # A GPU's threads overlap their tasks. Any other worker is given the next in advance.
        free = [
            a for a, gpu in able.items() if self._tasks[a] < self._threads.get(a, -1) + (not gpu)
        ]
        if not free:
            return None
        with _COUNTING:
            units = {address: able[address] or address for address in free}
            address = min(
                free,
                key=lambda a: (solves and not able[a], _LOADS[units[a]], self._dealt[units[a]]),
            )
            unit = self._units.setdefault(address, units[address])
            _LOADS[unit] += 1
        self._tasks[address] += 1
        self._dealt[unit] += solves
        return address

    def release(self, address: str) -> None:
        """Count off a task that `take` gave this worker, once it has ended."""
        self._tasks[address] -= 1
        with _COUNTING:
            _LOADS.subtract([unit := self._units[address]])
            if not _LOADS[unit]:
                del _LOADS[unit]

    def bar(self, address: str, answer: LeftOut | str, solves: bool) -> None:
        """Give no more of such tasks to a worker that has refused one."""
        if solves:
            self._hear(address, answer)
        elif address not in self._cannot_read:
            self._cannot_read[address] = str(answer)
            self._listener.note("Warning", str(answer))

    def check(self, solves: bool) -> None:
        """Raise if there are workers for such tasks, and all of them have refused."""
        if self._solvers() if solves else self._readers():
            return
        present = dict(self._present())
        reasons = [a if solves else self._cannot_read.get(name, a) for name, a in present.items()]
        is_settled = time.monotonic() - self._last_loss > PATIENCE_SECONDS
        if is_settled and len(present) == len(self._threads) and any(reasons):
            raise JobError(str(next(filter(None, reasons))))

    def _running(self) -> dict[str, int]:
        """Count each worker's threads. One that Dask has paused would never begin a task."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"].items()
        return {address: w["nthreads"] for address, w in workers if w["status"] != "paused"}

    def _present(self) -> Iterator[tuple[str, Answer]]:
        return ((a, self._answers[a]) for a in self._threads if a in self._answers)

    def _solvers(self) -> dict[str, str]:
        """Return the workers that can solve, each with its GPU if it has one."""
        return {
            a: answer.gpu for a, answer in self._present() if isinstance(answer, WorkerCapacity)
        }

    def _readers(self) -> dict[str, str]:
        """Return the workers for ingest. Those of GPUs count only if others are too few."""
        able = {
            address: _gpu(answer)
            for address, answer in self._present()
            if not isinstance(answer, str) and address not in self._cannot_read
        }
        others = {address: able[address] for address in able if not able[address]}
        threads = sum(self._threads.get(address, 0) for address in others)
        return others if threads >= len(able) - len(others) else able

    def _watch(self) -> None:
        while not self._ended.wait(_LOOK_SECONDS):
            # Whoever runs the job sees for itself that the scheduler is lost.
            with contextlib.suppress(Exception):
                threads = self._running()
                if self._threads.keys() - threads.keys():
                    self._last_loss = time.monotonic()
                self._threads = threads
                for address in threads:
                    if time.monotonic() >= self._due.get(address, 0):
                        self._due[address] = float("inf")
                        # Each on its own, since it may have kernels to compile, or hang.
                        threading.Thread(target=self._ask, args=[address], daemon=True).start()

    def _ask(self, address: str) -> None:
        try:
            answers = ask_about_job(self._client, self._job, self._needs, [address])
            self._hear(address, answers[address])
        except Exception:
            self._due[address] = 0

    def _hear(self, address: str, answer: Answer) -> None:
        is_news = type(answer) is not type(self._answers.get(address))
        self._answers[address] = answer
        self._ask_later(address, answer)
        if is_news and isinstance(answer, LeftOut | str) and not self._ended.is_set():
            self._listener.note("Warning" if isinstance(answer, str) else "Left out", str(answer))

    def _ask_later(self, address: str, answer: Answer) -> None:
        wait = PATIENCE_SECONDS if isinstance(answer, LeftOut) else float("inf")
        self._due[address] = time.monotonic() + wait


def _gpu(answer: Answer) -> str:
    return answer.gpu if isinstance(answer, WorkerCapacity) else ""
