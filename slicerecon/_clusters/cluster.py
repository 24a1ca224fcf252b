"""The cluster of one command: one that runs already, or a local one started when it is needed."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

from dask.system import CPU_COUNT
from distributed import Client, KilledWorker

from .._errors import JobError
from .._listener import Listener
from .._settings import ClusterSettings
from .local import LocalPlan, local_cluster, share_of_memory
from .remote import connect, is_external
from .watchdog import TASK_PREFIX, evicting_hung
from .workers import IF_MEMORY_IS_SHORT, count_gpu_workers

T = TypeVar("T")


class Cluster:
    """A command's Dask cluster: one that runs already, or a local one started on first use."""

    def __init__(
        self, settings: ClusterSettings, client: Client | None, listener: Listener
    ) -> None:
        self.settings, self._listener = settings, listener
        self.is_external = is_external(settings, client)
        self._stack = contextlib.ExitStack()
        if self.is_external and client is None:
            client = self._stack.enter_context(connect(settings))
        if client is not None:
            self._stack.enter_context(evicting_hung(client, False, listener))
        self._client = client

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()
        self._client = self._client if self.is_external else None

    @property
    def is_asked_for(self) -> bool:
        """Whether the user has said who is to do the work."""
        return self.is_external or bool(self.settings.workers or self.settings.detach)

    @property
    def threads(self) -> int:
        """The number of worker threads, which is 0 until the cluster runs."""
        return sum(self._client.nthreads().values()) if self._client else 0

    @property
    def gpus(self) -> int:
        """How many of the workers that have joined a running cluster solve on a GPU."""
        return count_gpu_workers(self.client(None))

    def client(self, plan: LocalPlan | None) -> Client:
        """Return the client, starting a local cluster by `plan` if none runs yet."""
        if self._client is None:
            assert plan is not None
            self._listener.note(str(plan))
            self._client = self._stack.enter_context(local_cluster(plan, self._listener))
        return self._client

    def plan_for_reading(self, tasks: int) -> LocalPlan | None:
        """Plan a local cluster that only ingests. A running cluster needs no plan."""
        workers = self.settings.workers or max(1, min(CPU_COUNT, tasks))
        memory = share_of_memory(self.settings, workers)
        return None if self.is_external else LocalPlan("cpu", "for reading", workers, memory)

    def map(self, function: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
        """Read parts of the input on workers, before the job and its own cluster are planned."""
        with contextlib.ExitStack() as stack:
            plan = self.plan_for_reading(len(parts))
            client = (
                stack.enter_context(local_cluster(plan, self._listener))
                if plan
                else self.client(None)
            )
            return map_on_workers(client, function, parts)


def map_on_workers(
    client: Client, function: Callable[[slice], T], parts: Sequence[slice]
) -> list[T]:
    """Read each part of an input's sample on a worker, and gather the results."""
    try:
        key = f"{TASK_PREFIX}sample"
        return list(client.gather(client.map(function, parts, key=key, pure=False)))
    except KilledWorker as error:
        raise JobError(f"workers keep dying on the input{IF_MEMORY_IS_SHORT}") from error
