"""`import` and `simulate`, from a request to a scan store."""

from distributed import Client

from .._clusters.cluster import Cluster
from .._clusters.workers import check_workers
from .._errors import SliceReconError
from .._listener import Listener
from .._store import places, scans
from .._store.destination import Destination
from .._tasks.ingest import Ingest
from .._tasks.job import WriteLock
from .._text import counted
from . import resume
from .dispatch import Schedule
from .launch import launch
from .records import input_attributes, refuse_differences
from .request import Request
from .scan_input import ScanInput, open_input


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
        given = open_input(request, identity or None, cluster, listener)
        if identity:
            refuse_differences(place, identity, input_attributes(request, given))
            resume.refuse_changed_input(given, place, place, listener)
        if not (identity and _reopened(destination, listener)):
            _create(request, given, destination, cluster, listener)
        stages, ingested = given.stages_left(place), scans.read_ingested(place)
        schedule = Schedule(
            ingest=Ingest(
                place=place, token=destination.claim.token, scan=place, origin=given.origin
            ),
            stages=stages,
            local=cluster.plan_for_reading(len(stages) - 1),
            done=ingested.slices if ingested else 0,
            is_disposable=not stored,
        )
        launch(schedule, given, destination, cluster, listener)


def _create(
    request: Request,
    given: ScanInput,
    destination: Destination,
    cluster: Cluster,
    listener: Listener,
) -> None:
    if destination.stored and cluster.is_external:
        check_workers(
            cluster.client(None), WriteLock(place=request.place, token=None), (), listener
        )
    with destination.building() as building:
        given.create_scan(building, input_attributes(request, given))
        if given.is_small and not cluster.is_asked_for:
            hidden = Ingest(place=building, token=None, scan=building, origin=None)
            given.ingest_here(hidden, listener)


def _reopened(destination: Destination, listener: Listener) -> bool:
    """False if too little of the unfinished scan is left to go on with."""
    with places.accessing(destination.place, "write"):
        damage = resume.find_damage_to_scan(destination.place)
        if damage.needs_a_new_scan:
            return False
        destination.sign()
        resume.mend(damage, destination.place, listener)
    if done := scans.read_ingested(destination.place):
        total = counted(done.cuts.slices, "slice")
        listener.note(f"Resuming: {done.slices:,} of {total} are stored already")
    return True
