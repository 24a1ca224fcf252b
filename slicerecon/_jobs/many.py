"""Running many jobs on one cluster: the scans of a shift, and the steps of a time series.

Each is an ordinary job in a thread of its own, so it gets the result that it would get alone, and
fails alone.
"""

import contextlib
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from distributed import Client

from .._errors import describe
from .._listener import INGEST_TITLES, WARNING, Listener, NamedListener
from .._store.destination import Destination
from .._store.output_status import read_output_status
from .._store.series import step_place
from .._text import so_many_are, spans_text
from .importing import make_scan
from .request import Request
from .series_input import TimeSeries, find_series
from .series_stores import open_root
from .sharing import ClusterPool, ClusterShare, NeedsOtherWorkersError
from .submit import submit

# One is solved, one decided, and two wait, in case the next takes long to decide.
_MOST_AT_ONCE = 4
# The next job starts up to this late, which is little beside the deciding of even a small one.
_POLL_SECONDS = 0.02
# These topics differ from step to step in more than their numbers, so each step's are said.
_OF_EACH_STEP = ("Left out", "Damaged", "Repaired")
# These are said of a scan only where they differ from the scan before.
_ROUTINE = (
    "Array",
    "Scan",
    "Axes",
    "Angles",
    "Signal",
    "Geometry",
    "Solver",
    "Resolution",
    "Hint",
    "Kernels",
    "Rings",
)


@dataclass(eq=False)
class Submission:
    """One input among many, and what has become of it."""

    request: Request
    # What messages and Python's dict call it. No other input of the command has this name.
    name: str
    series: TimeSeries | None = None
    # For each of its jobs, the share that is done.
    done: list[float] = field(default_factory=lambda: [0.0])
    # How many of its jobs have yet to end.
    running: int = 1
    # The error of each step that has failed. A plain scan is step 0.
    errors: dict[int, Exception] = field(default_factory=dict)
    # The notices that have been passed on, so that no step repeats another's.
    said: set[str] = field(default_factory=set)
    # A series' root, which is held until its last step ends.
    held: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @property
    def error(self) -> str:
        if not self.errors:
            return ""
        steps = sorted(self.errors)
        where = f"step{'s' * (len(steps) > 1)} {spans_text(steps)}: " * (len(self.done) > 1)
        return where + describe(self.errors[steps[0]])


@dataclass(frozen=True)
class _QueuedJob:
    """The job of one scan, or of one step of a series."""

    scan: Submission
    step: int
    # It returns the jobs that it has turned out to consist of, if any.
    run: Callable[[Listener, ClusterShare], Sequence["_QueuedJob"] | None]


class JobQueue:
    """Runs jobs in threads on one cluster, deciding each while the earlier ones are solved."""

    def __init__(
        self,
        scans: Sequence[Submission],
        listener: Listener,
        client: Client | None,
        at_end: Callable[[Submission], None],
        is_alone: bool = False,
    ) -> None:
        self._scans, self._listener, self._at_end = scans, listener, at_end
        self.is_alone, self.is_stopped = is_alone, False
        self.last_said: dict[str, str] = {}
        self._new_pool = partial(ClusterPool, scans[0].request.cluster, client, listener)
        self._pool = self._new_pool(len(scans))
        self._waiting = deque(_QueuedJob(scan, 0, partial(self._begin, scan)) for scan in scans)
        self._deferred: list[_QueuedJob] = []
        self._ended: deque[_QueuedJob] = deque()
        self._threads: list[tuple[threading.Thread, ClusterShare]] = []

    def run_all(self) -> None:
        """Run every job. Those that the workers do not suit get others, after the rest."""
        with contextlib.ExitStack() as stack:
            for scan in self._scans:
                stack.enter_context(scan.held)
            while True:
                with self._pool:
                    self._drain()
                if not self._deferred:
                    return
                self._waiting, self._deferred = deque(self._deferred), []
                self._pool = self._new_pool(len(self._waiting))

    def _drain(self) -> None:
        try:
            while self._waiting or self._threads or self._ended:
                self._threads = [pair for pair in self._threads if pair[0].is_alive()]
                is_deciding = not all(share.is_decided.is_set() for _, share in self._threads)
                if self._waiting and not is_deciding and len(self._threads) < _MOST_AT_ONCE:
                    self._start(self._waiting.popleft())
                while self._ended:
                    self._end(self._ended.popleft())
                self._show_progress()
                time.sleep(_POLL_SECONDS)
        except BaseException:
            self.is_stopped = True
            for thread, _ in self._threads:
                thread.join()
            raise

    def _start(self, job: _QueuedJob) -> None:
        listener = _JobListener(self, job, self._listener)
        share = self._pool.share(listener)
        thread = threading.Thread(target=self._attempt, args=(job, listener, share), daemon=True)
        thread.start()
        self._threads.append((thread, share))

    def _attempt(self, job: _QueuedJob, listener: Listener, share: ClusterShare) -> None:
        try:
            if parts := job.run(listener, share):
                self._waiting.extendleft(reversed(parts))
                return
        except NeedsOtherWorkersError:
            self._deferred.append(job)
            return
        except KeyboardInterrupt:
            return
        except Exception as error:
            # Its traceback would keep the scan's sample in memory.
            job.scan.errors[job.step] = error.with_traceback(None)
        self._ended.append(job)

    def _end(self, job: _QueuedJob) -> None:
        scan = job.scan
        scan.done[job.step], scan.running = 1.0, scan.running - 1
        if scan.running:
            return
        scan.held.close()
        if scan.series and len(scan.done) > 1:
            listener = self._listener if self.is_alone else NamedListener(scan.name, self._listener)
            for text in read_output_status(scan.request.place).warnings:
                listener.note(f"{WARNING}: {text}")
        scan.series = None
        self._at_end(scan)

    def _show_progress(self) -> None:
        if not self.is_alone:
            done = sum(sum(scan.done) / len(scan.done) for scan in self._scans)
            self._listener.progress("Scans", done, len(self._scans))
        elif len(steps := self._scans[0].done) > 1:
            self._listener.progress("Steps", sum(steps), len(steps))

    def _begin(
        self, scan: Submission, listener: Listener, share: ClusterShare
    ) -> Sequence[_QueuedJob] | None:
        """Run a scan's job or, if it is a series, open its root and return its steps' jobs."""
        request = scan.request
        if request.command == "import":
            make_scan(request, listener, share=share)
            return None
        if not (series := scan.series or find_series(request, listener)):
            submit(request, listener, share=share)
            return None
        scan.series, self._pool.jobs = series, self._pool.jobs + series.steps - 1
        with contextlib.ExitStack() as stack:
            root = stack.enter_context(Destination(request.place, listener))
            shared = open_root(series, request, root, share, listener)
            status = read_output_status(request.place)
            if status.total:
                slices = so_many_are(status.done, status.total, "slice")
                listener.note(f"Resuming: {slices} done already")
            if status.state != "complete":
                root.sign()
            scan.held.push(stack.pop_all())
        scan.done, scan.running = [0.0] * series.steps, series.steps

        def run_step(step: int, listener: Listener, share: ClusterShare) -> None:
            of_step = replace(request, place=step_place(request.place, step), overwrite=False)
            submit(of_step, listener, None, share, partial(series.open_step, step, shared))

        return [_QueuedJob(scan, step, partial(run_step, step)) for step in range(series.steps)]


class _JobListener(Listener):
    """Hears one job, in its thread, and stops it when the command is interrupted."""

    def __init__(self, queue: JobQueue, job: _QueuedJob, listener: Listener) -> None:
        self._queue, self._scan, self._step = queue, job.scan, job.step
        self._listener = listener if queue.is_alone else NamedListener(job.scan.name, listener)

    def note(self, line: str) -> None:
        """Pass on a notice unless it repeats one. A series' warnings wait for its end."""
        self._stop_if_asked()
        topic, key = line.partition(": ")[0], line
        if topic in _ROUTINE:
            text = line.replace(self._scan.request.name, "")
            if self._queue.last_said.get(topic) == text:
                return
            self._queue.last_said[topic] = text
        is_of_a_step = len(self._scan.done) > 1
        if is_of_a_step and topic in _OF_EACH_STEP:
            key = line = line.replace(": ", f": step {self._step}: ", 1)
        elif self._scan.series:
            # Lines that differ only in their numbers count as one.
            key = topic if topic in ("Center", "Axes") else re.sub(r"[-+\d.e]+", "", line)
        held_back = (WARNING, "Step", "Resuming" if is_of_a_step else "Left out")
        is_held_back = self._scan.series and topic in held_back
        if key not in self._scan.said and not is_held_back:
            self._scan.said.add(key)
            self._listener.note(line)

    def progress(self, stage: str, done: float, total: float) -> None:
        self._stop_if_asked()
        is_an_import = self._scan.request.command == "import"
        if stage == (INGEST_TITLES["slices"] if is_an_import else "Solving"):
            # A job counts as done only once it has ended.
            self._scan.done[self._step] = 0.99 * done / total

    def _stop_if_asked(self) -> None:
        if self._queue.is_stopped:
            raise KeyboardInterrupt
