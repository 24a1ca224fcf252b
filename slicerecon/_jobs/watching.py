"""`submit --watch`: one job, whose list grows as scans arrive. The folder's notes are its state."""

import contextlib
import glob
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NoReturn

from distributed import Client

from .._common.listener import WARNING, Listener
from .._common.names import is_url, local_path
from .._errors import SliceReconError
from .._store import folders
from .._store.places import accessing, as_place, shown
from .arrivals import Arrival
from .config import config_text
from .job import Job, Submission
from .launch import start_process
from .many_inputs import make_requests, refuse_as_a_folder
from .records import OtherInputError
from .request import Request, make_request
from .start import needs_a_process, note_outcome, outcome_of, report_end

_LOOK_SECONDS = 0.25
# The cluster is planned as for so many scans, and so has all the workers that fit.
_COMPANY = 1000
# Looking at finished scans again, and the report, each take at most a tenth of the time.
_SPARED = 10

# Writes the page of a folder of results.
Report = Callable[[str], None]


def watch(
    patterns: Sequence[str],
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    options: Mapping[str, Any],
    listener: Listener,
    client: Client | None,
    report: Report,
) -> None:
    """Reconstruct each scan that matches once it is whole, until interrupted."""
    if output is None or os.fspath(output).rstrip("/").endswith(".zarr"):
        raise SliceReconError("--watch needs a folder for its results; give one with -o")
    if overwrite:
        raise SliceReconError("--watch takes no --overwrite, which would repeat all at each start")
    if any(map(is_url, patterns)):
        raise SliceReconError("--watch looks at files and folders, and not at a URL")
    if not any(map(glob.has_magic, patterns)):
        raise SliceReconError(
            "--watch needs a pattern, such as 'raw/*.h5', in quotes so that the shell leaves it"
        )
    folder = as_place(output)
    # Bad flags are refused now, and not for each scan in turn.
    settings = make_request(patterns[0], f"{folder}/result.zarr", False, options)
    refuse_as_a_folder(folder)
    if needs_a_process(settings, client):
        again = partial(watch, patterns, folder, False, {**options, "detach": False})
        start_process(partial(again, client=None, report=report), f"{folder}/slicerecon", listener)
        return
    watcher = _Watcher(patterns, folder, {**options, "detach": False}, listener, report)
    with Job(replace(settings.cluster, detach=False), client, listener, watcher.end) as job:
        listener.note("Watching", f"{' '.join(patterns)}, for {shown(folder)}; Ctrl-C ends it")
        watcher.run(job)


class _Watcher:
    def __init__(
        self,
        patterns: Sequence[str],
        folder: str,
        options: Mapping[str, Any],
        listener: Listener,
        report: Report,
    ) -> None:
        self._patterns, self._folder, self._options = patterns, folder, options
        self._listener, self._report = listener, report
        self._arrivals: dict[str, Arrival] = {}
        # By input: the state of its files when it was last taken, or left out.
        self._taken: dict[str, str] = {}
        # For each scan under way: its input, and what its note says besides its outcome.
        self._running: dict[Submission, tuple[str, dict[str, str]]] = {}
        self._is_report_stale, self._next_report, self._next_full_look = True, 0.0, 0.0

    def run(self, job: Job) -> NoReturn:
        try:
            while True:
                for arrival in self._changed():
                    self._consider(job, arrival)
                self._keep_the_report()
                job.wait(_LOOK_SECONDS)
                time.sleep(_LOOK_SECONDS * job.is_idle)
        finally:
            for scan, (_, known) in self._running.items():
                note_outcome(scan, known | folders.ABANDONED)

    def _changed(self) -> list[Arrival]:
        """List the inputs whose files are not as they were taken."""
        found = (glob.glob(str(local_path(pattern))) for pattern in self._patterns)
        names = sorted({name for names in found for name in names})
        self._arrivals = {name: self._arrivals.get(name) or Arrival(name) for name in names}
        self._taken = {name: self._taken[name] for name in names if name in self._taken}
        began, busy = time.monotonic(), {name for name, _ in self._running.values()}
        looks_at_all = began >= self._next_full_look
        for name, arrival in self._arrivals.items():
            if looks_at_all or arrival.state != self._taken.get(name):
                arrival.look()
        if looks_at_all:
            self._next_full_look = began + _SPARED * (time.monotonic() - began)
        arrivals = self._arrivals.items()
        return [a for name, a in arrivals if a.state != self._taken.get(name) and name not in busy]

    def _consider(self, job: Job, arrival: Arrival) -> None:
        request, name = cache(partial(self._request, arrival.place)), arrival.place
        try:
            if not arrival.is_due(request):
                return
        except SliceReconError as error:
            self._taken[name] = arrival.state
            self._listener.note("Left out", f"{name}: {error}")
            # It has no request if it is no scan, but an output or a flag's file.
            with contextlib.suppress(SliceReconError):
                note_outcome(Submission(request(), name), {"error": str(error), "unseen": True})
            return
        self._taken[name], note = arrival.state, folders.read_note(request().place)
        known = {"state": arrival.state, "settings": config_text(request())}
        if "ended" in note and all(note.get(key) == value for key, value in known.items()):
            return
        scan = Submission(request(), folders.name_of(request().place))
        self._running[scan] = arrival.place, known
        note_outcome(scan, known | folders.waiting_for(os.getpid()))
        job.add(scan)

    def _request(self, name: str) -> Request:
        (request,) = make_requests([name], self._folder, False, self._options, "submit", Listener())
        return replace(request, company=_COMPANY)

    def end(self, scan: Submission) -> None:
        name, known = self._running.pop(scan)
        self._is_report_stale = True
        if isinstance(scan.errors.get(0), OtherInputError) and self._set_aside(scan):
            del self._taken[name]
            note_outcome(scan, folders.waiting_for(os.getpid()))
            return
        note_outcome(scan, known | outcome_of(scan, is_watched=False))
        report_end(self._listener, scan)

    def _set_aside(self, scan: Submission) -> bool:
        """Make way for a scan that has grown or been rewritten, and keep its earlier result."""
        with contextlib.suppress(SliceReconError):
            kept = folders.set_aside(scan.request.place)
            text = f"its input has changed, so it is done again; {shown(kept)} is the old result"
            self._listener.note("Changed", f"{scan.name}: {text}")
            return True
        return False

    def _keep_the_report(self) -> None:
        if not self._is_report_stale or (began := time.monotonic()) < self._next_report:
            return
        self._is_report_stale = False
        try:
            with accessing(self._folder):
                if folders.outputs_in(self._folder):
                    self._report(self._folder)
        except SliceReconError as error:
            self._listener.note(WARNING, f"the report is not current: {error}")
        self._next_report = began + _SPARED * (time.monotonic() - began)
