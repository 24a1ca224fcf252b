"""How far a job is, read from its store."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._krylov.problem import Status
from .._scans.stack import reading
from . import arrays, lease
from .comparisons import members
from .places import shown
from .results import check_result


@dataclass(frozen=True)
class Progress:
    counts: dict[str, int]
    running: bool
    seconds_left: float | None

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def done(self) -> int:
        return self.total - self.counts["pending"]

    @property
    def state(self) -> str:
        if self.counts["pending"]:
            return "running" if self.running else "stopped"
        return "failed" if self.counts["failed"] else "complete"

    def as_json(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "total": self.total,
            "done": self.done,
            "pending": self.counts["pending"],
            "failed": self.counts["failed"],
            "counts": self.counts,
            "seconds_left": self.seconds_left,
        }


def read_statuses(stores: list[str]) -> np.ndarray:
    """As (store, slice)."""
    with reading(f"the status of {shown(stores[0])} (running the job again repairs it)"):
        return np.array([arrays.open_array(store, "status")[:] for store in stores])


def read_progress(place: str) -> Progress:
    stores = members(place)
    check_result(stores[0])
    # The lease is read first, so that a job that ends just now is not called stopped.
    running, signed = lease.is_running(place), lease.read_lease(place)
    statuses = read_statuses(stores)
    counts = {str(status): int(np.count_nonzero(statuses == status)) for status in Status}
    fresh = statuses.size - counts["pending"] - signed.get("done_before", 0)
    left = None
    if running and fresh > 0 and "started" in signed:
        left = round((time.time() - signed["started"]) / fresh * counts["pending"], 1)
    return Progress(counts, running, left)
