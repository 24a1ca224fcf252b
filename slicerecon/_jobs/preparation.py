"""Making or reopening the stores of a reconstruction, and listing the tasks that are left."""

from dataclasses import dataclass, replace

import numpy as np

from .._clusters.cluster import Cluster
from .._clusters.workers import check_workers
from .._formats.stack import reading
from .._formats.versions import FORMAT
from .._listener import Listener
from .._settings import FBP
from .._store import arrays, places, scans
from .._store.comparisons import GRID, members
from .._store.destination import Destination, new_store
from .._store.progress import read_statuses
from .._store.results import Layout, block_size, create_result
from .._tasks.ingest import Ingest
from .._tasks.job import Job, Output, Task
from .._tasks.memory import parse_limit
from .._text import Attributes, counted
from . import resume
from .dispatch import Schedule
from .intake import Begun, Intake
from .records import job_attributes, other_job, refuse_differences, solver_attributes
from .request import Request
from .work import Work


def read_begun(request: Request, stored: Attributes) -> Begun | None:
    """None unless there is a result to resume."""
    if request.overwrite or not stored or stored.get("unfinished"):
        return None
    if ("compared_method" in stored) != bool(request.grid) or "input_fingerprint" not in stored:
        kind = "comparison" if "compared_method" in stored else "single result"
        raise other_job(request.place, f"it is a {kind if 'command' in stored else 'scan'}")
    first = members(request.place)[-1]
    with (
        places.accessing(request.place),
        reading(f"{places.shown(first)} (--overwrite starts afresh)"),
    ):
        centers = tuple(arrays.open_array(first, "center")[:].tolist())
        return Begun(stored, scans.read_recipe(request.place), centers)


@dataclass(frozen=True)
class Preparation:
    work: Work
    intake: Intake
    destination: Destination
    cluster: Cluster
    listener: Listener

    def create(self) -> Schedule:
        """Whatever is there is replaced only once every check has passed."""
        work, intake, local = self.work, self.intake, self.work.local_plan()
        replaces = bool(self.destination.stored)
        if replaces and (local is None or local.device == "cuda"):
            trial = replace(self._job(None), scan=self._scan if intake.store else "")
            check_workers(self.cluster.client(local), trial, work.needs, self.listener)
        on_gpus = work.device_name == "auto" and self.cluster.has_gpus
        block = work.block(local.workers if local else self.cluster.threads, on_gpus)
        with self.destination.building() as building:
            if intake.store is None:
                intake.create_scan(f"{building}/scan", {})
            if intake.store is None and intake.is_small and not self.cluster.is_asked_for:
                hidden = Ingest(place=building, token=None, scan=f"{building}/scan", origin=None)
                intake.ingest_here(hidden, self.listener)
            scans.write_recipe(building, intake.recipe)
            for output in work.outputs(building):
                self._create_result(output, block)
            self._describe_grid(building)
        blank = np.zeros((len(self._outputs), len(intake.recipe.rows)))
        return replace(self._schedule(blank), is_disposable=not replaces)

    def reopen(self, stored: Attributes) -> Schedule:
        place, outputs = self.destination.place, self._outputs
        found = [places.read_attributes(output.place) or {"unfinished": 1} for output in outputs]
        if self.work.request.grid:
            rest = {
                name: value for name, value in stored.items() if not name.startswith("compared_")
            }
            refuse_differences(place, rest, self._common_attributes())
        for output, attributes in zip(outputs, found, strict=True):
            if not attributes.get("unfinished"):
                wanted = self._attributes | solver_attributes(output.plan)
                refuse_differences(output.place, attributes, wanted)
        self.work.local_plan()
        missing = [
            output for output, was in zip(outputs, found, strict=True) if was.get("unfinished")
        ]
        present = [output for output in outputs if output not in missing]
        job, blocks = self._job(None), self._blocks()
        with places.accessing(place, "write"):
            harm = resume.find_harm(job, present, blocks, not self.intake.store, self.listener)
            if missing or harm or stored | self._grid_attributes() != stored:
                self.destination.sign()
                self._mend(harm, missing, len(blocks[0]))
        schedule = self._schedule(read_statuses([output.place for output in outputs]))
        total = counted(len(self.intake.rows) * len(outputs), "slice")
        self.listener.note(f"Resuming: {schedule.done:,} of {total} are done already")
        return schedule

    def _mend(self, harm: resume.Harm, missing: list[Output], block: int) -> None:
        for output in missing:
            with new_store(output.place) as building:
                self._create_result(replace(output, place=building), block)
        self._describe_grid(self.destination.place)
        if harm.needs_a_new_scan:
            with new_store(self._scan) as building:
                self.intake.create_scan(building, {})
        resume.mend(harm, self._scan, self.listener)

    @property
    def _outputs(self) -> list[Output]:
        return self.work.outputs(self.destination.place)

    @property
    def _scan(self) -> str:
        store = self.intake.store
        return places.as_place(store) if store else f"{self.destination.place}/scan"

    @property
    def _attributes(self) -> Attributes:
        return job_attributes(self.work, self.intake)

    def _create_result(self, output: Output, block: int) -> None:
        work, recipe, plan = self.work, self.intake.recipe, output.plan
        layout = Layout(
            np.array(recipe.labels),
            np.array(recipe.input_centers or recipe.centers),
            work.shape,
            work.geometry.pixel_size,
            max(settings.max_iter for settings in plan.all_settings),
            block,
            bool(recipe.truth_shape),
            work.request.volume.validate,
        )
        rules = {
            n: [str(getattr(plan.of(row), n)) for row in recipe.rows] for n in GRID if plan.ranges
        }
        attributes = self._attributes | solver_attributes(plan)
        create_result(output.place, layout, attributes, rules, output.keeps_truth)

    def _common_attributes(self) -> Attributes:
        shared = solver_attributes(self.work.plans[0]).items()
        return self._attributes | {name: value for name, value in shared if name not in GRID}

    def _grid_attributes(self) -> dict[str, str]:
        grid = self.work.request.grid or {}
        axes = grid | {"method": [*grid["method"], FBP]} if grid else {}
        return {f"compared_{name}": ",".join(map(str, values)) for name, values in axes.items()}

    def _describe_grid(self, place: str) -> None:
        if lists := self._grid_attributes():
            places.write_attributes(
                place, {"slicerecon_format": FORMAT} | self._common_attributes() | lists
            )

    def _blocks(self) -> list[range]:
        count, block = len(self.intake.recipe.rows), block_size(self._outputs[0].place)
        return [range(first, min(first + block, count)) for first in range(0, count, block)]

    def _job(self, token: str | None) -> Job:
        work, rows, limit = (
            self.work,
            self.intake.recipe.rows,
            self.work.request.cluster.memory_limit,
        )
        return Job(
            place=self.destination.place,
            token=token,
            scan=self._scan,
            scan_rows=rows if self.intake.store else range(len(rows)),
            input_rows=rows,
            geometry=work.geometry,
            shape=work.shape,
            has_truth=bool(work.recipe.truth_shape),
            device=work.device_name,
            projector=work.request.cluster.projector,
            memory_limit=None if limit is None else parse_limit(limit),
            validates=work.request.volume.validate,
        )

    def _schedule(self, statuses: np.ndarray) -> Schedule:
        ended, token = dict(zip(self._outputs, statuses, strict=True)), self.destination.claim.token
        tasks = [
            Task(group, rows, self.intake.recipe.centers[rows.start : rows.stop])
            for rows in self._blocks()
            for group in self.work.groups
            if not all(ended[output][rows.start : rows.stop].all() for output in group)
        ]
        place, intake = self.destination.place, self.intake
        return Schedule(
            ingest=Ingest(place=place, token=token, scan=self._scan, origin=intake.origin),
            stages=[] if intake.store else intake.stages_left(self._scan),
            local=self.work.local_plan(),
            done=int(np.count_nonzero(statuses)),
            job=self._job(token),
            tasks=tasks,
            needs=self.work.needs,
        )
