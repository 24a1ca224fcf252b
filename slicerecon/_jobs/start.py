"""Where `submit` starts: one scan goes on to `submit.py`, and many, or a series, to `many.py`."""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from distributed import Client

from .._errors import JobError, SliceReconError
from .._listener import Listener
from .._store import folders
from .._store.lease import read_lease
from .._store.series import is_begun, step_places
from .._text import Attributes
from .launch import start_process
from .many import JobQueue, Submission
from .many_inputs import note_of, short_names
from .request import Request
from .series_input import find_series
from .submit import submit

# Short beside the seconds that a detached process takes to start.
_POLL_SECONDS = 0.2


def submit_one(request: Request, listener: Listener, client: Client | None = None) -> None:
    """Reconstruct a single input, which may be a time series."""
    if request.grid or not (series := find_series(request, listener)):
        submit(request, listener, client)
    elif _needs_a_process(request, client):
        _detach_series(request, listener)
    else:
        scan = Submission(request, folders.name_of(request.place), series)
        JobQueue([scan], listener, client, lambda _: None, is_alone=True).run_all()
        if scan.errors and len(scan.done) == 1:
            raise scan.errors[0]
        if scan.errors:
            raise JobError(f"{scan.error}. The other steps are kept")


def submit_many(
    requests: Sequence[Request],
    listener: Listener,
    client: Client | None = None,
    at_end: Callable[[Submission], None] = lambda _: None,
) -> list[Submission]:
    """Submit or import each input. `at_end` is called as each ends, whether or not it failed."""
    scans = list(map(Submission, requests, short_names(requests)))

    def mark_waiting(pid: int) -> None:
        for request in requests:
            folders.write_note(request.place, note_of(request) | folders.waiting_for(pid))

    # Those that have ended well before are only checked, which can wait.
    in_order = sorted(scans, key=lambda scan: "ended" in folders.read_note(scan.request.place))
    if _needs_a_process(requests[0], client):
        work = partial(_in_background, [_attached(scan.request) for scan in in_order])
        log = f"{requests[0].place.rpartition('/')[0]}/slicerecon"
        start_process(work, log, listener, announce=mark_waiting)
    else:
        # This connects first, so that a cluster that cannot be reached leaves nothing written.
        queue = JobQueue(in_order, listener, client, partial(_note_end, at_end))
        try:
            mark_waiting(os.getpid())
            queue.run_all()
        finally:
            # An interrupted Python lives on, and its scans would seem to wait for it.
            for scan in (scan for scan in scans if scan.running):
                _note(scan, folders.ABANDONED)
    return scans


def _note_end(at_end: Callable[[Submission], None], scan: Submission) -> None:
    _note(scan, {"error": scan.error} if scan.errors else {"ended": time.time()})
    at_end(scan)


def _note(scan: Submission, outcome: Attributes) -> None:
    with contextlib.suppress(SliceReconError):
        folders.write_note(scan.request.place, note_of(scan.request) | outcome)


def _needs_a_process(request: Request, client: Client | None) -> bool:
    """Whether `--detach` must leave a process running, for want of a scheduler to go on."""
    settings = request.cluster
    return settings.detach and not (client or settings.scheduler or settings.scheduler_file)


def _attached(request: Request) -> Request:
    return replace(request, cluster=replace(request.cluster, detach=False))


def _in_background(requests: Sequence[Request], listener: Listener) -> None:
    def say(scan: Submission) -> None:
        listener.note(f"Error: {scan.name}: {scan.error}" if scan.errors else f"Done: {scan.name}")

    submit_many(requests, listener, None, say)


def _detach_series(request: Request, listener: Listener) -> None:
    """Leave a series running in a new process, and return once there is a store to follow."""
    child = start_process(partial(submit_one, _attached(request)), request.place, listener)
    while child.poll() is None:
        is_its = read_lease(request.place).get("pid") == child.pid
        if is_its and any(map(is_begun, step_places(request.place)[:1])):
            return
        time.sleep(_POLL_SECONDS)
    if child.returncode:
        raise JobError("the detached process has failed; its log says why")
