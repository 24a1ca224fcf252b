"""Making or reopening the stores of a reconstruction, and listing the tasks that are left."""

import tempfile
from dataclasses import replace

import numpy as np

from .._clusters.cluster import Cluster
from .._clusters.workers import check_workers
from .._common.listener import Listener
from .._common.text import Attributes, listed, so_many_are
from .._io.versions import FORMAT
from .._store import metadata, places, scans
from .._store.comparisons import GRID, USED, grid_axes, label
from .._store.destination import Destination, new_store
from .._store.discarding import record_of
from .._store.progress import read_statuses
from .._store.results import ARRAYS, Layout, block_size, create_result
from .._store.series import STEPS
from .._tasks.job import Output, Task
from .._version import __version__
from . import resume
from .reconstruction import Reconstruction
from .records import (
    FUNCTIONS,
    MASKS,
    job_attributes,
    other_job,
    output_attributes,
    refuse_differences,
)
from .request import Request
from .scan_keeping import KEEP
from .schedule import Schedule


def job_to_resume(
    request: Request, destination: Destination, is_a_series: bool = False
) -> Attributes | None:
    """Return the attributes of the result that is there, or None if a new one is to be made.

    Damaged metadata is restored first. Raises if the output is of another kind.
    """
    destination.refuse_other_kind(is_a_scan=False)
    if request.overwrite:
        return None
    destination.restore_metadata()
    if not (stored := destination.stored) or stored.get("unfinished"):
        return None
    found = _kind(STEPS in stored, "compared_method" in stored)
    if found != (wanted := _kind(is_a_series, bool(request.grid))):
        raise other_job(request.place, f"it is a {found}, not a {wanted}")
    return stored


def _kind(is_a_series: bool, is_compared: bool) -> str:
    return "time series" if is_a_series else "comparison" if is_compared else "single result"


def create(
    job: Reconstruction, destination: Destination, cluster: Cluster, listener: Listener
) -> Schedule:
    """Make a new job's stores and its schedule. What is there goes only after every check."""
    given, local, replaces = job.input, job.local_plan(), not destination.was_empty
    if replaces and (local is None or local.device == "cuda"):
        trial = replace(job.for_workers(None), scan=job.scan if given.store else "")
        check_workers(cluster.client(local), trial, job.needs, listener)
    gpus = cluster.gpus if not local and job.device_name != "cpu" else 0
    block = job.block(local.workers if local else gpus or cluster.threads, gpus > 0)
    with destination.building() as building:
        if given.needs_a_scan:
            given.create_scan(f"{building}/scan", {})
            if given.is_small and not (cluster.is_asked_for or job.request.is_among_many):
                given.ingest_here(given.ingest(building, None, f"{building}/scan"), listener)
        scans.write_recipe(building, given.recipe)
        if given.raw and not given.needs_a_scan:
            places.write_attributes(resume.read_directly(building), given.of_fields())
        for output in job.outputs(building):
            _create_result(job, output, block)
        _describe_grid(job, building)
    blank = np.zeros((len(job.outputs()), len(job.recipe.rows)))
    return replace(_schedule(job, destination, blank, block), is_disposable=not replaces)


def reopen(job: Reconstruction, destination: Destination, listener: Listener) -> Schedule:
    """Check that the stores are this job's, mend their damage, and schedule what is left."""
    place, stored, outputs = destination.place, destination.stored, job.outputs()
    if job.request.grid:
        # What either varies is checked in each of the stores.
        varied = {*grid_axes(stored), *job.request.grid}
        varied |= {f"compared_{name}" for name in varied}
        before, now = (
            {name: value for name, value in side.items() if name not in varied}
            for side in (stored, _common_attributes(job))
        )
        refuse_differences(place, before, now)
    present, missing = list[Output](), list[Output]()
    for output in outputs:
        attributes = places.read_attributes(output.place) or {"unfinished": 1}
        (missing if attributes.get("unfinished") else present).append(output)
        if output in present:
            refuse_differences(output.place, attributes, output_attributes(job, output))
    for output in missing:
        _refuse_undecided(job, output)
    job.local_plan()
    with places.accessing(place, "write"):
        sizes = (block_size(output.place) for output in present)
        blocks = _blocks(job, next(filter(None, sizes), job.block(1)))
        for output in present:
            _restore_without_a_spare(job, output, len(blocks[0]), listener)
        damage = resume.find_damage(job, present, blocks, bool(missing), listener)
        if missing or damage or grid_axes(stored) != grid_axes(_grid_attributes(job)):
            destination.sign()
            _mend(job, damage, missing, len(blocks[0]), listener)
        if job.input.keeps_scan != bool(stored.get(KEEP, True)) and job.request.volume.keep_scan:
            _record_keeping(destination)
        destination.keep_spares()
        statuses = read_statuses([output.place for output in outputs])
        schedule = _schedule(job, destination, statuses, len(blocks[0]))
        slices = so_many_are(schedule.done, statuses.size, "slice")
        listener.note("Resuming", f"{slices} done already")
        began_with = stored.get("slicerecon_version", __version__)
        if began_with != __version__ and 0 < schedule.done < statuses.size:
            listener.note(
                "Hint",
                f"slicerecon {began_with} solved those, and {__version__} solves the rest; "
                "--overwrite solves all alike",
            )
    return schedule


def _record_keeping(destination: Destination) -> None:
    """Record that the scan now stays, so that no later run discards it."""
    place = destination.place
    destination.sign()
    places.write_attributes(place, (places.read_attributes(place) or {}) | {KEEP: 1})
    metadata.keep_spare(place, ARRAYS)


def _refuse_undecided(job: Reconstruction, output: Output) -> None:
    """Refuse a comparison's new run if it needs more of the volume than the kept recipe has."""
    for settings, algorithm in output.algorithms:
        if settings.across_slices and algorithm.coupling is None:
            flags = "--across-slices" + (
                f" for --prior {settings.prior}" if job.recipe.couplings else ""
            )
        elif settings.tuning == "volume" and algorithm.has_auto_parts and not job.recipe.tuning:
            flags = "--tuning volume"
        else:
            continue
        raise other_job(
            job.request.place, f"it was begun without {flags}, which cannot be added later"
        )


def _restore_without_a_spare(
    job: Reconstruction, output: Output, block: int, listener: Listener
) -> None:
    """Restore the arrays' metadata and coordinates from the job, in a store with no spare."""
    if not metadata.has_spare(output.place):
        with tempfile.TemporaryDirectory(prefix="slicerecon-") as blank:
            _create_result(job, replace(output, place=blank), block)
            if restored := metadata.restore(output.place, blank):
                listener.note("Damaged", f"{listed(restored)}, made again")


def _mend(
    job: Reconstruction,
    damage: resume.Damage,
    missing: list[Output],
    block: int,
    listener: Listener,
) -> None:
    for output in missing:
        with new_store(output.place) as building:
            _create_result(job, replace(output, place=building), block)
    _describe_grid(job, job.request.place)
    if damage.needs_a_new_scan:
        with new_store(job.scan) as building:
            job.input.create_scan(building, {})
        # The scan's checksums of the input take the place of those that the result had.
        place = job.request.place
        places.remove(record_of(place))
        if places.exists(resume.read_directly(place)):
            places.remove(resume.read_directly(place))
            metadata.keep_spare(place, ARRAYS)
    resume.mend(damage, job.scan, listener)


def _create_result(job: Reconstruction, output: Output, block: int) -> None:
    recipe, plan = job.recipe, output.plan
    layout = Layout(
        np.array(recipe.labels),
        np.array(recipe.input_centers or recipe.centers),
        job.region.shape,
        job.geometry.pixel_size,
        max(settings.max_iter for settings in plan.all_settings),
        block,
        bool(recipe.truth_shape),
        job.request.volume.validate,
        job.region.middle,
    )
    rules = {n: [str(getattr(plan.of(row), n)) for row in recipe.rows] for n in GRID if plan.ranges}
    create_result(output.place, layout, output_attributes(job, output), rules, output.keeps_truth)


def _common_attributes(job: Reconstruction) -> Attributes:
    """Return the attributes that all runs of a comparison share, which its folder records."""
    own = (*job.request.axes, *USED, "algorithm", "resolution", FUNCTIONS, MASKS)
    shared = output_attributes(job, job.outputs()[-1]).items()
    return job_attributes(job) | {name: value for name, value in shared if name not in own}


def _grid_attributes(job: Reconstruction) -> dict[str, str]:
    return {f"compared_{n}": ",".join(map(label, values)) for n, values in job.request.axes.items()}


def _describe_grid(job: Reconstruction, place: str) -> None:
    """Write the root of a comparison's folder. A single result needs none."""
    if lists := _grid_attributes(job):
        attributes = {"slicerecon_format": FORMAT} | _common_attributes(job) | lists
        places.write_attributes(place, attributes)
        metadata.keep_spare(place)


def _blocks(job: Reconstruction, block: int) -> list[range]:
    return scans.in_blocks(range(len(job.recipe.rows)), block)


def _schedule(
    job: Reconstruction, destination: Destination, statuses: np.ndarray, block: int
) -> Schedule:
    """List the stages and tasks that are left, given the `statuses` as (output, slice)."""
    ended, token = dict(zip(job.outputs(), statuses, strict=True)), destination.claim.token
    groups, given, for_workers = job.groups, job.input, job.for_workers(token)
    tasks = []
    for rows in _blocks(job, block):
        part = slice(rows.start, rows.stop)
        if left := [group for group in groups if not all(ended[o][part].all() for o in group)]:
            stamp = given.stamp_of(for_workers.rows_read(rows))
            tasks += [Task(group, rows, job.recipe.centers[part], stamp=stamp) for group in left]
    given.stamp.check()
    return Schedule(
        ingest=given.ingest(destination.place, token, job.scan),
        stages=given.stages_left(job.scan)
        if given.needs_a_scan and (tasks or given.stores_scan)
        else [],
        discards=given.needs_a_scan and not given.keeps_scan,
        is_a_cone=bool(job.recipe.cone and not job.recipe.to_simulate),
        local=job.local_plan(),
        done=int(np.count_nonzero(statuses)),
        job=for_workers,
        tasks=tasks,
        needs=job.needs,
    )
