"""The status of each output in a folder: a result, a scan or a series, or one with no store."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common.text import Attributes
from .._errors import SliceReconError
from .._io.stack import reading
from . import arrays, folders, lease, metadata
from .comparisons import members
from .places import accessing, children, shown
from .progress import read_checked_progress, read_progress
from .series import gathered_warnings, is_begun, step_places

# The worst comes first.
STATES = ("failed", "damaged", "stopped", "running", "waiting", "complete")


@dataclass(frozen=True)
class OutputStatus:
    """The state and figures of one output, as its line in `status` and `report` shows them."""

    place: str
    state: str
    # In slices, over all the steps of a series.
    done: int = 0
    total: int = 0
    failed: int = 0
    damaged: int = 0
    warnings: tuple[str, ...] = ()
    # Why its job broke off, or why its store cannot be read.
    error: str = ""
    # The least and the greatest of its slices' centres.
    center: tuple[float, float] | None = None
    # The time that workers have spent solving it.
    seconds: float = 0.0
    steps: int = 0

    @property
    def name(self) -> str:
        return folders.name_of(self.place)

    @property
    def is_doubtful(self) -> bool:
        """Whether it has failed, is damaged, has stopped or has a warning."""
        return self.state in STATES[:3] or bool(self.warnings)

    @property
    def center_text(self) -> str:
        return " to ".join(dict.fromkeys(f"{end:.2f}" for end in self.center or ()))

    def as_json(self) -> Attributes:
        figures = {name: value for name, value in vars(self).items() if name != "place"}
        figures |= {"pending": self.total - self.done, "seconds": round(self.seconds, 3)}
        return {"name": self.name, "path": shown(self.place)} | figures


def read_output_statuses(place: str, checks: bool = False) -> list[OutputStatus]:
    """Read the status of each output in a folder, or each step of a series. A store has none."""
    if steps := step_places(place):
        metadata.refuse_damaged(place)
        with accessing(place):
            is_awaited = lease.is_running(place)
        return [_of_a_store(step, checks, is_awaited) for step in steps]
    return [read_output_status(output, checks) for output in folders.outputs_in(place)]


def read_output_status(place: str, checks: bool = False) -> OutputStatus:
    """Read the status of one output. With `checks`, damage is looked for too."""
    note = folders.read_note(place)
    is_awaited = folders.is_awaited(note)
    try:
        steps = read_output_statuses(place, checks) if step_places(place) else []
    except SliceReconError as error:
        return OutputStatus(place, "damaged", error=str(error))
    found = _of_a_series(place, steps) if steps else _of_a_store(place, checks, is_awaited)
    # A store that is whole may have refused a command that nobody watched, or be due for one.
    if note.get("error") and (found.state == "stopped" or note.get("unseen")):
        return replace(found, state="failed", error=str(note["error"]))
    return replace(found, state="waiting") if is_awaited and found.state != "running" else found


def overall_state(statuses: Sequence[OutputStatus]) -> str:
    """Return `running` while any output runs or waits, and then the worst of their states."""
    states = {status.state for status in statuses}
    return "running" if states & {"running", "waiting"} else min(states, key=STATES.index)


def tally(statuses: Sequence[OutputStatus]) -> str:
    """Count outputs by state, as in `10 complete, 2 failed; 1 with a warning`."""
    counts = Counter(status.state for status in statuses)
    text = ", ".join(f"{counts[state]:,} {state}" for state in STATES[::-1] if counts[state])
    warned = sum(bool(status.warnings) for status in statuses)
    return text + (f"; {warned:,} with a warning" if warned else "")


def _of_a_store(place: str, checks: bool, is_awaited: bool) -> OutputStatus:
    try:
        with accessing(place):
            is_a_scan = "sinogram" in children(place)
            is_made = is_a_scan or is_begun(place) or metadata.has_spare(place)
            if not (is_made and metadata.is_ours(place)):
                return OutputStatus(place, "waiting" if is_awaited else "stopped")
        progress = read_checked_progress(place) if checks else read_progress(place)
        with reading(shown(place)):
            stores = members(place)
            centers = arrays.open_array(stores[0], "center")[:]
            times = [arrays.open_array(s, "seconds")[:] for s in ([] if is_a_scan else stores)]
    except SliceReconError as error:
        return OutputStatus(place, "damaged", error=str(error))
    return OutputStatus(
        place,
        "waiting" if is_awaited and progress.state == "stopped" else progress.state,
        progress.done,
        progress.total,
        progress.counts["failed"],
        len(progress.damaged),
        progress.warnings,
        center=(float(centers.min()), float(centers.max())),
        seconds=float(np.nansum(times)),
    )


def _of_a_series(place: str, steps: Sequence[OutputStatus]) -> OutputStatus:
    return OutputStatus(
        place,
        overall_state(steps),
        sum(step.done for step in steps),
        max(step.total for step in steps) * len(steps),
        sum(step.failed for step in steps),
        sum(step.damaged for step in steps),
        tuple(gathered_warnings([step.warnings for step in steps])),
        next((step.error for step in steps if step.error), ""),
        next((step.center for step in steps if step.center), None),
        sum(step.seconds for step in steps),
        len(steps),
    )
