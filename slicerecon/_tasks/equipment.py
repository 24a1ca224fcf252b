"""What a worker has to work with, checked once before it takes any slice."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from distributed import Worker, get_worker
from distributed.system import MEMORY_LIMIT

from .._errors import SliceReconError, describe
from .._projectors.astra_pair import load_astra
from .._projectors.backends import Backend, count_gpus, open_backend, self_check
from .._projectors.direct.cpu import WIDTHS
from .._store.places import read_attributes
from .._version import __version__
from .job import Job, Tenure
from .memory import usable_bytes

# One warp.
GPU_WIDTH = 32
# A worker's threads take turns on its GPU. ASTRA needs that, and so does the memory plan.
GPU_TURN = threading.Lock()


class UnfitWorkerError(SliceReconError):
    """This worker must not take the job, though others may."""


@dataclass(frozen=True)
class Capacity:
    name: str
    device: str
    # The bytes that one batch may take, and the most slices in it.
    room: float
    widest: int


@contextlib.contextmanager
def refusing(worker: Worker | None = None) -> Iterator[str]:
    """Yields the worker's name. Any error means that it is unfit."""
    name = f"{socket.gethostname()}:{(worker or get_worker()).name}"
    try:
        yield name
    except Exception as error:
        raise UnfitWorkerError(f"worker {name} refuses the job: {describe(error)}") from None


def check_tenure(tenure: Tenure) -> None:
    if tenure.version != __version__:
        raise SliceReconError(
            f"it runs slicerecon {__version__}, but the client runs {tenure.version}"
        )
    if read_attributes(tenure.place) is None:
        raise SliceReconError(
            f"it cannot see {tenure.place}; all workers need that same path or URL"
        )


def equip(job: Job, worker: Worker | None = None) -> tuple[Backend, Capacity]:
    worker = worker or get_worker()
    with refusing(worker) as name:
        check_tenure(job)
        backend, device, free = _checked_backend(job.device, job.projector)
    limits = (job.memory_limit, worker.memory_manager.memory_limit, MEMORY_LIMIT)
    room = usable_bytes(min(filter(None, limits))) / worker.state.nthreads
    if device == "cuda":
        return backend, Capacity(
            name, device, min(0.85 * free, job.memory_limit or free), GPU_WIDTH
        )
    return backend, Capacity(name, device, room, WIDTHS[-1])


@cache
def _checked_backend(device: str, projector: str) -> tuple[Backend, str, int]:
    """The back end, its device, and the GPU's free bytes."""
    if projector == "astra":
        load_astra()
    gpus, why = count_gpus() if device != "cpu" else (0, "")
    if device == "cuda" and not gpus:
        raise SliceReconError(f"--device cuda needs a GPU, but {why}")
    if not gpus:
        return open_backend("cpu", projector), "cpu", 0
    with GPU_TURN:
        backend = open_backend("cuda", projector)
        self_check(backend)
        return backend, "cuda", int(backend.arrays.xp.cuda.runtime.memGetInfo()[0])
