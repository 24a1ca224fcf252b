"""The one kind of job: some inputs, each with its outputs, on one cluster.

One scan, many, a series and an import differ only in their list. This thread calibrates each part
in turn, while the workers solve the earlier ones. A part gets the result that it would get alone,
and fails alone.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

from distributed import Client

from .._clusters.cluster import Cluster
from .._common.listener import INGEST_TITLES, WARNING, Listener, NamedListener
from .._common.text import plural, so_many_are, spans_text
from .._errors import describe
from .._settings import ClusterSettings
from .._store.destination import Destination
from .._store.output_status import read_output_status
from .._store.series import step_place
from . import importing, submit
from .launch import Prepared, launch, see_through
from .request import Request
from .series_input import find_series
from .series_stores import open_root

# One part is solved, and two wait, in case the next takes long to calibrate.
_MOST_AT_ONCE = 3
_POLL_SECONDS = 0.25
# These differ from step to step of a series. Any other topic is said once for all steps.
_OF_EACH_STEP = ("Left out", "Damaged", "Repaired")
# These are said of a scan only where they differ from the scan before.
_ROUTINE = {"Array", "Scan", "Axes", "Angles", "Signal", "Geometry", "Method", "Resolution"}
_ROUTINE |= {"Hint", "Kernels", "Rings"}

Prepare = Callable[[Destination, Cluster, Listener], Prepared]


@dataclass(eq=False)
class Submission:
    """One input of a job, and what has become of it."""

    request: Request
    # What messages and Python's dict call it. No other input of the job has this name.
    name: str
    is_a_series: bool = False
    # For each of its parts, the share that is done.
    done: list[float] = field(default_factory=lambda: [0.0])
    # The error of each step that has failed. A plain scan is step 0.
    errors: dict[int, Exception] = field(default_factory=dict)
    has_ended: bool = False
    # The notices that have been passed on, so that no step repeats another's.
    said: set[object] = field(default_factory=set)
    # A series' root, which is held until its last step ends.
    held: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @property
    def error(self) -> str:
        if not self.errors:
            return ""
        steps = sorted(self.errors)
        where = f"{plural('step', len(steps))} {spans_text(steps)}: " if len(self.done) > 1 else ""
        return where + describe(self.errors[steps[0]])


class Job:
    """Takes inputs one by one. `at_end` is called as each ends, whether or not it has failed."""

    def __init__(
        self,
        settings: ClusterSettings,
        client: Client | None,
        listener: Listener,
        at_end: Callable[[Submission], None] = lambda _: None,
        show_progress: Callable[[], None] = lambda: None,
    ) -> None:
        self._listener, self._at_end, self._show_progress = listener, at_end, show_progress
        self._cluster = Cluster(settings, client, listener)
        self._threads = ThreadPoolExecutor(_MOST_AT_ONCE, "slicerecon-job")
        self._running: dict[Future[None], tuple[Submission, int]] = {}
        self._ranks, self._is_stopped = itertools.count(), threading.Event()
        self._last_said: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._cluster, self._threads:
            try:
                while self._running and failure is None:
                    self.wait(_POLL_SECONDS)
            finally:
                self._is_stopped.set()
                self._cluster.may_be_kept &= failure is None
                wait(self._running)
                for scan, _step in self._running.values():
                    scan.held.close()

    @property
    def is_idle(self) -> bool:
        return not self._running

    def add(self, scan: Submission) -> None:
        """Calibrate an input, or each step of a series, and hand its tasks to the workers."""
        parts = list[tuple[Request, Prepare]]()
        try:
            with self._failing_alone(scan, 0):
                parts = self._parts_of(scan)
            for step, (request, prepare) in enumerate(parts):
                self.wait(0)
                while len(self._running) >= _MOST_AT_ONCE:
                    self.wait(_POLL_SECONDS)
                with self._failing_alone(scan, step):
                    self._begin(scan, step, request, prepare)
        except BaseException:
            scan.held.close()
            raise
        self._end_if_done(scan)

    def wait(self, seconds: float) -> None:
        """Wait up to so long for a part to end, and see to those that have."""
        for future in wait(self._running, seconds, FIRST_COMPLETED).done:
            scan, step = self._running.pop(future)
            with self._failing_alone(scan, step):
                future.result()
                scan.done[step] = 1.0
            self._end_if_done(scan)
        self._show_progress()

    def _parts_of(self, scan: Submission) -> list[tuple[Request, Prepare]]:
        request, listener = scan.request, self._listener_of(scan, 0)
        if not request.solves:
            return [(request, partial(importing.prepare, request))]
        if request.grid or not (series := find_series(request, listener)):
            return [(request, partial(submit.prepare, request))]
        scan.is_a_series, listener = True, self._listener_of(scan, 0, is_of_a_series=True)
        request = replace(request, company=max(request.company, 1) * series.steps)
        root = scan.held.enter_context(Destination(request.place, listener))
        shared = open_root(series, request, root, self._cluster, listener)
        if (status := read_output_status(request.place)).total:
            slices = so_many_are(status.done, status.total, "slice")
            listener.note("Resuming", f"{slices} done already")
        if status.state != "complete":
            root.sign()
        scan.done, parts = [0.0] * series.steps, list[tuple[Request, Prepare]]()
        for step in range(series.steps):
            own = replace(request, place=step_place(request.place, step), overwrite=False)
            opener = partial(series.open_step, step, shared)
            parts.append((own, partial(submit.prepare, own, open_given=opener)))
        return parts

    def _begin(self, scan: Submission, step: int, request: Request, prepare: Prepare) -> None:
        listener, cluster = self._listener_of(scan, step, scan.is_a_series), self._cluster
        with contextlib.ExitStack() as stack:
            destination = stack.enter_context(Destination(request.place, listener))
            prepared = prepare(destination, cluster, listener)
            if (schedule := launch(prepared, destination, cluster, listener)) is None:
                scan.done[step] = 1.0
                return
            client, rank = cluster.client(schedule.local), next(self._ranks)
            held = stack.pop_all()

        def attend() -> None:
            with held:
                see_through(client, schedule, destination.claim, listener, rank, self._is_stopped)

        self._running[future := self._threads.submit(attend)] = scan, step
        cluster.serve_until(future)

    @contextlib.contextmanager
    def _failing_alone(self, scan: Submission, step: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Some of its tasks may still be running.
            self._cluster.may_be_kept = False
            # Among many, a traceback would keep each failed scan's sample in memory.
            scan.errors[step] = error.with_traceback(None) if scan.request.company else error
            scan.done[step] = 1.0

    def _end_if_done(self, scan: Submission) -> None:
        if scan.has_ended or min(scan.done) < 1:
            return
        scan.has_ended = True
        scan.held.close()
        if len(scan.done) > 1:
            for text in read_output_status(scan.request.place).warnings:
                self._named(scan).note(WARNING, text)
        self._at_end(scan)

    def _named(self, scan: Submission) -> Listener:
        return NamedListener(scan.name, self._listener) if scan.request.company else self._listener

    def _listener_of(self, scan: Submission, step: int, is_of_a_series: bool = False) -> Listener:
        if not (scan.request.company or is_of_a_series):
            return self._listener
        return _PartListener(scan, step, self._named(scan), self._last_said)


class _PartListener(Listener):
    """Hears one part among several, and passes on what repeats no other's notice."""

    def __init__(
        self, scan: Submission, step: int, listener: Listener, last_said: dict[str, str]
    ) -> None:
        self._scan, self._step, self._listener, self._last_said = scan, step, listener, last_said

    def note(self, topic: str, text: str) -> None:
        scan, is_of_a_step = self._scan, len(self._scan.done) > 1
        if topic in _ROUTINE:
            if self._last_said.get(topic) == (plain := text.replace(scan.request.name, "")):
                return
            self._last_said[topic] = plain
        key: object = (topic, text)
        if is_of_a_step and topic in _OF_EACH_STEP:
            key = text = f"step {self._step}: {text}"
        elif is_of_a_step:
            key = topic
        # A series' warnings wait for its end, and its root says how much is done.
        held_back = (WARNING, "Step", "Resuming" if is_of_a_step else "Left out")
        if key not in scan.said and not (scan.is_a_series and topic in held_back):
            scan.said |= {key, topic}
            self._listener.note(topic, text)

    def progress(self, stage: str, done: float, total: float) -> None:
        if stage == ("Solving" if self._scan.request.solves else INGEST_TITLES["slices"]):
            # A part counts as done only once it has ended.
            self._scan.done[self._step] = 0.99 * done / total
