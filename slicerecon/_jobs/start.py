"""Where every job starts: with one input, or with many that go to a folder."""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from distributed import Client

from .._common.listener import Listener
from .._common.text import Attributes
from .._errors import JobError, SliceReconError
from .._store import folders
from .._store.lease import read_lease
from .._store.series import is_begun, step_places
from .job import Job, Submission
from .launch import start_process
from .many_inputs import note_of, short_names
from .request import Request
from .series_input import find_series

# Short beside the seconds that a detached process takes to start.
_POLL_SECONDS = 0.2


def submit_one(request: Request, listener: Listener, client: Client | None = None) -> None:
    """Reconstruct or import a single input, which may be a time series."""
    may_be_a_series = request.solves and not request.grid
    if needs_a_process(request, client) and may_be_a_series and find_series(request, Listener()):
        return _detach_series(request, listener)
    scan = Submission(request, folders.name_of(request.place))

    def show_progress() -> None:
        if len(scan.done) > 1:
            listener.progress("Steps", sum(scan.done), len(scan.done))

    with Job(request.cluster, client, listener, show_progress=show_progress) as job:
        job.add(scan)
    if scan.errors and len(scan.done) == 1:
        # The error's traceback leads here, and a cycle would keep the input open.
        raise scan.errors.pop(0)
    if scan.errors:
        raise JobError(f"{scan.error}. The other steps are kept")


def submit_many(
    requests: Sequence[Request],
    listener: Listener,
    client: Client | None = None,
    at_end: Callable[[Submission], None] = lambda _: None,
    is_watched: bool = True,
) -> list[Submission]:
    """Submit or import each input. `at_end` is called as each ends, whether or not it failed.

    `is_watched` tells whether anyone hears of a failure before `status` does.
    """
    requests = [replace(request, company=len(requests)) for request in requests]
    scans = list(map(Submission, requests, short_names(requests)))

    def mark_waiting(pid: int) -> None:
        for request in requests:
            folders.write_note(request.place, note_of(request) | folders.waiting_for(pid))

    def end(scan: Submission) -> None:
        note_outcome(scan, outcome_of(scan, is_watched))
        at_end(scan)

    def show_progress() -> None:
        listener.progress("Scans", sum(sum(s.done) / len(s.done) for s in scans), len(scans))

    # Those that have ended well before are only checked, which can wait.
    in_order = sorted(scans, key=lambda scan: "ended" in folders.read_note(scan.request.place))
    if needs_a_process(requests[0], client):
        work = partial(_in_background, [attached(scan.request) for scan in in_order])
        log = f"{requests[0].place.rpartition('/')[0]}/slicerecon"
        start_process(work, log, listener, announce=mark_waiting)
        return scans
    # This connects first, so that a cluster that cannot be reached leaves nothing written.
    job = Job(requests[0].cluster, client, listener, end, show_progress)
    try:
        with job:
            mark_waiting(os.getpid())
            for scan in in_order:
                job.add(scan)
    finally:
        # An interrupted Python lives on, and its scans would seem to wait for it.
        for scan in (scan for scan in scans if not scan.has_ended):
            note_outcome(scan, folders.ABANDONED)
    return scans


def outcome_of(scan: Submission, is_watched: bool) -> Attributes:
    """Return what the note of a scan that has ended says of it."""
    return (
        {"error": scan.error, "unseen": not is_watched} if scan.errors else {"ended": time.time()}
    )


def note_outcome(scan: Submission, outcome: Attributes) -> None:
    with contextlib.suppress(SliceReconError):
        folders.write_note(scan.request.place, note_of(scan.request) | outcome)


def report_end(listener: Listener, scan: Submission) -> None:
    """Say how a scan has ended, where no table follows."""
    listener.note(*("Error", f"{scan.name}: {scan.error}") if scan.errors else ("Done", scan.name))


def needs_a_process(request: Request, client: Client | None) -> bool:
    """Whether `--detach` must leave a process running, for want of a scheduler to go on."""
    settings = request.cluster
    return settings.detach and not (client or settings.scheduler or settings.scheduler_file)


def attached(request: Request) -> Request:
    return replace(request, cluster=replace(request.cluster, detach=False))


def _in_background(requests: Sequence[Request], listener: Listener) -> None:
    submit_many(requests, listener, None, partial(report_end, listener), is_watched=False)


def _detach_series(request: Request, listener: Listener) -> None:
    """Leave a series running in a new process, and return once there is a store to follow."""
    child = start_process(partial(submit_one, attached(request)), request.place, listener)
    while child.poll() is None:
        is_its = read_lease(request.place).get("pid") == child.pid
        if is_its and any(map(is_begun, step_places(request.place)[:1])):
            return
        time.sleep(_POLL_SECONDS)
    if child.returncode:
        raise JobError("the detached process has failed; its log says why")
