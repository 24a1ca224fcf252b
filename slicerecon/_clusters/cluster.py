"""The cluster of one command: one that runs already, or a local one started when it is needed."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Self, TypeVar

from dask.system import CPU_COUNT
from distributed import Client, KilledWorker

from .._common.listener import Listener
from .._errors import JobError
from .._settings import ClusterSettings
from .._tasks.equipment import warm_up
from .kept import Workers, keep, stop_kept, workers_for
from .local import LocalPlan, dask_settings, share_of_memory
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
        self._workers: Workers | None = None
        # Whether local workers may be left to a later call.
        self.may_be_kept = True
        self._starter: threading.Thread | None = None
        self._is_announced = False
        self._users: set[Future[None]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.close(keeps=self.may_be_kept and failure is None)

    def close(self, keeps: bool = False) -> None:
        self._wait_for_the_start()
        workers, self._workers = self._workers, None
        with self._stack:
            if workers:
                (keep if keeps else Workers.close)(workers)
        self._client, self._is_announced = self._client if self.is_external else None, False

    def import_afresh(self) -> None:
        """See that no local worker has served another call, and so imported a user's old code."""
        self._wait_for_the_start()
        self.may_be_kept = False
        stop_kept()
        if self._workers and self._workers.is_used:
            wait(list(self._users))
            self.close()

    def serve_until(self, user: Future[None]) -> None:
        """Keep the workers that run now until this has ended."""
        self._users.add(user)
        user.add_done_callback(self._users.discard)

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

    def start_soon(self, plan: LocalPlan | None, projector: str) -> None:
        """Start a plan's worker processes in the background, and have them check their GPUs."""

        def start(plan: LocalPlan) -> None:
            # The job that needs them will try again, and say what is wrong.
            with contextlib.suppress(Exception):
                self._start(plan).run(warm_up, plan.device, projector, wait=False)

        is_worth_it = (
            plan and (plan.device == "cuda" or not plan.threads) and not self.settings.detach
        )
        if is_worth_it and self._client is None and self._starter is None:
            self._starter = threading.Thread(target=start, args=[plan], daemon=True)
            self._starter.start()

    def client(self, plan: LocalPlan | None) -> Client:
        """Return the client, starting a local cluster by `plan` unless such a one runs."""
        self._wait_for_the_start()
        if self.is_external or plan is None:
            assert self._client is not None
            return self._client
        if self._workers and not self._workers.plan.serves(plan):
            # A larger scan, or one that turns out to be truncated, may need fewer, larger workers.
            wait(list(self._users))
            self.close()
        if not self._is_announced:
            self._is_announced = True
            self._listener.note("Device", str(plan))
        return self._client or self._start(plan)

    def _start(self, plan: LocalPlan) -> Client:
        with contextlib.ExitStack() as stack:
            stack.enter_context(dask_settings(plan))
            self._workers = workers_for(plan, self._listener)
            self._stack.push(stack.pop_all())
        self._client = self._workers.client
        return self._client

    def _wait_for_the_start(self) -> None:
        if starter := self._starter:
            starter.join()
            self._starter = None

    def plan_for_reading(self, tasks: int) -> LocalPlan | None:
        """Plan a local cluster that only ingests. A running cluster needs no plan."""
        workers = self.settings.workers or max(1, min(CPU_COUNT, tasks))
        memory = share_of_memory(self.settings, workers)
        return None if self.is_external else LocalPlan("cpu", "for reading", workers, memory)

    def map(self, function: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
        """Read parts of the input on the job's workers, which start now if they have not."""
        self._wait_for_the_start()
        plan = None if self._client else self.plan_for_reading(len(parts))
        client, key = self._start(plan) if plan else self.client(None), f"{TASK_PREFIX}sample"
        try:
            return list(client.gather(client.map(function, parts, key=key, pure=False)))
        except KilledWorker as error:
            raise JobError(f"workers keep dying on the input{IF_MEMORY_IS_SHORT}") from error
