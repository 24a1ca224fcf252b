"""Handing tasks to a cluster, and seeing them through its failures."""

import time
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from distributed import Client, Future, KilledWorker, fire_and_forget

from .._clusters.local import LocalPlan
from .._clusters.watchdog import TASK_PREFIX
from .._clusters.workers import ask
from .._errors import JobError, describe
from .._listener import Listener
from .._store.fencing import SupersededError
from .._store.progress import read_progress
from .._tasks.equipment import UnfitWorkerError
from .._tasks.ingest import Ingest, Stage, cone_steps, run_stage
from .._tasks.job import Job, Task, WriteLock
from .._tasks.memory import Needs
from .._tasks.solve import solve_block

_POLL_SECONDS = 0.25
_MOST_ATTEMPTS = 8
# Stands for all the parts, so that each block waits for one task and not for hundreds.
_ALL_PARTS = Stage("all parts")
Step = Stage | Task


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """What is left of a job. An import has no `job`, and a scan that is whole no `stages`."""

    ingest: Ingest
    stages: Sequence[Stage]
    # None where a running cluster does the work.
    local: LocalPlan | None
    # Slices that are finished already, over all stores.
    done: int = 0
    job: Job | None = None
    tasks: Sequence[Task] = ()
    needs: Sequence[Needs] = ()
    # Whether the store is new and took no other's place, so that a refusal may remove it.
    is_disposable: bool = False

    @property
    def lock(self) -> WriteLock:
        return self.job or replace(self.ingest, origin=None)

    def steps(self) -> Iterator[tuple[Step, list[Stage]]]:
        """Each with those that it waits for. A block is solved as soon as it is stored."""
        fields, parts, blocks, finish = (
            [stage for stage in self.stages if stage.kind == kind]
            for kind in ("fields", "part", "slices", "finish")
        )
        yield from ((stage, []) for stage in fields)
        yield from ((stage, fields) for stage in parts)
        if parts:
            yield _ALL_PARTS, parts
        before = yield from cone_steps(self.stages, [_ALL_PARTS] if parts else fields)
        waiting = list(blocks)
        for task in self.tasks:
            assert self.job is not None
            rows = self.job.rows_read(task.rows)
            while waiting and waiting[0].span.start < rows.stop:
                yield waiting.pop(0), before
            yield task, [b for b in blocks if b.span.start < rows.stop and rows.start < b.span.stop]
        yield from ((stage, before) for stage in waiting)
        yield from ((stage, blocks) for stage in finish)


class _Flight:
    """The futures of a schedule's steps."""

    def __init__(self, client: Client, schedule: Schedule, retries: int = 0) -> None:
        self._client, self._schedule, self._retries = client, schedule, retries
        self.waits_for = dict(schedule.steps())
        self._ranks = {step: rank for rank, step in enumerate(self.waits_for)}
        self.futures: dict[Step, Future] = {}
        # The futures that each step was last made to wait for.
        self.given: dict[Step, list[Future]] = {}
        for step in self.waits_for:
            self.send(step)

    def send(self, step: Step, careful: bool = False, workers: list[str] | None = None) -> None:
        call: tuple[object, ...] = (_nothing,)
        if isinstance(step, Task):
            call = (solve_block, self._schedule.job, replace(step, careful=careful))
        elif step != _ALL_PARTS:
            call = (run_stage, self._schedule.ingest, step)
        self.given[step] = [self.futures[earlier] for earlier in self.waits_for[step]]
        name = "solve" if isinstance(step, Task) else step.kind.replace(" ", "_")
        self.futures[step] = self._client.submit(
            *call,
            *self.given[step],
            key=f"{TASK_PREFIX}{name}-{uuid.uuid4().hex}",
            priority=-self._ranks[step],
            retries=self._retries,
            workers=workers,
        )


def send_off(client: Client, schedule: Schedule) -> None:
    job = schedule.job and replace(schedule.job, unattended=True)
    alone = replace(schedule, job=job, ingest=replace(schedule.ingest, unattended=True))
    fire_and_forget(list(_Flight(client, alone, retries=3).futures.values()))
    # A round trip on the same stream, so that the scheduler has them before the client goes.
    client.set_metadata(["slicerecon", "latest"], schedule.ingest.token)
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline and client._pending_msg_buffer + client.scheduler_comm.buffer:
        time.sleep(0.02)


def see_through(client: Client, schedule: Schedule, listener: Listener) -> None:
    flight, attempts = _Flight(client, schedule), Counter[Step]()
    running, next_look, began = list(flight.futures), 0.0, time.monotonic()
    try:
        while running:
            if (start := time.monotonic()) >= next_look:
                listener.progress(*read_progress(schedule.ingest.place).stage)
                next_look = start + max(_POLL_SECONDS, 100 * (time.monotonic() - start))
            # This process shares its cores with the workers, so a long job is asked less often.
            time.sleep(min(0.02 + 0.01 * (start - began), _POLL_SECONDS) + 1e-4 * len(running))
            if client.status != "running":
                raise JobError("the connection to the scheduler was lost")
            # A step that had ended is run again if its worker dies, and may then fail.
            for step, future in list(flight.futures.items()):
                if future.status in ("error", "cancelled"):
                    _try_again(client, schedule, flight, step, attempts, listener)
            running = [
                step for step, future in flight.futures.items() if future.status != "finished"
            ]
        listener.progress(*read_progress(schedule.ingest.place).stage)
    finally:
        if running and client.status == "running":
            client.cancel(list(flight.futures.values()))


def _try_again(
    client: Client,
    schedule: Schedule,
    flight: _Flight,
    step: Step,
    attempts: Counter[Step],
    listener: Listener,
) -> None:
    """Raises if that is of no use."""
    future = flight.futures[step]
    if future.cancelled():
        raise JobError("the scheduler cancelled the job's tasks, or has stopped")
    # A step fails with whatever it waited for, which is dealt with first.
    if any(earlier.status == "error" for earlier in flight.given[step]):
        if all(flight.futures[earlier].status != "error" for earlier in flight.waits_for[step]):
            flight.send(step)
        return
    error = future.exception()
    attempts[step] += 1
    if attempts[step] > _MOST_ATTEMPTS:
        what = f"the slices from {step.rows.start} on" if isinstance(step, Task) else "the input"
        raise JobError(f"workers keep dying on {what}")
    if isinstance(error, KilledWorker):
        flight.send(step, careful=True)
        return
    if isinstance(error, SupersededError):
        # By a worker that woke, and began what had been queued on it.
        flight.send(step)
        return
    if isinstance(error, UnfitWorkerError):
        # No worker can open an input that has been cut short.
        schedule.ingest.stamp.check()
        listener.note(f"Warning: {error}")
        answers = ask(client, schedule.lock if isinstance(step, Task) else schedule.ingest)
        if fit := [address for address, answer in answers.items() if not isinstance(answer, str)]:
            flight.send(step, workers=fit)
            return
    raise JobError(describe(error)) from error


def _nothing(*_: None) -> None:
    pass
