"""Asking a cluster's workers whether they can take a job."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from distributed import Client, Worker

from .._errors import SliceReconError, describe
from .._listener import Listener
from .._store.lease import read_lease
from .._store.places import accessing
from .._store.scans import ScanReader
from .._tasks.equipment import Capacity, UnfitWorkerError, check_lock, equip, refusing
from .._tasks.ingest import Ingest
from .._tasks.job import Job, WriteLock
from .._tasks.memory import Needs, plan_batches
from .._tasks.origin import close_input
from .._text import counted

# What a worker has for solving; None if it is only to ingest; or why it is unfit.
Answer = Capacity | None | str


def wait_for_a_worker(client: Client, listener: Listener) -> None:
    if not client.nthreads():
        listener.note("Waiting for a worker to join the cluster")
        while not client.nthreads():
            time.sleep(0.25)


def check_workers(
    client: Client, lock: WriteLock, needs: Sequence[Needs], listener: Listener
) -> list[Capacity]:
    """Refuse at once if a worker is unfit or too small."""
    wait_for_a_worker(client, listener)
    answers = ask(client, lock).values()
    if refusals := [answer for answer in answers if isinstance(answer, str)]:
        raise SliceReconError(refusals[0])
    capacities = [answer for answer in answers if isinstance(answer, Capacity)]
    for capacity in capacities:
        for need in needs:
            plan_batches(
                replace(need, on_gpu=capacity.device == "cuda"), capacity.room, capacity.widest
            )
    return capacities


def describe_workers(capacities: Sequence[Capacity]) -> str:
    counts = Counter(capacity.device for capacity in capacities)
    found = " and ".join(counted(count, f"{device} worker") for device, count in counts.items())
    return f"Device: each worker uses what it has; the cluster has {found}"


def ask(client: Client, lock: WriteLock) -> dict[str, Answer]:
    """By address. An ingest with an origin asks whether they can read it, too."""
    answers = client.run(_answer, lock, on_error="return")
    return {
        address: f"worker {address} cannot run slicerecon {lock.version}: {describe(answer)}"
        if isinstance(answer, Exception)
        else answer
        for address, answer in answers.items()
        # One that has just died will be replaced.
        if not isinstance(answer, OSError)
    }


async def _answer(lock: WriteLock, dask_worker: Worker) -> Answer:
    try:
        return await asyncio.to_thread(_look, lock, dask_worker)
    except UnfitWorkerError as error:
        return str(error)


def _look(lock: WriteLock, worker: Worker) -> Capacity | None:
    with refusing(worker), accessing(lock.place):
        check_lock(lock)
        if lock.token and read_lease(lock.place).get("token") != lock.token:
            raise SliceReconError(f"it sees another store at {lock.place}")
        if isinstance(lock, Ingest) and lock.origin:
            lock.origin.open()
            close_input()
        if isinstance(lock, Job) and lock.scan:
            ScanReader.open(lock.scan)
    return equip(lock, worker)[1] if isinstance(lock, Job) else None
