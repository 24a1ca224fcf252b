"""Handing tasks to a cluster, and seeing them through its failures."""

import contextlib
import heapq
import operator
import queue
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, fire_and_forget

from .._clusters.roster import Roster
from .._clusters.watchdog import TASK_PREFIX
from .._clusters.workers import IF_MEMORY_IS_SHORT, LeftOut, ask, ask_about_job
from .._common.listener import Listener
from .._errors import JobError, describe
from .._preprocess.correction import Repairs
from .._store.fencing import SupersededError
from .._store.progress import read_progress
from .._tasks.equipment import BusyGpuError, UnfitWorkerError, WorkerCapacity
from .._tasks.ingest import run_stage
from .._tasks.input_ref import close_input
from .._tasks.job import Task
from .._tasks.solve import solve_block
from .._tasks.stages import Stage
from .schedule import BARRIER, AnyTask, Schedule

# The longest wait between looks at the progress, which keeps a bar moving.
_POLL_SECONDS = 0.25
# So many tasks go in one message, so that the first need not wait for thousands to be taken in.
_AT_ONCE = 64
# More tries would outlast more lost workers, but delay the error of a task that kills them all.
_MOST_ATTEMPTS = 8
# After so many workers have gone while they had a task, the task is suspected.
_LOSSES_BY_CHANCE = 2
_REPLY_SECONDS = 2
# The gap between the priorities of two schedules, which is more than any one has tasks.
_RANKS = 10**7


def _call(
    schedule: Schedule, task: AnyTask, careful: bool = False
) -> Callable[..., Repairs | None]:
    """Return the function that does a task on a worker. It takes those to wait for as arguments."""
    if isinstance(task, Task):
        assert schedule.job is not None
        return partial(solve_block, schedule.job, replace(task, careful=careful))
    return _nothing if task.kind.startswith(BARRIER) else partial(run_stage, schedule.ingest, task)


def _new_key(task: AnyTask) -> str:
    name = "solve" if isinstance(task, Task) else task.kind.replace(" ", "_")
    return f"{TASK_PREFIX}{name}-{uuid.uuid4().hex}"


def submit_detached(client: Client, schedule: Schedule) -> None:
    """Leave all the tasks with the scheduler, which goes on when the client has gone."""
    job = schedule.job and replace(schedule.job, unattended=True)
    alone = replace(schedule, job=job, ingest=replace(schedule.ingest, unattended=True))
    for_solving, for_ingest = _restrictions(client, schedule)
    futures: dict[AnyTask, Future] = {}
    for rank, (task, earlier) in enumerate(alone.graph()):
        where = for_solving if schedule.is_for_solvers(task) else for_ingest
        futures[task] = client.submit(
            _call(alone, task),
            *(futures[stage] for stage in earlier),
            key=_new_key(task),
            priority=-rank,
            retries=3,
            **where,
        )
    if schedule.discards:
        last = Stage("discard")
        futures[last] = client.submit(_call(alone, last), *futures.values(), key=_new_key(last))
    fire_and_forget(list(futures.values()))
    # A round trip on the same stream, so that the scheduler has them before the client goes.
    client.set_metadata(["slicerecon", "latest"], schedule.ingest.token)
    # Sending takes far less than this, unless the connection is dead.
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline and client._pending_msg_buffer + client.scheduler_comm.buffer:
        time.sleep(0.02)


def _restrictions(client: Client, schedule: Schedule) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return Dask's options for where solves and ingest may run, in a detached job."""
    if schedule.job is None or schedule.job.device == "cpu":
        return {}, {}
    answers = ask_about_job(client, schedule.job, schedule.needs)
    solvers = {address: a.gpu for address, a in answers.items() if isinstance(a, WorkerCapacity)}
    others = [address for address in answers if address not in solvers]
    for_solving = {"workers": list(solvers), "allow_other_workers": not others}
    return (
        for_solving if any(solvers.values()) or (solvers and others) else {},
        {"workers": others, "allow_other_workers": True} if others else {},
    )


class _Dispatcher:
    """Sends an attended job's tasks as those that they wait for end, and retries the failed."""

    def __init__(
        self,
        client: Client,
        schedule: Schedule,
        roster: Roster | None,
        listener: Listener,
        after: int,
    ) -> None:
        self._client, self._schedule, self._roster = client, schedule, roster
        self._listener, self._priority = listener, -after * _RANKS
        # A task goes by its rank, which is its place in the schedule.
        waits_for = dict(schedule.graph())
        self._tasks, self.left = list(waits_for), len(waits_for)
        ranks = {task: rank for rank, task in enumerate(self._tasks)}
        self._unmet = [len(earlier) for earlier in waits_for.values()]
        self._followers = defaultdict[int, list[int]](list)
        for rank, earlier in enumerate(waits_for.values()):
            for stage in earlier:
                self._followers[ranks[stage]].append(rank)
        # Heaps of the tasks that can be sent, by whether they solve.
        self._ready: dict[bool, list[int]] = {True: [], False: []}
        # For each future, its task's rank and the worker that it was dealt to.
        self._sent: dict[Future, tuple[int, str | None]] = {}
        self._ended = queue.SimpleQueue[Future]()
        self._attempts, self._losses = Counter[int](), Counter[int]()
        self.repairs = Counter[str]()
        # The tasks that may have killed a worker, which are run with `careful` from then on.
        self._suspects: set[int] = set()
        # For a task that a worker has refused, the workers that can take it.
        self._fit: dict[int, list[str]] = {}
        for rank in (rank for rank, unmet in enumerate(self._unmet) if not unmet):
            self._enqueue(rank)

    def send(self) -> None:
        """Send every task that is ready and has a worker, many to a message."""
        dealt = self._deal()
        while batch := {_new_key(self._tasks[r]): (r, w) for r, w in islice(dealt, _AT_ONCE)}:
            calls = [
                _call(self._schedule, self._tasks[r], r in self._suspects)
                for r, _ in batch.values()
            ]
            places = {key: [w] if w else self._fit.get(r, []) for key, (r, w) in batch.items()}
            priorities = {key: self._priority - rank for key, (rank, _) in batch.items()}
            with dask.annotate(workers=places.get, priority=priorities.get):
                futures = self._client.map(operator.call, calls, key=list(batch), pure=False)
            for future in futures:
                self._sent[future] = batch[future.key]
                future.add_done_callback(self._ended.put)

    def _deal(self) -> Iterator[tuple[int, str | None]]:
        """Yield ready tasks in order, each with its worker unless Dask is to choose."""
        roster = self._roster if self._roster and self._roster.deals else None
        kinds = [solves for solves, ranks in self._ready.items() if ranks]
        while kinds:
            solves = min(kinds, key=lambda kind: self._ready[kind][0])
            worker = roster.take(solves) if roster else None
            if roster and not worker:
                roster.check(solves)
                kinds.remove(solves)
                continue
            yield heapq.heappop(self._ready[solves]), worker
            kinds = [kind for kind in kinds if self._ready[kind]]

    def wait(self, seconds: float) -> None:
        """Wait up to `seconds` for tasks to end. Raises if the job cannot go on."""
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=seconds))
            while True:
                ended.append(self._ended.get_nowait())
        if self._client.status != "running":
            raise JobError("the connection to the scheduler was lost")
        for future in filter(self._sent.__contains__, ended):
            rank, worker = self._forget(future)
            if future.cancelled():
                raise JobError("the scheduler cancelled the job's tasks, or has stopped")
            if future.status == "error":
                self._try_again(rank, worker, future.exception())
            else:
                self._finish(rank)
                self._count_repairs(future)

    def recall_from_the_lost(self) -> None:
        """Queue again the tasks dealt to workers that have gone, for which Dask would wait."""
        for future, (rank, worker) in list(self._sent.items()):
            if self._roster and worker and not self._roster.has(worker) and not future.done():
                self._forget(future)
                future.release()
                self._losses[rank] += 1
                if self._losses[rank] > _LOSSES_BY_CHANCE:
                    self._try_again(rank, worker, KilledWorker(future.key, worker, 0))
                else:
                    self._enqueue(rank)

    def cancel(self) -> None:
        if self._sent and self._client.status == "running":
            self._client.cancel(list(self._sent))

    def _count_repairs(self, future: Future) -> None:
        # They are only for a notice, so none is waited for from a worker that has just gone.
        if future.type is Counter:
            with contextlib.suppress(Exception):
                self.repairs += future.result(_REPLY_SECONDS)

    def _enqueue(self, rank: int) -> None:
        heapq.heappush(self._ready[self._schedule.is_for_solvers(self._tasks[rank])], rank)

    def _forget(self, future: Future) -> tuple[int, str | None]:
        rank, worker = self._sent.pop(future)
        if self._roster and worker:
            self._roster.release(worker)
        return rank, worker

    def _finish(self, rank: int) -> None:
        self.left -= 1
        for follower in self._followers[rank]:
            self._unmet[follower] -= 1
            if not self._unmet[follower]:
                self._enqueue(follower)

    def _try_again(self, rank: int, worker: str | None, error: Exception) -> None:
        """Queue a failed task again, or raise if that is of no use."""
        task, schedule = self._tasks[rank], self._schedule
        self._attempts[rank] += 1
        if isinstance(error, UnfitWorkerError) and self._attempts[rank] <= _MOST_ATTEMPTS:
            # No worker can open an input that has been cut short.
            schedule.ingest.stamp.check()
            self._avoid(rank, worker, error)
        # A task is superseded by a worker that woke, and began what had been queued on it.
        elif not isinstance(error, KilledWorker | SupersededError):
            raise JobError(describe(error)) from error
        elif self._attempts[rank] > _MOST_ATTEMPTS:
            what = (
                f"the slices from {task.rows.start} on" if isinstance(task, Task) else "the input"
            )
            raise JobError(f"workers keep dying on {what}{IF_MEMORY_IS_SHORT}")
        elif isinstance(error, KilledWorker):
            self._suspects.add(rank)
        self._enqueue(rank)

    def _avoid(self, rank: int, worker: str | None, error: UnfitWorkerError) -> None:
        """Keep a task from the worker that has refused it."""
        solves, why = self._schedule.is_for_solvers(self._tasks[rank]), describe(error)
        if self._roster and worker:
            self._roster.bar(
                worker, LeftOut(why) if isinstance(error, BusyGpuError) else why, solves
            )
            return
        self._listener.note("Warning", str(error))
        answers = ask(
            self._client,
            self._schedule.lock if isinstance(self._tasks[rank], Task) else self._schedule.ingest,
        )
        self._fit[rank] = [
            a for a, answer in answers.items() if not isinstance(answer, LeftOut | str)
        ]
        if not self._fit[rank]:
            raise JobError(why) from error


def run_attended(
    client: Client,
    schedule: Schedule,
    listener: Listener,
    rank: int = 0,
    is_stopped: threading.Event | None = None,
) -> Repairs:
    """Run a schedule to its end from this process, and return what its solves filled in.

    Its tasks wait for those of lower `rank`, or all would end together and leave the workers idle.
    """
    with contextlib.ExitStack() as stack:
        job, roster = schedule.job, None
        if job and job.device != "cpu":
            roster = stack.enter_context(Roster(client, job, schedule.needs, listener))
        dispatcher, next_look = _Dispatcher(client, schedule, roster, listener, rank), 0.0
        stack.callback(_close_input, client, schedule)
        stack.callback(dispatcher.cancel)
        while dispatcher.left:
            if is_stopped and is_stopped.is_set():
                raise KeyboardInterrupt
            dispatcher.send()
            if (start := time.monotonic()) >= next_look:
                listener.progress(*read_progress(schedule.ingest.place).stage)
                # This process shares its cores with the workers, so a slow store is asked seldom.
                next_look = start + max(_POLL_SECONDS, 100 * (time.monotonic() - start))
            dispatcher.wait(_POLL_SECONDS)
            if roster:
                dispatcher.recall_from_the_lost()
        listener.progress(*read_progress(schedule.ingest.place).stage)
    return dispatcher.repairs


def _close_input(client: Client, schedule: Schedule) -> None:
    """Have the workers let go of the input, whose owner may want to change it."""
    close_input(input_ref := schedule.ingest.input_ref)
    if input_ref:
        with contextlib.suppress(Exception):
            client.run(close_input, input_ref, on_error="ignore", callback_timeout=_REPLY_SECONDS)


def _nothing(*_: object) -> None:
    pass
