"""`submit` and `compare` for one scan, from a request to a result.

The way leads through `scan_input.py`, which reads a sample and decides the recipe;
`reconstruction.py`, which plans the solves; `result_stores.py`, which makes the stores and lists
the tasks; and `launch.py` and `dispatch.py`, which have the workers run `_tasks/ingest.py` and
`_tasks/solve.py`.
"""

import math
from collections.abc import Callable

from distributed import Client

from .._clusters.cluster import Cluster
from .._clusters.local import Device, choose_device
from .._errors import SliceReconError
from .._listener import Listener
from .._projectors.astra_pair import load_astra
from .._store.destination import Destination
from .._store.series import STEPS
from . import result_stores
from .capacity import check_disk
from .discarding import discard_scan
from .launch import launch
from .own_parts import check_own_parts
from .reconstruction import Reconstruction
from .records import other_job, with_stored_defaults
from .request import Request
from .scan_input import ScanInput, open_input
from .sharing import ClusterShare


def submit(
    request: Request,
    listener: Listener,
    client: Client | None = None,
    share: ClusterShare | None = None,
    opened: Callable[..., ScanInput] = open_input,
) -> None:
    """Reconstruct one scan, or resume doing so.

    One job among many has a `share` of their cluster, and a series' step is `opened` by the series.
    """
    discards = request.volume.discard_scan
    if request.grid and (discards or request.volume.split):
        raise SliceReconError("--split and --discard-scan are for submit, not for compare")
    with (
        Destination(request.place, listener) as destination,
        share or Cluster(request.cluster, client, listener) as cluster,
    ):
        destination.refuse_other_kind(is_a_scan=False)
        if not request.overwrite:
            destination.restore_metadata()
        stored = result_stores.job_to_resume(request, destination.stored)
        if stored and STEPS in stored:
            raise other_job(request.place, "it is a time series")
        request = with_stored_defaults(request, stored) if stored else request
        device = choose_local_device(request, cluster)
        given = opened(request, stored, cluster, listener, check_sizes_of(request, device, share))
        job = Reconstruction.of(request, given, device)
        if share and stored:
            share.admit(job)
        check_own_parts(job, cluster)
        for decision in job.decisions:
            listener.note(str(decision))
        if stored:
            schedule = result_stores.reopen(job, destination, listener)
        else:
            schedule = result_stores.create(job, destination, cluster, listener)
        if share:
            share.is_decided.set()
        launch(schedule, job.input, destination, cluster, listener, discards)
        if discards and not (request.cluster.detach and (schedule.tasks or schedule.stages)):
            discard_scan(destination.claim, listener)
        elif discards and cluster.is_external:
            listener.note("Kept: the stored sinograms, until this command is run again at the end")


def choose_local_device(request: Request, cluster: Cluster) -> Device | None:
    """Resolve `--device` here, or return None where a running cluster does the work."""
    device = None if cluster.is_external else choose_device(request.cluster.device)
    if device and request.cluster.projector == "astra":
        load_astra()
    return device


def check_sizes_of(
    request: Request, device: Device | None, share: ClusterShare | None
) -> Callable[[ScanInput], None]:
    """Return a check that refuses a job too large for memory or disk, from its input's draft."""

    def check_sizes(draft: ScanInput) -> None:
        job = Reconstruction.of(request, draft, device)
        job.local_plan()
        pixels = math.prod(job.region.shape) * len(job.outputs())
        check_disk(request.place, draft.recipe, draft.store is None, pixels)
        if share:
            share.admit(job)
            share.warm_up()

    return check_sizes
