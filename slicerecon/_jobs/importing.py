"""`import` and `simulate`, from a request to a scan store."""

import math
from dataclasses import replace

from .._clusters.cluster import Cluster
from .._clusters.local import LocalPlan
from .._clusters.workers import check_workers
from .._common.listener import Listener
from .._common.text import so_many_are
from .._errors import SliceReconError
from .._store import places, scans
from .._store.destination import Destination, how_to_start_afresh
from .._tasks.job import WriteLock
from .._tasks.memory import usable_bytes
from . import resume
from .capacity import check_cone, check_disk
from .launch import Prepared, workers_can_read
from .records import input_attributes, refuse_differences
from .request import Request
from .scan_input import ScanInput, open_input
from .schedule import Schedule


def prepare(
    request: Request, destination: Destination, cluster: Cluster, listener: Listener
) -> Prepared:
    """Make or reopen the store of one import or simulation. One among many may be finished."""
    place = request.place
    destination.refuse_other_kind(is_a_scan=True)
    was_damaged = not request.overwrite and destination.restore_metadata()
    stored = destination.stored
    identity = None if request.overwrite else scans.read_identity(place)
    is_kept = stored and not stored.get("unfinished") and not request.overwrite
    # The command that made a finished scan may still mend it.
    may_go_on = request.company or was_damaged
    if is_kept and not (identity and (may_go_on or _has_lost_chunks(destination))):
        raise SliceReconError(f"{places.shown(place)} exists; {how_to_start_afresh(place)}")

    def check_sizes(draft: ScanInput) -> None:
        check_disk(place, draft.recipe, True)

    given = open_input(request, identity or None, cluster, listener, check_sizes)
    if not workers_can_read(given, cluster, listener):
        given = replace(given, input_ref=None)
    if identity:
        refuse_differences(place, identity, input_attributes(request, given))
        resume.refuse_changed_input(given, place, place, listener)
    if not (identity and _reopened(destination, listener)):
        _create(request, given, destination, cluster, listener)
    stages, ingested = given.stages_left(place), scans.read_ingested(place)
    schedule = Schedule(
        ingest=given.ingest(place, destination.claim.token, place),
        stages=stages,
        local=_local_plan(cluster, given, (len(stages) - 1) * max(request.company, 1)),
        done=ingested.slices if ingested else 0,
        is_disposable=destination.was_empty,
    )
    return Prepared(schedule, given)


def _local_plan(cluster: Cluster, given: ScanInput, tasks: int) -> LocalPlan | None:
    """Plan the local workers of an import, no more than a cone's slabs leave room for."""
    local = cluster.plan_for_reading(tasks)
    try:
        check_cone(given.recipe, usable_bytes(local.memory) if local else math.inf)
    except SliceReconError:
        if local is None or local.workers == 1 or cluster.settings.workers:
            raise
        return _local_plan(cluster, given, local.workers - 1)
    return local


def _has_lost_chunks(destination: Destination) -> bool:
    """Whether a finished scan is damaged. A sound one gets back a spare copy that has gone."""
    with places.accessing(destination.place):
        if resume.find_damage_to_scan(destination.place):
            return True
    destination.keep_spares()
    return False


def _create(
    request: Request,
    given: ScanInput,
    destination: Destination,
    cluster: Cluster,
    listener: Listener,
) -> None:
    if not destination.was_empty and cluster.is_external:
        check_workers(
            cluster.client(None), WriteLock(place=request.place, token=None), (), listener
        )
    with destination.building() as building:
        given.create_scan(building, input_attributes(request, given))
        if given.is_small and not (cluster.is_asked_for or request.is_among_many):
            given.ingest_here(given.ingest(building, None, building), listener)


def _reopened(destination: Destination, listener: Listener) -> bool:
    """Mend a scan for resuming, and return whether enough of it is left to go on with."""
    with places.accessing(destination.place, "write"):
        damage = resume.find_damage_to_scan(destination.place)
        destination.sign()
        resume.mend(damage, destination.place, listener)
        if damage.needs_a_new_scan:
            return False
        destination.keep_spares()
    if done := scans.read_ingested(destination.place):
        listener.note(
            "Resuming", f"{so_many_are(done.slices, done.plan.slices, 'slice')} stored already"
        )
    return True
