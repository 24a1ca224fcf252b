"""Nodes of GPUs, simulated: the real dispatch and scheduler, with workers that only sleep."""

import asyncio
import contextlib
import gc
import multiprocessing
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import dask
from distributed import Client, LocalCluster, Worker, get_worker

import slicerecon
from slicerecon._clusters import local, workers
from slicerecon._clusters.roster import Roster
from slicerecon._jobs import dispatch, launch
from slicerecon._jobs.schedule import Schedule
from slicerecon._listener import Listener
from slicerecon._tasks.equipment import GPU_WIDTH, INGEST, WorkerCapacity, gpu_block
from slicerecon._tasks.ingest import Stage

from .common import table, verdict
from .real_size import BINS, GEOMETRY

CORES_A_GPU = 8
_TURNS: dict[str, threading.Lock] = defaultdict(threading.Lock)


class Times(NamedTuple):
    """Seconds for a slice of real size."""

    # An estimate for the default method on an A100, from the emulator's counts.
    gpu: float = 0.033
    # Of a core: before the solve, after it, and for ingest.
    read: float = 0.0
    write: float = 0.0
    ingest: float = 0.0


# The GPU's alone; and with about those of the host, as a profile of `command` shows them.
BARE, WHOLE = Times(), Times(read=0.006, write=0.012, ingest=0.025)


class Sleeper(NamedTuple):
    """Stands in for the tasks."""

    times: Times

    def solve(self, job, task, *_) -> None:
        time.sleep(len(task.rows) * self.times.read)
        with _TURNS[get_worker().name]:
            time.sleep(len(task.rows) * self.times.gpu)
        time.sleep(len(task.rows) * self.times.write)

    def ingest(self, ingest, stage, *_) -> None:
        time.sleep(len(stage.span) * self.times.ingest)


async def answer(lock, dask_worker):
    """Stands in for a worker's check of itself."""
    if INGEST in dask_worker.state.total_resources:
        return None
    return WorkerCapacity(dask_worker.name, "cuda", 4e10, GPU_WIDTH, dask_worker.name)


def small_schedule() -> Schedule:
    """Of a real job, whose store is then there for the client to watch."""
    with mock.patch.object(launch, "run_attended", wraps=launch.run_attended) as seen:
        volume = slicerecon.phantom(16, 2)
        slicerecon.reconstruct(volume, "small.zarr", views=8, method="fbp", quiet=True)
    return seen.call_args.args[1]


def enlarged(schedule: Schedule, slices: int, gpus: int, ingests: bool) -> Schedule:
    """The same for so many slices of real size, cut into tasks as a job for GPUs is."""
    rows, block = range(slices), gpu_block(slices, gpus, BINS**2)
    job = replace(
        schedule.job, device="cuda", geometry=GEOMETRY, scan_rows=rows, readable_rows=rows
    )
    tasks = [replace(schedule.tasks[0], rows=rows[k : k + block]) for k in rows[::block]]
    stages = [*(Stage("slices", rows[k : k + 16]) for k in rows[::16]), Stage("finish")]
    return replace(schedule, job=job, tasks=tasks, stages=stages * ingests, needs=())


def worker_options(gpus: int) -> list[dict]:
    """One for each GPU. One more for each eight has a thread for each of their node's cores."""
    readers = {"nthreads": min(gpus, 8) * CORES_A_GPU, "resources": {INGEST: 1}}
    return [
        *({"name": f"gpu-{k}", "nthreads": local._GPU_THREADS} for k in range(gpus)),
        *(readers | {"name": f"node-{k}"} for k in range(0, gpus, 8)),
    ]


def _serve(address: str, options: list[dict]) -> None:
    async def serve() -> None:
        shared = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        started = [await Worker(address, silence_logs=50, **shared, **own) for own in options]
        await started[0].finished()

    # One sweep for garbage would stop all these workers at once.
    gc.disable()
    with dask.config.set(local._CONFIG):
        asyncio.run(serve())


@contextlib.contextmanager
def cluster_of(gpus: int) -> Iterator[Client]:
    """The scheduler is in this process, as in a local job. All the workers share one other."""
    options = worker_options(gpus)
    with (
        dask.config.set(local._CONFIG),
        LocalCluster(n_workers=0, **local.LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        arguments = (cluster.scheduler_address, options)
        process = multiprocessing.get_context("spawn").Process(target=_serve, args=arguments)
        process.start()
        try:
            client.wait_for_workers(len(options), timeout=120)
            yield client
        finally:
            process.kill()
            process.join()


def simulated(client: Client, schedule: Schedule, times: Times) -> tuple[float, Counter]:
    """Seconds from the first task's sending to the job's end, and the tasks of each GPU."""
    sleeper, dealt, take = Sleeper(times), [], Roster.take

    def noted(roster, solves):
        dealt.append((time.perf_counter(), solves, address := take(roster, solves)))
        return address

    with (
        mock.patch.multiple(dispatch, solve_block=sleeper.solve, run_stage=sleeper.ingest),
        mock.patch.object(workers, "_answer", answer),
        mock.patch.object(Roster, "take", noted),
    ):
        dispatch.run_attended(client, schedule, Listener())
    seconds = time.perf_counter() - dealt[0][0]
    return seconds, Counter(address for _, solves, address in dealt if solves and address)


def run() -> None:
    # As the command does.
    gc.set_threshold(200_000)
    small, rows = small_schedule(), []
    for gpus in (8, 64):
        with cluster_of(gpus) as client:
            simulated(client, enlarged(small, gpus, gpus, True), BARE)
            for slices in (256, 2048):
                solving, whole = (enlarged(small, slices, gpus, i) for i in (False, True))
                ideal = slices * BARE.gpu / gpus
                runs = (simulated(client, solving, BARE) for _ in range(1 + 2 * (ideal < 2)))
                seconds, dealt = min(runs, key=lambda run: run[0])
                counts = [dealt.get(address, 0) for address in _gpu_addresses(client)]
                # A sleeping worker still needs a core for Dask, and here all of them share one.
                slow = max(1, round(4 / ideal))
                slowed = Times(slow * BARE.gpu)
                slower = simulated(client, solving, slowed)[0] / slow if slow > 1 else seconds
                rows.append(
                    [
                        gpus,
                        slices,
                        f"{min(counts)} to {max(counts)}",
                        f"{ideal:.2f} s",
                        f"{ideal / seconds:.0%}, 90%: {verdict(ideal >= 0.9 * seconds)}",
                        f"{ideal / slower:.0%} ({slow} times)",
                        f"{ideal / simulated(client, whole, WHOLE)[0]:.0%}",
                    ]
                )
    header = ["GPUs", "Slices", "Tasks a GPU", "Ideal", "Share of the ideal throughput"]
    header += ["With slower GPUs", "With ingest, reading and writing"]
    table(f"Simulated GPUs that take {1e3 * BARE.gpu:.0f} ms a slice", header, rows)


def _gpu_addresses(client: Client) -> list[str]:
    return [address for address, count in client.nthreads().items() if count == local._GPU_THREADS]
