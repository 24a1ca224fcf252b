"""Asking a cluster's workers whether they can take a job."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from distributed import Client, Worker

from .._common.listener import Listener
from .._common.text import counted
from .._errors import SliceReconError, describe
from .._projectors.gpus import count_gpus
from .._store.lease import read_lease
from .._store.places import accessing
from .._store.scans import ScanReader
from .._tasks.equipment import (
    BusyGpuError,
    UnfitWorkerError,
    WorkerCapacity,
    check_lock,
    equip,
    gpu_block,
    only_ingests,
    refusing,
)
from .._tasks.ingest import Ingest
from .._tasks.input_ref import close_input
from .._tasks.job import Job, WriteLock
from .._tasks.memory import MemoryNeeds, NoRoomError, check_host, plan_batches

IF_MEMORY_IS_SHORT = "; if memory is short, give each more, or use fewer --workers"


@dataclass(frozen=True)
class LeftOut:
    """The answer of a worker whose GPU is busy or full. It can still ingest."""

    why: str

    def __str__(self) -> str:
        return self.why


# What a worker has for solving; None if it is only to ingest; or why it is left out, or unfit.
Answer = WorkerCapacity | None | LeftOut | str


def wait_for_a_worker(client: Client, listener: Listener) -> None:
    if not client.nthreads():
        listener.note("", "Waiting for a worker to join the cluster")
        while not client.nthreads():
            time.sleep(0.25)


def check_workers(
    client: Client, lock: WriteLock, needs: Sequence[MemoryNeeds], listener: Listener
) -> list[WorkerCapacity]:
    """Return the workers' capacities. Raises if one is unfit, or every GPU is busy or full."""
    wait_for_a_worker(client, listener)
    answers = ask_about_job(client, lock, needs).values()
    capacities = [answer for answer in answers if isinstance(answer, WorkerCapacity)]
    left_out = [answer.why for answer in answers if isinstance(answer, LeftOut)]
    refusals = [answer for answer in answers if isinstance(answer, str)]
    if refusals or (left_out and not capacities):
        raise SliceReconError([*refusals, *left_out][0])
    if isinstance(lock, Job) and lock.token and answers and not capacities:
        listener.note("", "Waiting for a worker that solves; those that have joined only ingest")
    # A job is checked once more when it holds its store.
    for why in left_out if lock.token else ():
        listener.note("Left out", why)
    return capacities


def ask_about_job(
    client: Client, lock: WriteLock, needs: Sequence[MemoryNeeds], workers: list[str] | None = None
) -> dict[str, Answer]:
    """Ask the workers as `ask` does, and check that a slice fits in each one's memory.

    A CPU worker with too little is unfit, whereas a GPU with too little is only left out.
    """
    answers = ask(client, lock, workers)
    for address, answer in answers.items():
        if isinstance(answer, WorkerCapacity) and isinstance(lock, Job):
            on_gpu = answer.device == "cuda"
            try:
                for need in needs:
                    plan_batches(replace(need, on_gpu=on_gpu), answer.room, answer.widest)
                    if on_gpu:
                        slices = gpu_block(len(lock.scan_rows), 1, math.prod(need.geometry.shape))
                        check_host(need, slices, answer.host_room)
            except NoRoomError as error:
                answers[address] = (
                    LeftOut(f"worker {answer.name}: {error}") if on_gpu else str(error)
                )
    return answers


def count_gpu_workers(client: Client) -> int:
    return sum(found is True for found in client.run(_has_a_gpu, on_error="ignore").values())


def _has_a_gpu(dask_worker: Worker) -> bool:
    return not only_ingests(dask_worker) and count_gpus()[0] > 0


def describe_workers(capacities: Sequence[WorkerCapacity]) -> str:
    """Return the notice that counts a running cluster's workers by device."""
    counts = Counter(capacity.device for capacity in capacities)
    found = " and ".join(counted(count, f"{device} worker") for device, count in counts.items())
    return f"each worker uses what it has; the cluster has {found}"


def ask(client: Client, lock: WriteLock, workers: list[str] | None = None) -> dict[str, Answer]:
    """Ask each worker whether it can write the store, and read the input if it is to ingest."""
    answers = client.run(_answer, lock, workers=workers, on_error="return")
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
    except BusyGpuError as error:
        return LeftOut(str(error))
    except UnfitWorkerError as error:
        return str(error)


def _look(lock: WriteLock, worker: Worker) -> WorkerCapacity | None:
    with refusing(worker), accessing(lock.place):
        check_lock(lock)
        if lock.token and read_lease(lock.place).get("token") != lock.token:
            raise SliceReconError(f"it sees another store at {lock.place}")
        if isinstance(lock, Ingest) and lock.input_ref:
            lock.input_ref.open()
            close_input(lock.input_ref)
        if isinstance(lock, Job) and lock.scan and not lock.raw:
            ScanReader.open(lock.scan)
    if isinstance(lock, Job) and (lock.device == "cpu" or not only_ingests(worker)):
        return equip(lock, worker)[1]
    return None
