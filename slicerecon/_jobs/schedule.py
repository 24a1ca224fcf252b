"""The tasks that are left of a job, and which of them wait for which."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from .._clusters.local import LocalPlan
from .._tasks.ingest import Ingest
from .._tasks.job import Job, Task, WriteLock
from .._tasks.memory import MemoryNeeds
from .._tasks.stages import Stage

# Begins the kind of a stage that only waits for all of another kind, so that each later stage
# waits for one task and not for hundreds.
BARRIER = "all "
# A task as Dask sees it: a stage of ingest, or the solving of a block.
AnyTask = Stage | Task


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """What is left of a job. An import has no `job`, and most other jobs have no `stages`."""

    ingest: Ingest
    stages: Sequence[Stage]
    # None where a running cluster does the work.
    local: LocalPlan | None
    # Slices that are finished already, over all stores.
    done: int = 0
    job: Job | None = None
    tasks: Sequence[Task] = ()
    needs: Sequence[MemoryNeeds] = ()
    # Whether the store is new and took no other's place, so that a refusal may remove it.
    is_disposable: bool = False
    # Whether the job's own scan is removed once every slice is solved.
    discards: bool = False
    # Whether the input is a measured cone, whose stages are work for a GPU too.
    is_a_cone: bool = False

    def is_for_solvers(self, task: AnyTask) -> bool:
        """Whether a task belongs on the workers that solve, and not on those that only read."""
        if isinstance(task, Task):
            return True
        return self.is_a_cone and task.kind in ("filter", "volume", "slices")

    @property
    def lock(self) -> WriteLock:
        """The right to write that workers are checked against."""
        return self.job or replace(self.ingest, input_ref=None)

    @property
    def is_empty(self) -> bool:
        return not self.stages and not self.tasks

    def graph(self) -> Iterator[tuple[AnyTask, list[Stage]]]:
        """Yield each task with the stages that it waits for. A stored block is solved at once."""
        stages = defaultdict[str, list[Stage]](list)
        for stage in self.stages:
            stages[stage.kind].append(stage)
        before, blocks = list[Stage](), stages["slices"]
        for kind in filter(stages.get, ("part", "rows", "views", "filter", "volume")):
            yield from ((stage, before) for stage in stages[kind])
            before = [Stage(f"{BARRIER}{kind}s")]
            yield before[0], stages[kind]
        waiting = list(blocks)
        for task in self.tasks:
            assert self.job is not None
            rows = self.job.rows_read(task.rows)
            while waiting and waiting[0].span.start < rows.stop:
                yield waiting.pop(0), before
            own = [b for b in blocks if b.span.start < rows.stop and rows.start < b.span.stop]
            yield task, before if self.job.raw else own
        yield from ((stage, before) for stage in waiting)
        yield from ((stage, blocks) for stage in stages["finish"])
