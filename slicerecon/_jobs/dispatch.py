"""Handing tasks to a cluster, and seeing them through its failures."""

import time
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker, fire_and_forget

from .._errors import JobError, SliceReconError, describe
from .._scans.scan import Listener
from .._store.progress import read_statuses
from .._text import counted
from .equipment import Capacity, UnfitWorkerError, inspect
from .job import Job, Task
from .memory import Needs, plan_stages
from .worker import run_task

_POLL_SECONDS = 0.25
_MOST_ATTEMPTS = 8


def check_workers(
    client: Client, job: Job, needs: Sequence[Needs], listener: Listener
) -> list[Capacity]:
    """Refuse at once if a worker is unfit or too small."""
    if not client.nthreads():
        listener.note("Waiting for a worker to join the cluster")
        while not client.nthreads():
            time.sleep(_POLL_SECONDS)
    answers = _inspect(client, job)
    if refusals := [answer for answer in answers.values() if isinstance(answer, str)]:
        raise SliceReconError(refusals[0])
    for capacity in answers.values():
        for need in needs:
            plan_stages(need, capacity.room, capacity.widest)
    return list(answers.values())


def describe_workers(capacities: Sequence[Capacity]) -> str:
    counts = Counter(capacity.device for capacity in capacities)
    found = " and ".join(counted(count, f"{device} worker") for device, count in counts.items())
    return f"Device: each worker uses what it has; the cluster has {found}"


def send_off(client: Client, job: Job, tasks: Sequence[Task]) -> None:
    fire_and_forget(_submit(client, job, tasks, retries=3))
    # A round trip on the same stream, so that the scheduler has them before the client goes.
    client.set_metadata(["slicerecon", "latest"], job.token)
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline and client._pending_msg_buffer + client.scheduler_comm.buffer:
        time.sleep(0.02)


def see_through(
    client: Client, job: Job, tasks: Sequence[Task], stores: list[str], listener: Listener
) -> None:
    running = dict(zip(_submit(client, job, tasks), tasks, strict=True))
    attempts: Counter[tuple[Any, range]] = Counter()
    next_look, began = 0.0, time.monotonic()
    try:
        while running:
            if (start := time.monotonic()) >= next_look:
                _show_progress(stores, listener)
                next_look = start + max(_POLL_SECONDS, 100 * (time.monotonic() - start))
            # This process shares its cores with the workers, so a long job is asked less often.
            time.sleep(min(0.02 + 0.01 * (start - began), _POLL_SECONDS) + 1e-4 * len(running))
            if client.status != "running":
                raise JobError("the connection to the scheduler was lost")
            for future in [future for future in running if future.done()]:
                task = running.pop(future)
                if future.status != "finished":
                    attempts[task.outputs, task.rows] += 1
                    again, workers = _after_failure(client, job, task, future, listener)
                    if attempts[task.outputs, task.rows] > _MOST_ATTEMPTS:
                        raise JobError(
                            f"workers keep dying on the slices from {task.rows.start} on"
                        )
                    running[_submit(client, job, [again], workers=workers)[0]] = again
        _show_progress(stores, listener)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _after_failure(
    client: Client, job: Job, task: Task, future: Future, listener: Listener
) -> tuple[Task, list[str] | None]:
    """How to try a task again, and on which workers. Raises if that is of no use."""
    if future.cancelled():
        raise JobError("the scheduler cancelled the job's tasks, or has stopped")
    error = future.exception()
    if isinstance(error, KilledWorker):
        return replace(task, careful=True), None
    if isinstance(error, UnfitWorkerError):
        listener.note(f"Warning: {error}")
        answers = _inspect(client, job)
        if fit := [address for address, own in answers.items() if isinstance(own, Capacity)]:
            return task, fit
    raise JobError(describe(error)) from error


def _submit(client: Client, job: Job, tasks: Sequence[Task], **options: Any) -> list[Future]:
    keys = [f"slicerecon-{uuid.uuid4().hex}" for _ in tasks]
    return list(client.map(partial(run_task, job), tasks, key=keys, pure=False, **options))


def _inspect(client: Client, job: Job) -> dict[str, Any]:
    answers = client.run(inspect, job, on_error="return")
    return {
        address: f"worker {address} cannot run slicerecon {job.version}: {describe(answer)}"
        if isinstance(answer, Exception)
        else answer
        for address, answer in answers.items()
        # One that has just died will be replaced.
        if not isinstance(answer, OSError)
    }


def _show_progress(stores: list[str], listener: Listener) -> None:
    statuses = read_statuses(stores)
    listener.progress("Solving", int((statuses != 0).sum()), statuses.size)
