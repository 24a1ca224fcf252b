"""From a request to a job: read the input, size the work, and make or reopen the stores."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import SliceReconError
from .._geometry import field_width
from .._projectors.astra_pair import load_astra
from .._projectors.backends import choose_projector
from .._projectors.cpu import WIDTHS
from .._scans.opening import open_input
from .._scans.readers.containers import FORMAT
from .._scans.scan import Listener, Surroundings, geometry_of
from .._scans.stack import reading
from .._settings import FBP
from .._store import arrays, places
from .._store.comparisons import GRID, member_name
from .._store.lease import Claim
from .._store.progress import read_statuses
from .._store.results import Layout, block_size, create_result
from .._store.scans import ScanReader, write_scan
from .._text import counted
from .clusters import LocalPlan, choose_device, share_of_memory
from .equipment import GPU_WIDTH
from .fields import solving_grid
from .job import Job, Output, Task
from .memory import Needs, parse_limit, plan_stages, usable_bytes
from .plans import Plan, make_plan
from .records import as_begun, job_attributes, other_job, refuse_differences, solver_attributes
from .request import Request
from .resume import reopen
from .validation import check_views

# In pixel-views over all slices and solves: a few seconds of work.
_SMALL_JOB = 2e8
# Below this many for a slice, time goes to Python, and threads only fight over its lock.
_SMALL_SLICE = 1e6


@dataclass
class Prepared:
    job: Job
    claim: Claim
    tasks: list[Task]
    stores: list[str]
    needs: list[Needs]
    # None where a running cluster does the work.
    local: LocalPlan | None
    # Slices that are finished already, over all stores.
    done: int
    is_new: bool


class Preparation:
    def __init__(self, request: Request, listener: Listener, cluster_threads: int | None) -> None:
        """`cluster_threads` is None where a local cluster is to be started."""
        with places.accessing(request.place):
            begun = None if request.overwrite else places.read_attributes(request.place)
        request = as_begun(request, begun or {})
        self._request, self._listener, self._threads = request, listener, cluster_threads
        self._device = choose_device(request.cluster.device) if cluster_threads is None else None
        if self._device and request.cluster.projector == "astra":
            load_astra()
        limit = request.cluster.memory_limit
        self._limit = None if limit is None else parse_limit(limit)
        around = Surroundings(listener, places.scratch_folder(request.place))
        self._scan = open_input(
            request.given, request.reading, request.simulation, request.volume.slices, around
        )
        if request.volume.validate:
            check_views(len(self._scan.angles_rad))
        self._plans = [
            make_plan(request.volume.plan, own, self._scan.count) for own in request.choices
        ]
        self._outputs = self._name_outputs(request.place)

    def run(self, old: Claim | None) -> Prepared:
        """`old` is the claim on what is at the output's place already."""
        request = self._request
        stored = places.read_attributes(request.place) if old and not request.overwrite else None
        if old is None or stored is None or stored.get("unfinished"):
            return self._create(may_replace=old is not None)
        if ("compared_method" in stored) != bool(request.grid) or "input_fingerprint" not in stored:
            kind = "comparison" if "compared_method" in stored else "single result"
            raise other_job(request.place, f"it is a {kind if 'command' in stored else 'scan'}")
        return self._reopen(old, stored)

    def _create(self, may_replace: bool) -> Prepared:
        self._size(self._scan.centers())
        request, scan = self._request, self._scan
        local = self._plan_local()
        workers = local.workers if local else self._threads or 1
        on_gpu = (local.device if local else request.cluster.device) == "cuda"
        shares = math.ceil(workers / len({own.default.method for own in self._plans}))
        block = min(GPU_WIDTH if on_gpu else WIDTHS[-1], math.ceil(len(scan.rows) / shares))
        self._attributes = job_attributes(
            request, scan, scan.fingerprint(), self._geometry, self._shape
        )
        with places.new_store(request.place, may_replace) as building:
            if scan.store is None:
                write_scan(f"{building}/scan", scan, self._centers, self._listener)
            for output in self._name_outputs(building):
                self._create_result(output, block)
            self._describe_grid(building)
        claim = Claim(request.place, self._listener)
        return self._prepared(claim, local, is_new=True)

    def _reopen(self, claim: Claim, stored: dict[str, Any]) -> Prepared:
        request, scan = self._request, self._scan
        first = self._outputs[0].place
        with (
            places.accessing(request.place),
            reading(f"{places.shown(first)} (--overwrite starts afresh)"),
        ):
            centers, block = arrays.open_array(first, "center")[:], block_size(first)
        self._size(centers)
        request = self._request
        self._attributes = job_attributes(
            request, scan, scan.fingerprint(), self._geometry, self._shape
        )
        stores = {
            own: places.read_attributes(own.place) or {"unfinished": 1} for own in self._outputs
        }
        if request.grid:
            rest = {
                name: value for name, value in stored.items() if not name.startswith("compared_")
            }
            refuse_differences(request.place, rest, self._common_attributes())
        for output, found in stores.items():
            if not found.get("unfinished"):
                refuse_differences(
                    output.place, found, self._attributes | solver_attributes(output.plan)
                )
        local = self._plan_local()
        with places.accessing(request.place, "write"):
            for output in (own for own, found in stores.items() if found.get("unfinished")):
                with places.new_store(output.place) as building:
                    self._create_result(replace(output, place=building), block)
            self._describe_grid(request.place)
            if scan.store is None and not _is_whole(f"{request.place}/scan", len(scan.rows)):
                with places.new_store(f"{request.place}/scan") as building:
                    write_scan(building, scan, centers, self._listener)
            reopen(self._job(claim), self._outputs, self._blocks(), self._listener)
        prepared = self._prepared(claim, local, is_new=False)
        total = len(scan.rows) * len(self._outputs)
        self._listener.note(
            f"Resuming: {prepared.done:,} of {counted(total, 'slice')} are done already"
        )
        return prepared

    def _name_outputs(self, place: str) -> list[Output]:
        if self._request.grid is None:
            return [Output(place, self._plans[0], True)]
        names = [member_name(*(getattr(own.default, n) for n in GRID)) for own in self._plans]
        others = [
            Output(f"{place}/{name}", own, False)
            for name, own in zip(names, self._plans, strict=True)
        ]
        return [
            Output(f"{place}/{member_name(FBP, '', '')}", Plan(self._request.baseline), True),
            *others,
        ]

    def _size(self, centers: np.ndarray) -> None:
        scan, size = self._scan, self._request.volume.size
        geometry = self._request.geometry or geometry_of(scan.angles_rad, scan.bins, scan.facts)
        if geometry.bins != scan.bins:
            raise SliceReconError(
                f"the geometry has {geometry.bins} bins but the scan has {scan.bins}"
            )
        width = max(
            field_width(replace(geometry, center=c)) for c in (centers.min(), centers.max())
        )
        natural = scan.truth_shape or (width, width)
        wanted = geometry.shape if self._request.geometry else natural
        self._centers, self._shape = centers, (size, size) if size else wanted
        self._geometry = replace(geometry, shape=solving_grid(natural, self._shape))
        cluster = self._request.cluster
        device = self._device[0] if self._device else cluster.device
        projector = choose_projector(cluster.projector, self._geometry, device)
        self._request = replace(self._request, cluster=replace(cluster, projector=projector))
        groups = [[own.plan.default for own in group] for group in self._groups()]
        groups += [[own] for plan in self._plans for _, own in plan.ranges]
        self._needs = [
            Needs(self._geometry, own, bool(scan.truth_shape), projector == "fourier")
            for own in groups
        ]

    def _groups(self) -> list[tuple[Output, ...]]:
        """Outputs that share a solve, the slowest kinds first."""
        groups = defaultdict(list)
        for output in reversed(self._outputs):
            groups[output.plan.default.method].append(output)
        order = sorted(groups, key=lambda method: (not method.endswith("gkb"), method == FBP))
        return [tuple(groups[method]) for method in order]

    def _plan_local(self) -> LocalPlan | None:
        if self._device is None:
            return None
        settings, (device, why, units) = self._request.cluster, self._device
        if device == "cuda" and (settings.workers or 0) > units:
            raise SliceReconError(
                f"--workers is {settings.workers}, but {why}, one for each worker"
            )
        solves = len(self._scan.rows) * len(self._groups())
        work = solves * math.prod(self._geometry.shape) * self._geometry.views
        threads = work < _SMALL_JOB and solves <= 64 and not (settings.workers or self._limit)
        most = settings.workers or min(units, solves)
        if threads and device == "cpu" and work < _SMALL_SLICE * solves:
            most = 1
        for workers in range(most, 0, -1):
            local = LocalPlan(device, why, workers, share_of_memory(settings, workers), threads)
            try:
                for need in self._needs if device == "cpu" else ():
                    plan_stages(need, usable_bytes(local.memory), WIDTHS[-1])
            except SliceReconError:
                if settings.workers or workers == 1:
                    raise
            else:
                break
        return local

    def _create_result(self, output: Output, block: int) -> None:
        scan, plan = self._scan, output.plan
        steps = max(own.max_iter for own in plan.all_settings)
        layout = Layout(
            scan.labels,
            self._centers,
            self._shape,
            self._geometry.pixel_size,
            steps,
            block,
            bool(scan.truth_shape),
            self._request.volume.validate,
        )
        rules = {
            n: [str(getattr(plan.of(row), n)) for row in scan.rows] for n in GRID if plan.ranges
        }
        attributes = self._attributes | solver_attributes(output.plan)
        create_result(output.place, layout, attributes, rules, output.keeps_truth)

    def _common_attributes(self) -> dict[str, Any]:
        shared = solver_attributes(self._plans[0]).items()
        return self._attributes | {name: value for name, value in shared if name not in GRID}

    def _describe_grid(self, place: str) -> None:
        if grid := self._request.grid:
            axes = grid | {"method": [*grid["method"], FBP]}
            lists = {f"compared_{name}": ",".join(map(str, own)) for name, own in axes.items()}
            places.write_attributes(
                place, {"slicerecon_format": FORMAT} | self._common_attributes() | lists
            )

    def _blocks(self) -> list[range]:
        count, block = len(self._scan.rows), block_size(self._outputs[0].place)
        return [range(first, min(first + block, count)) for first in range(0, count, block)]

    def _job(self, claim: Claim) -> Job:
        request, scan = self._request, self._scan
        return Job(
            place=request.place,
            token=claim.token,
            scan=places.as_place(scan.store) if scan.store else f"{request.place}/scan",
            scan_rows=scan.rows if scan.store else range(len(scan.rows)),
            input_rows=scan.rows,
            geometry=self._geometry,
            shape=self._shape,
            has_truth=bool(scan.truth_shape),
            device=self._device[0] if self._device else request.cluster.device,
            projector=request.cluster.projector,
            memory_limit=self._limit,
            validates=request.volume.validate,
        )

    def _prepared(self, claim: Claim, local: LocalPlan | None, is_new: bool) -> Prepared:
        stores = [own.place for own in self._outputs]
        blank = np.zeros((len(stores), len(self._scan.rows)))
        ended = dict(zip(self._outputs, blank if is_new else read_statuses(stores), strict=True))
        tasks = [
            Task(group, rows)
            for group in self._groups()
            for rows in self._blocks()
            if not all(ended[own][rows.start : rows.stop].all() for own in group)
        ]
        done = sum(map(np.count_nonzero, ended.values()))
        return Prepared(
            self._job(claim), claim, tasks, stores, self._needs, local, int(done), is_new
        )


def _is_whole(place: str, count: int) -> bool:
    """Whether the job's own copy of the scan still reads. A missing chunk reads as NaN."""
    try:
        reader = ScanReader(place)
        return not any(np.isnan(reader.record(row).sinogram).all() for row in range(count))
    except SliceReconError:
        return False
