"""What a worker has to work with, checked once before it takes any slice."""

import asyncio
import contextlib
import importlib
import math
import os
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from distributed import Worker, get_worker
from distributed.system import MEMORY_LIMIT

from .._errors import SliceReconError, describe
from .._projectors.astra_pair import load_astra
from .._projectors.backends import Backend, open_backend, self_check
from .._projectors.cuda_arrays import CudaArrays
from .._projectors.gpus import claim_gpu, count_gpus, gpu_name, missing_toolkit
from .._projectors.joseph.cpu import WIDTHS
from .._projectors.transfers import BUFFER_BYTES, BUFFERS
from .._store.places import read_attributes
from .._version import __version__
from .job import Job, WriteLock
from .memory import is_out_of_memory, usable_bytes
from .path_check import check_whole_path
from .turns import on_device

# Enough slices to share the cost of a launch.
GPU_WIDTH = 32
# In pixels. A batch of fewer leaves a large GPU waiting for its launches.
_FULL_BATCH = 2**24
# A worker with this Dask resource only ingests, unless the job is for CPUs.
INGEST = "ingest"
# What CUDA says of a GPU that another process has to itself.
_TAKEN = ("DevicesUnavailable", "DEVICE_UNAVAILABLE")
_SETTING_UP = threading.Lock()
# A batch's share of a GPU's free memory. The rest is a margin for what the formula leaves out.
_GPU_SHARE = 0.85


class UnfitWorkerError(SliceReconError):
    """This worker must not take the job, though others may."""


class BusyGpuError(UnfitWorkerError):
    """Other programs have this worker's GPU or its memory, for now."""


@dataclass(frozen=True)
class WorkerCapacity:
    """The device of a worker that can solve, and the room that it has for a batch."""

    name: str
    device: str
    # The bytes that one batch may take, and the most slices in it.
    room: float
    widest: int
    # The same for all workers that share a GPU.
    gpu: str = ""
    # Beside a GPU, the bytes of the host's memory that reading and writing may take.
    host_room: float = math.inf


def gpu_block(slices: int, gpus: int, pixels: int) -> int:
    """Return the number of slices in a task, such that each GPU gets as many tasks as any other."""
    share = math.ceil(slices / gpus)
    # A block's images fill one page-locked buffer. With a task for each of those, reading and
    # writing are hidden by the others' solves.
    widest = min(GPU_WIDTH, max(BUFFER_BYTES // (4 * pixels), 1))
    turns = max(math.ceil(share / widest), min(BUFFERS, share * pixels // _FULL_BATCH))
    return math.ceil(share / turns)


@contextlib.contextmanager
def refusing(worker: Worker | None = None) -> Iterator[str]:
    """Yield the worker's name, and turn any error meanwhile into its refusal of the job."""
    name = f"{socket.gethostname()}:{(worker or get_worker()).name}"
    try:
        yield name
    except Exception as error:
        kind = BusyGpuError if isinstance(error, BusyGpuError) else UnfitWorkerError
        raise kind(f"worker {name} refuses the job: {describe(error)}") from None


def check_lock(lock: WriteLock) -> None:
    """Raise unless this worker runs the client's version and sees the store."""
    if lock.version != __version__:
        raise SliceReconError(
            f"it runs slicerecon {__version__}, but the client runs {lock.version}"
        )
    if lock.place and read_attributes(lock.place) is None:
        raise SliceReconError(f"it cannot see {lock.place}; all workers need that same path or URL")


def equip(job: Job, worker: Worker | None = None) -> tuple[Backend, WorkerCapacity]:
    """Open this worker's backend for a job, and measure its room. Raises if it is unfit."""
    worker = worker or get_worker()
    limits = (job.memory_limit, worker.memory_manager.memory_limit, MEMORY_LIMIT)
    usable = usable_bytes(min(filter(None, limits)))
    with refusing(worker) as name:
        check_lock(job)
        try:
            backend = _backend(job.device, job.projector)
            if backend.on_gpu:
                room = gpu_room(job, backend)
                return backend, WorkerCapacity(name, "cuda", room, GPU_WIDTH, gpu_name(), usable)
        except Exception as error:
            if is_out_of_memory(error) or any(sign in str(error) for sign in _TAKEN):
                raise BusyGpuError(f"its GPU is busy or full ({describe(error)})") from None
            raise
    return backend, WorkerCapacity(name, "cpu", usable / worker.state.nthreads, WIDTHS[-1])


def only_ingests(worker: Worker) -> bool:
    return INGEST in worker.state.total_resources


def backend_for_ingest(device: str, projector: str) -> Backend:
    """Open the backend on which this worker corrects rows: its GPU, if it solves on one."""
    is_on_host = device == "cpu" or only_ingests(get_worker()) or not _count_gpus()[0]
    return _backend("cpu" if is_on_host else device, projector)


async def warm_up(device: str, projector: str, dask_worker: Worker) -> None:
    """Have a new worker open and check its GPU. The job's own check says what is wrong."""
    if not only_ingests(dask_worker):
        with contextlib.suppress(Exception):
            await asyncio.to_thread(_backend, device, projector)


def release_gpu() -> None:
    """Give back the GPU's memory that this worker keeps for reuse, if it has opened one."""
    if _gpu_arrays.cache_info().currsize:
        on_device(Backend(gpu := _gpu_arrays(), "native"), gpu.release)


def gpu_of(backend: Backend) -> CudaArrays:
    assert isinstance(backend.arrays, CudaArrays)
    return backend.arrays


def gpu_room(job: Job, backend: Backend) -> float:
    """Return the GPU bytes that a batch may take now, since other programs come and go."""
    gpu = gpu_of(backend)
    # What this worker holds is tables and plans, which the formula counts, and blocks in passing.
    return min(_GPU_SHARE * (gpu.free_bytes() + gpu.used_bytes()), job.memory_limit or math.inf)


def refuse_if_crowded(backend: Backend, worker: str, error: Exception) -> None:
    """Blame a lack of memory on the GPU, not the slice, if other programs hold over half of it."""
    gpu = gpu_of(backend)
    if gpu.free_bytes() + gpu.used_bytes() < gpu.total_bytes() / 2:
        why = f"other programs have filled its GPU ({describe(error)})"
        raise BusyGpuError(f"worker {worker} refuses the job: {why}")


def _backend(device: str, projector: str) -> Backend:
    astra = load_astra() if projector == "astra" else None
    gpus, why = _count_gpus() if device != "cpu" else (0, "")
    if device == "cuda" and not gpus:
        raise SliceReconError(f"--device cuda needs a GPU, but {why}")
    if not gpus:
        return open_backend("cpu", projector)
    with _SETTING_UP:
        # CUDA's current device belongs to the thread.
        importlib.import_module("cupy").cuda.Device(claim_gpu()).use()
        if astra:
            astra.set_gpu_index(claim_gpu())
        return _checked_gpu(projector)


_count_gpus = cache(count_gpus)


@cache
def _gpu_arrays() -> CudaArrays:
    if missing := missing_toolkit():
        raise SliceReconError(missing)
    if os.environ.get("CUPY_CUDA_PER_THREAD_DEFAULT_STREAM", "0") not in ("", "0"):
        raise SliceReconError("unset CUPY_CUDA_PER_THREAD_DEFAULT_STREAM: threads share a stream")
    return CudaArrays()


@cache
def _checked_gpu(projector: str) -> Backend:
    backend = Backend(_gpu_arrays(), projector)
    on_device(backend, lambda: self_check(backend))
    check_whole_path(backend)
    return backend
