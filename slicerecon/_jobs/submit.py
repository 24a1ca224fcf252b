"""Preparing one scan for `submit` or `compare`, as a part of a `Job`.

1. `scan_input.py` reads a sample and decides the recipe, or takes that of the job it resumes.
2. `reconstruction.py` plans the solves.
3. `result_stores.py` makes or mends the stores, and lists what is left as a `Schedule`.

`launch.py` then checks the workers, and `dispatch.py` has them run `_tasks/solve.py`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from dask.system import CPU_COUNT

from .._clusters.cluster import Cluster
from .._clusters.local import Device, choose_device
from .._common.listener import Listener
from .._projectors.astra_pair import load_astra
from .._store.destination import Destination
from . import result_stores
from .capacity import check_disk
from .launch import Prepared, workers_can_read
from .own_parts import check_own_parts
from .reconstruction import Reconstruction
from .records import with_stored_defaults
from .request import Request
from .scan_input import ScanInput, open_input
from .scan_keeping import with_scan_keeping

# A core solves so many pixels in a tenth of a second by default, and in a second or two under a
# prior. Starting a GPU takes three, so CUDA is not even looked for.
_PIXELS_A_CORE = 2**21
_CPU_SUFFICES = Device("cpu", "the job is too small to gain from a GPU", CPU_COUNT)


def prepare(
    request: Request,
    destination: Destination,
    cluster: Cluster,
    listener: Listener,
    open_given: Callable[..., ScanInput] = open_input,
) -> Prepared:
    """Make or reopen one scan's stores. A series opens its own steps."""
    stored = result_stores.job_to_resume(request, destination)
    request = with_stored_defaults(request, stored) if stored else request
    given = open_given(request, stored, cluster, listener, size_check(request, cluster))
    device = choose_local_device(request, cluster, given)
    given = replace(given, device="cpu") if device is _CPU_SUFFICES else given
    if given.store is None and not workers_can_read(given, cluster, listener):
        given = replace(given, input_ref=None)
    given = with_scan_keeping(given, request, stored, given.input_ref is not None)
    job = Reconstruction.of(request, given, device)
    check_own_parts(job, cluster)
    for decision in job.decisions:
        listener.note(*decision)
    if stored:
        return Prepared(result_stores.reopen(job, destination, listener), job.input)
    return Prepared(result_stores.create(job, destination, cluster, listener), job.input)


def choose_local_device(request: Request, cluster: Cluster, given: ScanInput) -> Device | None:
    """Resolve `--device` here, or return None where a running cluster does the work."""
    recipe, asked = given.recipe, request.cluster.device
    pixels = len(recipe.rows) * recipe.geometry.bins**2 * len(request.runs)
    # A cone costs far more for each pixel, and other scans will share the cluster.
    is_small = pixels <= _PIXELS_A_CORE * CPU_COUNT and not recipe.cone and request.company <= 1
    device = None
    if not cluster.is_external:
        device = _CPU_SUFFICES if asked == "auto" and is_small else choose_device(asked)
    if device and request.cluster.projector == "astra":
        load_astra()
    return device


def size_check(request: Request, cluster: Cluster) -> Callable[[ScanInput], None]:
    """Return a check that refuses a job too large for memory or disk, from its input's draft.

    If it passes, the workers start, and so are ready by the time that the recipe is.
    """

    def check_sizes(draft: ScanInput) -> None:
        device = choose_local_device(request, cluster, draft)
        job = Reconstruction.of(request, with_scan_keeping(draft, request, None), device)
        local, pixels = job.local_plan(), math.prod(job.region.shape) * len(job.outputs())
        check_disk(request.place, draft.recipe, job.input.needs_a_scan, pixels)
        cluster.start_soon(local, job.request.cluster.projector)

    return check_sizes
