"""Starting a cluster on this machine, which no other process can join."""

import contextlib
import importlib.util
import logging
import math
import multiprocessing.resource_tracker
import os
import signal
import sys
import time
import types
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import dask
import psutil
import threadpoolctl
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, Worker
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from .._common.limits import memory_limit
from .._common.listener import Listener
from .._common.text import counted, size_text
from .._errors import JobError, SliceReconError, describe
from .._projectors.gpus import count_gpus
from .._projectors.transfers import BUFFERS
from .._settings import ClusterSettings
from .._tasks.equipment import INGEST
from .._tasks.memory import parse_limit
from .free_gpus import choose_gpus
from .watchdog import evicting_hung, killing_frozen, worker_processes

# Every user of a machine can reach loopback, and whoever joins a cluster can run code. So the
# cluster gets a throwaway key, which only this process and its workers have.
LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "protocol": "tls://",
    "security": True,
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.CRITICAL,
    "threads_per_worker": 1,
}
# Ingest has a task for about so many slices of real size, and a worker takes about so many bytes.
_INGEST_SLICES, _READER_BYTES = 16, 10**9
# The options by which Dask-CUDA ties a worker to a GPU.
_CUDA_OPTIONS = ("preload", "preload_argv", "data")
# A start may fail by chance, as when a worker is killed. Three in a row have a cause.
_MOST_STARTS = 3
# A process that waits for a dead disk cannot even be killed, and is left behind after this.
_CLOSING_SECONDS = 20
# A thread cannot be killed. Ours end at their next step, but a user's function may never return.
_THREAD_SECONDS = 4
_CONFIG: dict[str, Any] = {
    # Workers hold no data that they could spill, so pausing would only hang them.
    **{f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")},
    "distributed.worker.profile.enabled": False,
    # These would grow for as long as a folder is watched.
    "distributed.admin.low-level-log-length": 0,
    "distributed.admin.log-length": 100,
    # These feed only the dashboard, and would take their time from the workers' cores.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    # Under Dask's own values every vector is a fresh mapping, whose pages the system must clear.
    # glibc reuses a block of any size only if it is in the first arena's heap.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**29,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_MAX_": 0,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
    # Dask would take a pause of the whole job, as by Ctrl-Z, for the death of every worker.
    "distributed.scheduler.worker-ttl": None,
    # It would give up for good a worker whose replacement is slow to start.
    "distributed.deploy.lost-worker-timeout": "720h",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}

# Making one takes as long as a tiny job.
_throwaway_key = cache(Security.temporary)


@dataclass(frozen=True)
class LocalPlan:
    """The kind, number and memory of a local cluster's workers."""

    device: str
    why: str
    workers: int
    # The bytes of the host's memory that each worker may use.
    memory: int
    # Threads start at once, which suits a small job. Processes share no interpreter lock.
    threads: bool = False
    # Further workers beside those of the GPUs, which only ingest.
    readers: int = 0

    def serves(self, other: "LocalPlan") -> bool:
        """Whether a job that was planned for the `other` workers can do with these."""
        is_alike = (self.workers, self.threads) == (other.workers, False)
        return self.device == other.device and (other.threads or is_alike)

    def __str__(self) -> str:
        who = counted(self.workers, "GPU worker" if self.device == "cuda" else "worker")
        memory = size_text(self.memory) + (" each" if self.workers > 1 else "")
        readers = f", and {self.readers} to ingest" if self.readers else ""
        return f"{self.device} ({self.why}); {who} with {memory}{readers}"


class Device(NamedTuple):
    """The device that a local job solves on, `cpu` or `cuda`, and why it was chosen."""

    name: str
    why: str
    # Its cores or GPUs.
    units: int


def choose_device(device: str) -> Device:
    """Resolve `--device` on this machine."""
    gpus, why = (0, "as asked") if device == "cpu" else count_gpus()
    if gpus and importlib.util.find_spec("dask_cuda") is None:
        gpus, why = 0, f"{why}, but Dask-CUDA is not installed"
    if device == "cuda" and not gpus:
        raise SliceReconError(
            f"--device cuda needs a GPU and the cuda12 or cuda13 extra, but {why}; "
            "`slicerecon doctor` says more, and --device cpu needs neither"
        )
    return Device("cuda", why, gpus) if gpus else Device("cpu", why, CPU_COUNT)


def share_of_memory(settings: ClusterSettings, workers: int) -> int:
    """Return each local worker's limit in bytes. By default a tenth is left to the client."""
    if settings.memory_limit is None:
        return min(int(0.9 * MEMORY_LIMIT / workers), memory_limit())
    return min(parse_limit(settings.memory_limit), MEMORY_LIMIT, memory_limit())


def readers_for(slices: int) -> int:
    """Count the workers that ingest beside GPUs: one a core, if tasks and half the memory allow."""
    tasks = max(math.ceil(slices / _INGEST_SLICES), 4)
    return max(1, min(CPU_COUNT, tasks, memory_limit() // 2 // _READER_BYTES))


@contextlib.contextmanager
def local_cluster(plan: LocalPlan, listener: Listener | None = None) -> Iterator[Client]:
    """Start a local cluster, watch it for hung workers, and yield its client."""
    with dask_settings(plan), local_workers(plan, listener or Listener()) as client:
        yield client


@contextlib.contextmanager
def dask_settings(plan: LocalPlan) -> Iterator[None]:
    """Set up this process to run a job on a local cluster, meanwhile."""
    # The cluster quiets Dask's own log handler too, but stops before its event loop does.
    with dask.config.set(_CONFIG), silence_logging_cmgr(logging.CRITICAL), _isolated_from_caller():
        shares_the_process = plan.threads and plan.device != "cuda"
        with threadpoolctl.threadpool_limits(1) if shares_the_process else contextlib.nullcontext():
            yield


@contextlib.contextmanager
def local_workers(plan: LocalPlan, listener: Listener) -> Iterator[Client]:
    """As `local_cluster`, within `dask_settings` that are the caller's to keep."""
    others = worker_processes()
    with contextlib.ExitStack() as stack:
        with killing_frozen(lambda: worker_processes() - others, listener):
            cluster = _start(plan, stack, listener)
        stack.enter_context(killing_frozen(lambda: set(_nannies(cluster)), listener))
        # As a context, it would also be the client of the caller's own computations.
        client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        stack.enter_context(evicting_hung(client, True, listener))
        yield client


def _start(plan: LocalPlan, stack: contextlib.ExitStack, listener: Listener) -> LocalCluster:
    """Start the workers, again if need be: Dask replaces none that dies during the start."""
    kind = LocalCluster
    options = LOOPBACK | {"n_workers": plan.workers, "memory_limit": plan.memory}
    options["security"] = _throwaway_key()
    if plan.device == "cuda":
        kind = importlib.import_module("dask_cuda").LocalCUDACluster
        options["threads_per_worker"] = BUFFERS
        if gpus := choose_gpus(plan.workers, listener):
            options |= {"CUDA_VISIBLE_DEVICES": gpus, "n_workers": len(gpus)}
    elif plan.threads:
        options["processes"] = False
    for _ in range(_MOST_STARTS):
        with _deferring_interrupts(), contextlib.ExitStack() as started:
            try:
                started.callback(_close, cluster := kind(**options))
                if not cluster.scheduler.workers:
                    raise RuntimeError("none joined")
                _add_readers(cluster, plan.readers)
            except (RuntimeError, OSError) as error:
                cause: BaseException = error
            else:
                stack.push(started.pop_all())
                return cluster
    while cause.__cause__:
        cause = cause.__cause__
    raise JobError(
        f"the workers failed to start {_MOST_STARTS} times ({describe(cause)}); "
        "if memory or processes are short, give fewer --workers"
    ) from cause


def _add_readers(cluster: LocalCluster, count: int) -> None:
    """Add workers that only ingest. As threads, they would hold up those that drive the GPUs."""
    given = cluster.new_spec["options"]
    options = {name: value for name, value in given.items() if name not in _CUDA_OPTIONS}
    options |= {"nthreads": 1, "resources": {INGEST: 1}}
    for index in range(count):
        cluster.worker_spec[f"{INGEST}-{index}"] = cluster.new_spec | {"options": options}
    if count:
        cluster.sync(cluster._correct_state)


def _nannies(cluster: LocalCluster) -> dict[int, Any]:
    """Return the nanny, Dask's supervisor, of each worker process by that process's id."""
    found = {getattr(nanny, "pid", None): nanny for nanny in list(cluster.workers.values())}
    return {pid: nanny for pid, nanny in found.items() if pid and pid != os.getpid()}


def _close(cluster: LocalCluster) -> None:
    """Close a cluster. Its workers hold nothing of value, so they are killed.

    The scheduler is given time to see them go, lest it talk to them as it closes.
    """
    with _deferring_interrupts():
        # This plugin sends word of each worker that goes, after a delay. The scheduler does not
        # wait for it, so the last word would meet a closed connection, and be logged as a fault.
        with contextlib.suppress(ValueError):
            cluster.scheduler.remove_plugin("worker-status")
        for pid, nanny in (killed := _nannies(cluster)).items():
            nanny.status = type(nanny.status).closing_gracefully
            with contextlib.suppress(psutil.Error):
                psutil.Process(pid).kill()
        for worker in [w for w in cluster.workers.values() if isinstance(w, Worker)]:
            cluster.sync(worker.close, timeout=_THREAD_SECONDS)
        deadline = time.monotonic() + _CLOSING_SECONDS
        while time.monotonic() < deadline and any(
            worker.pid in killed for worker in list(cluster.scheduler.workers.values())
        ):
            time.sleep(0.01)
        # The job's outcome is in its store by now, and a lost connection changes nothing of it.
        with contextlib.suppress(OSError):
            cluster.close(_CLOSING_SECONDS)


@contextlib.contextmanager
def _isolated_from_caller() -> Iterator[None]:
    """Keep new workers from running the caller's script, and Dask from changing its environment."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    names += ["RAPIDS_NO_INITIALIZE", "__DASK_PARENT_PID"]
    try:
        with _environment(**{name: os.environ.get(name) for name in names}):
            yield
    finally:
        sys.modules["__main__"] = main


@contextlib.contextmanager
def _environment(**values: str | None) -> Iterator[None]:
    """Set these variables, and afterwards put back what they were."""
    before = {name: os.environ.get(name) for name in values}

    def apply(variables: dict[str, str | None]) -> None:
        for name, value in variables.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})

    apply(values)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _deferring_interrupts() -> Iterator[None]:
    """Hold back Ctrl-C meanwhile, and keep it from the threads and processes started here."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting this helper unblocks signals, so it goes first. It frees what stopped workers
    # leave behind, and need not warn of that.
    with _environment(PYTHONWARNINGS="ignore:resource_tracker"):
        multiprocessing.resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
