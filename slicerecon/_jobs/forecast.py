"""What a job will take on this machine's CPUs, judged by a trial."""

import math
import shutil
from pathlib import Path

from .._common.names import is_url
from .._common.text import counted, duration_text, size_text
from .._tasks.cone_stages import scratch_bytes, stage_bytes
from .._tasks.memory import BASE_BYTES, plan_batches
from .trial import Trial

# To start a cluster, and to read and write a byte.
_START_SECONDS, _SECONDS_A_BYTE = 5.0, 4e-9
# For a cone's FDK and its projection, for each pixel and view, as the benchmark `cone` has it.
_SECONDS_AN_UPDATE = 5e-10


def forecast(trial: Trial) -> dict[str, str]:
    """Word the time, memory and disk space that the job of a trial will need."""
    job, recipe, local = trial.job, trial.job.recipe, trial.job.local_plan()
    assert local is not None
    slices, sinogram = len(recipe.rows), 4 * job.geometry.bins * job.geometry.views
    images = 4 * math.prod(job.region.shape) * (2 if recipe.truth_shape else 1) * slices
    given = job.input
    stored = sinogram * slices if given.needs_a_scan and given.stores_scan else 0
    # A scan that is not kept is scratch too.
    scan, scratch = (stored, 0) if given.keeps_scan else (0, stored)
    if given.needs_a_scan:
        values = math.prod(given.found.frames.data.shape) * slices // recipe.count
        scratch += values * given.found.frames.data.dtype.itemsize if given.plan.edges else 0
        scratch += 4 * values + sinogram * slices if given.plan.row_edges else 0
    scratch += scratch_bytes(recipe, given.stores_scan) if recipe.cone else 0
    timed = [solved.seconds for _, solved in trial.slices if math.isfinite(solved.seconds)]
    a_slice = (sum(timed) / len(timed) if timed else trial.patience) + trial.seconds_to_correct
    if recipe.cone:
        a_slice += trial.seconds_to_correct
        a_slice += _SECONDS_AN_UPDATE * math.prod(job.geometry.shape) * job.geometry.views
    seconds = a_slice * slices + _SECONDS_A_BYTE * (images + 2 * scan + 2 * scratch)
    seconds = _START_SECONDS + seconds / local.workers
    bound = "about" if timed else "more than"
    if timed and job.request.cluster.projector == "native" and slices > local.workers:
        # Its batches are quicker than the single slices of the trial.
        bound = "at most"
    width = job.block(local.workers)
    memory = max(need.bytes(plan_batches(need, job.room, width)[0]) for need in job.needs)
    memory = max(memory, stage_bytes(recipe)) if recipe.cone else memory
    disk = f"up to {size_text(images + scan)}"
    if scratch:
        disk += f", and {size_text(scratch)} more while the input is read"
    if not is_url(job.request.place):
        folder = next(path for path in Path(job.request.place).parents if path.exists())
        free = shutil.disk_usage(folder).free
        disk += f"; {'only ' if free < images + scan + scratch else ''}{size_text(free)} is free"
    return {
        "Time": f"{bound} {duration_text(seconds)} for {counted(slices, 'slice')}, with "
        f"{counted(local.workers, 'worker')} on this machine's CPUs",
        "Memory": f"up to {size_text(BASE_BYTES + memory)} a worker",
        "Disk": disk,
    }
