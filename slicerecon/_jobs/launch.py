"""Running a schedule to its end, or leaving it to run."""

import contextlib
import itertools
import os
import pickle
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from distributed import Client

from .._clusters.cluster import Cluster
from .._clusters.workers import ask, check_workers, describe_workers, wait_for_a_worker
from .._common.listener import Listener
from .._common.names import is_url
from .._errors import JobError, SliceReconError
from .._projectors.backends import is_compiled
from .._settings import ClusterSettings
from .._store import places
from .._store.destination import Destination, remove_half_written, remove_ours
from .._store.discarding import is_discarded, record_of
from .._store.lease import Claim
from .._store.scans import repairs_text
from .dispatch import run_attended, submit_detached
from .scan_input import ScanInput, note_repairs
from .scan_keeping import drop_scan
from .schedule import Schedule

_RESUMES = "Finished slices are kept, and running the same command again resumes"
LOG_START = "Detached: a job of slicerecon begins"
# A log of ours is empty, or begins as this release or an earlier one begins it.
_OUR_LOG = re.compile(rb"\Z|Detached: |Device: |Error: |Interrupted")


class Prepared(NamedTuple):
    """An input whose stores are ready, and what is left to do for them."""

    schedule: Schedule
    given: ScanInput


def launch(
    prepared: Prepared, destination: Destination, cluster: Cluster, listener: Listener
) -> Schedule | None:
    """Do the client's own share, and return what the workers must be seen through, if anything.

    Under `--detach`, that is left running.
    """
    (schedule, given), detaches = prepared, cluster.settings.detach
    if not schedule.is_empty:
        destination.sign(schedule.done)
        # With no worker yet, a detached job's tasks wait at the scheduler, and check each later.
        if cluster.is_external and (cluster.threads or not detaches):
            _check(schedule, destination.claim, cluster, listener)
    if schedule.stages and given.input_ref is None:
        try:
            with places.accessing(destination.place, "write"):
                given.ingest_here(schedule.ingest, listener)
        except SliceReconError as error:
            raise JobError(f"{error}. {_RESUMES}") from error
        schedule = replace(schedule, stages=[])
    if schedule.is_empty:
        if schedule.discards:
            drop_scan(destination.claim, listener)
        return None
    if schedule.local and schedule.job and not is_compiled(schedule.job.projector):
        listener.note("Kernels", "compiling for this processor, which is done once")
    if not detaches:
        if not cluster.is_external:
            _check(schedule, destination.claim, cluster, listener)
        return schedule
    if cluster.is_external:
        destination.claim.sign(schedule.done, None)
        submit_detached(cluster.client(None), schedule)
    else:
        cluster.close()
        claim = destination.claim
        listener.note("Device", str(schedule.local))
        start_process(
            partial(_attend_alone, schedule, claim),
            claim.place,
            listener,
            [] if claim.lock.descriptor is None else [claim.lock.descriptor],
            partial(claim.sign, schedule.done),
        )
    destination.hand_over()
    return None


def see_through(
    client: Client,
    schedule: Schedule,
    claim: Claim,
    listener: Listener,
    rank: int = 0,
    is_stopped: threading.Event | None = None,
) -> None:
    """Run a schedule, after those of lower `rank`. On any failure the lease is given up."""
    try:
        repairs = run_attended(client, schedule, listener, rank, is_stopped)
    except BaseException as error:
        # Threads cannot be killed. Without the lease they stop at their next write or projection.
        claim.withdraw()
        if isinstance(error, SliceReconError):
            raise JobError(f"{error}. {_RESUMES}") from error
        raise
    scan = schedule.ingest.scan
    if schedule.discards:
        drop_scan(claim, listener)
        scan = record_of(claim.place) if is_discarded(claim.place) else scan
    if schedule.stages:
        note_repairs(scan, listener)
    if text := repairs_text(repairs):
        listener.note("Repaired", text)


def _check(schedule: Schedule, claim: Claim, cluster: Cluster, listener: Listener) -> None:
    """Raise unless the workers can take the job. A new store that they refuse is removed."""
    try:
        client = cluster.client(schedule.local)
        capacities = check_workers(client, schedule.lock, schedule.needs, listener)
    except SliceReconError:
        if schedule.is_disposable:
            claim.stop_beating()
            remove_ours(claim.place)
        raise
    if cluster.is_external and capacities:
        listener.note("Device", describe_workers(capacities))


def workers_can_read(given: ScanInput, cluster: Cluster, listener: Listener) -> bool:
    """Whether the workers see the input as the client does. Otherwise the client must read it."""
    if given.input_ref is None or not cluster.is_external:
        return given.input_ref is not None
    if not cluster.settings.detach:
        wait_for_a_worker(cluster.client(None), listener)
    answers = ask(cluster.client(None), given.ingest("", None, "")).values()
    why = next(
        (a for a in answers if isinstance(a, str)), "" if answers else "no worker has joined"
    )
    if why:
        listener.note("Reading", f"in this process, since {why}")
    return not why


def _log_beside(place: str) -> Path:
    """Name the log `PLACE.log`, or number it if that is another program's, such as Bruker's."""
    for log in (Path(f"{place}{f'.{k}' if k else ''}.log") for k in itertools.count()):
        if not os.path.lexists(log):
            break
        with contextlib.suppress(OSError), log.open("rb") as file:
            if _OUR_LOG.match(file.read(64)):
                break
    return log


def _attend_alone(schedule: Schedule, claim: Claim, listener: Listener) -> None:
    """Run a schedule in the detached process, on a local cluster of its own."""
    try:
        claim.sign(schedule.done, os.getpid())
        with Cluster(ClusterSettings(), None, listener) as cluster:
            _check(schedule, claim, cluster, listener)
            see_through(cluster.client(schedule.local), schedule, claim, listener)
        remove_half_written(claim.place)
    finally:
        claim.release()


def start_process(
    work: Callable[[Listener], object],
    place: str,
    listener: Listener,
    descriptors: Sequence[int] = (),
    announce: Callable[[int], object] = lambda _: None,
) -> "subprocess.Popen[bytes]":
    """Leave `work` running in a new process, with its log beside `place`.

    `announce` is given the process's id before the work begins.
    """
    log = _log_beside(place)
    if is_url(place):
        log = Path(tempfile.mkdtemp(prefix="slicerecon-"), "job.log")
    with places.accessing(str(log), "write"):
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as output:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", "slicerecon._jobs.detached"],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
                pass_fds=descriptors,
            )
    announce(child.pid)
    assert child.stdin is not None
    with child.stdin:
        pickle.dump(work, child.stdin)
    threading.Thread(target=child.wait, daemon=True).start()
    listener.note("Detached", f"process {child.pid}, with its messages in {places.shown(str(log))}")
    return child
