"""`import` and `simulate`, from a request to a scan store."""

from distributed import Client

from .._clusters.cluster import Cluster
from .._clusters.workers import check_workers
from .._errors import SliceReconError
from .._listener import Listener
from .._store import places, scans
from .._store.destination import Destination
from .._tasks.ingest import Ingest
from .._tasks.job import Tenure
from .._text import counted
from . import resume
from .dispatch import Schedule
from .intake import Begun, Intake, take_in
from .launch import launch
from .records import input_attributes, refuse_differences
from .request import Request


def make_scan(request: Request, listener: Listener, client: Client | None = None) -> None:
    place = request.place
    with (
        Destination(place, listener) as destination,
        Cluster(request.cluster, client, listener) as cluster,
    ):
        stored = destination.stored
        if stored and not stored.get("unfinished") and not request.overwrite:
            raise SliceReconError(f"{places.shown(place)} exists; give --overwrite to replace it")
        identity = None if request.overwrite else scans.read_identity(place)
        begun = Begun(identity, scans.read_recipe(place)) if identity else None
        intake = take_in(request, begun, cluster, listener)
        if identity:
            refuse_differences(place, identity, input_attributes(request, intake))
        if not (identity and _reopened(destination, listener)):
            _create(request, intake, destination, cluster, listener)
        stages, ingested = intake.stages_left(place), scans.read_ingested(place)
        schedule = Schedule(
            ingest=Ingest(
                place=place, token=destination.claim.token, scan=place, origin=intake.origin
            ),
            stages=stages,
            local=cluster.plan_for_reading(len(stages) - 1),
            done=ingested.slices if ingested else 0,
            is_disposable=not stored,
        )
        launch(schedule, intake, destination, cluster, listener)


def _create(
    request: Request, intake: Intake, destination: Destination, cluster: Cluster, listener: Listener
) -> None:
    if destination.stored and cluster.is_external:
        check_workers(cluster.client(None), Tenure(place=request.place, token=None), (), listener)
    with destination.building() as building:
        intake.create_scan(building, input_attributes(request, intake))
        if intake.is_small and not cluster.is_asked_for:
            hidden = Ingest(place=building, token=None, scan=building, origin=None)
            intake.ingest_here(hidden, listener)


def _reopened(destination: Destination, listener: Listener) -> bool:
    """False if too little of the unfinished scan is left to go on with."""
    with places.accessing(destination.place, "write"):
        harm = resume.find_harm_to_scan(destination.place)
        if harm.needs_a_new_scan:
            return False
        destination.sign()
        resume.mend(harm, destination.place, listener)
    if done := scans.read_ingested(destination.place):
        total = counted(done.cuts.slices, "slice")
        listener.note(f"Resuming: {done.slices:,} of {total} are stored already")
    return True
