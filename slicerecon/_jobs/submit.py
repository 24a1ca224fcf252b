"""`submit` and `compare`, from a request to a result."""

import math

from distributed import Client

from .._clusters.cluster import Cluster
from .._clusters.local import choose_device
from .._listener import Listener
from .._projectors.astra_pair import load_astra
from .._store.destination import Destination
from . import result_stores
from .capacity import check_disk
from .launch import launch
from .own_parts import check_own_parts
from .reconstruction import Reconstruction
from .records import as_begun
from .request import Request
from .scan_input import ScanInput, open_input


def submit(request: Request, listener: Listener, client: Client | None = None) -> None:
    with (
        Destination(request.place, listener) as destination,
        Cluster(request.cluster, client, listener) as cluster,
    ):
        destination.refuse_other_kind(is_a_scan=False)
        if not request.overwrite:
            destination.restore_metadata()
        stored = result_stores.job_to_resume(request, destination.stored)
        request = as_begun(request, stored) if stored else request
        device = None if cluster.is_external else choose_device(request.cluster.device)
        if device and request.cluster.projector == "astra":
            load_astra()

        def check_sizes(draft: ScanInput) -> None:
            job = Reconstruction.of(request, draft, device)
            job.local_plan()
            pixels = math.prod(job.region.shape) * len(job.outputs())
            check_disk(request.place, draft.recipe, draft.store is None, pixels)

        given = open_input(request, stored, cluster, listener, check_sizes)
        job = Reconstruction.of(request, given, device)
        check_own_parts(job, cluster)
        for decision in job.decisions:
            listener.note(str(decision))
        if stored:
            schedule = result_stores.reopen(job, destination, listener)
        else:
            schedule = result_stores.create(job, destination, cluster, listener)
        launch(schedule, job.input, destination, cluster, listener)
