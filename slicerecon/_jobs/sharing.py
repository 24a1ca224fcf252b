"""One cluster for many jobs. They are decided one at a time, while the earlier ones are solved."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar, cast

import dask
from distributed import Client, Future

from .._clusters.cluster import Cluster, map_on_workers
from .._clusters.local import LocalPlan
from .._errors import SliceReconError
from .._listener import Listener
from .._settings import ClusterSettings
from .reconstruction import SMALL_JOB, Reconstruction

T = TypeVar("T")
# So few jobs, if they add up to a small one, end before worker processes would have paid off.
_FEW_JOBS = 8
# The gap between the priorities of two jobs, which is more than any one has tasks.
_RANKS = 10**7


class NeedsOtherWorkersError(Exception):
    """The job needs fewer and larger workers than the pool has, or can use more."""


class ClusterPool:
    """A running cluster, or a local one that is sized for the first job that needs it."""

    def __init__(
        self, settings: ClusterSettings, client: Client | None, listener: Listener, jobs: int
    ) -> None:
        self._new_cluster = partial(Cluster, settings, client, listener)
        self.cluster, self.jobs = self._new_cluster(), jobs
        self.plan: LocalPlan | None = None
        self._starting, self._ranks = threading.Lock(), itertools.count(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cluster.close()

    def client(self) -> Client:
        with self._starting:
            return self.cluster.client(self.plan)

    def has_workers_of(self, plan: LocalPlan | None) -> bool:
        own = self.plan
        return bool(own and plan and (own.workers, own.threads) == (plan.workers, plan.threads))

    def resize(self, plan: LocalPlan) -> None:
        """End the workers, which must have no tasks, so that those of `plan` start when needed."""
        self.__exit__()
        self.cluster, self.plan = self._new_cluster(), plan

    def start_soon(self, projector: str) -> None:
        """Start worker processes in the background, while the first job is decided."""
        with self._starting:
            self.cluster.start_soon(self.plan, projector)

    def share(self, listener: Listener) -> "ClusterShare":
        return ClusterShare(self, next(self._ranks), listener)


class ClusterShare(Cluster):
    """What one job sees of a pool. Closing it leaves the pool running."""

    def __init__(self, pool: ClusterPool, rank: int, listener: Listener) -> None:
        super().__init__(ClusterSettings(), None, listener)
        self.settings, self.is_external = pool.cluster.settings, pool.cluster.is_external
        self._pool, self._rank = pool, rank
        # Whether the pool was sized for this job, and so has no other until this one is decided.
        self._is_first = False
        # Set once the client has nothing left to do for this job but to wait for it.
        self.is_decided = threading.Event()

    @property
    def is_asked_for(self) -> bool:
        """Whether workers read even a small input, which frees the client for the next."""
        plan = self._pool.plan
        return self._pool.cluster.is_asked_for or bool(plan and not plan.threads)

    @property
    def threads(self) -> int:
        return self._pool.cluster.threads

    def client(self, plan: LocalPlan | None) -> Client:
        return cast(Client, _LowerPriorityClient(self._pool.client(), self._rank))

    def map(self, function: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
        """Read parts of the input on the pool's workers, ahead of any job's tasks."""
        return map_on_workers(self._pool.client(), function, parts)

    def admit(self, job: Reconstruction) -> None:
        """Size the pool for its first job. For a later one, raise unless the workers suit it.

        A draft may yet prove truncated, so it passes also on the workers that would suit it then.
        """
        if (own := job.local_plan()) is None:
            return
        pool, is_a_draft = self._pool, job.input.recipe.is_truncated is None
        self._is_first |= pool.plan is None
        work = len(job.recipe.rows) * math.prod(job.geometry.shape) * job.geometry.views
        if own.threads and pool.jobs <= _FEW_JOBS and pool.jobs * work < SMALL_JOB:
            pool.plan = pool.plan or own
            return
        if (wanted := self._most_workers(job)) is None:
            return
        pool.plan = pool.plan or wanted
        if pool.has_workers_of(wanted):
            return
        if self._is_first:
            pool.resize(wanted)
        elif not (is_a_draft and pool.has_workers_of(self._most_workers(_as_truncated(job)))):
            raise NeedsOtherWorkersError

    def _most_workers(self, job: Reconstruction) -> LocalPlan | None:
        """Plan all the workers that there is memory for, even for a job of few slices."""
        assert job.device is not None
        for workers in range(self.settings.workers or job.device.units, 0, -1):
            request = replace(job.request, cluster=replace(job.request.cluster, workers=workers))
            with contextlib.suppress(SliceReconError):
                return replace(job, request=request).local_plan()
        return None

    def start_soon(self, plan: LocalPlan | None, projector: str) -> None:
        self._pool.start_soon(projector)

    def admit_import(self, is_small: bool) -> None:
        """Size the pool for importing, unless the client is quicker by itself."""
        if not is_small or self._pool.jobs > _FEW_JOBS or self.is_asked_for:
            self._pool.plan = self.plan_for_reading(_RANKS)


def _as_truncated(job: Reconstruction) -> Reconstruction:
    recipe = replace(job.input.recipe, is_truncated=True)
    return replace(job, input=replace(job.input, recipe=recipe))


class _LowerPriorityClient:
    """A client whose tasks wait for those of earlier jobs.

    Jobs would otherwise end together, and leave the workers idle while the next is decided.
    """

    def __init__(self, client: Client, rank: int) -> None:
        self._client, self._rank = client, rank

    def submit(self, *call: Any, priority: int = 0, **options: Any) -> Future:
        return self._client.submit(*call, priority=priority - self._rank * _RANKS, **options)

    def map(self, *call: Any, key: list[str], **options: Any) -> list[Future]:
        """Submit tasks whose priorities are annotated as a function of their keys."""
        given = dask.get_annotations()["priority"]
        priorities = {name: given(name) - self._rank * _RANKS for name in key}
        with dask.annotate(priority=priorities.get):
            return list(self._client.map(*call, key=key, **options))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)
