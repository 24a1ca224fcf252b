"""How far a job is, read from its store."""

import time
from dataclasses import dataclass, replace

import numpy as np

from .._common.listener import INGEST_TITLES
from .._common.names import is_url
from .._common.text import Attributes
from .._errors import SliceReconError
from .._io.stack import reading
from .._io.versions import stored_warnings
from .._solvers.problem import Status
from . import arrays, lease
from .chunks import Chunks
from .comparisons import members
from .losses import damaged_slices, describe_damage
from .metadata import is_ours, refuse_damaged
from .places import accessing, children, read_attributes, shown
from .results import check_result
from .scans import Ingested, is_finished, passes_of, read_ingested, read_recipe


@dataclass(frozen=True)
class Progress:
    """The slices of one job counted by status, and whether the job is running."""

    counts: dict[str, int]
    running: bool
    seconds_left: float | None
    # While the scan is still being ingested.
    ingested: Ingested | None = None
    # Whether the job makes a scan, and solves nothing.
    is_an_import: bool = False
    warnings: tuple[str, ...] = ()
    # The numbers of finished slices that have lost a chunk, if those were looked for.
    damaged: tuple[int, ...] = ()
    # As `stage`, while an ingest has yet to come to storing slices.
    early_stage: tuple[str, int, int] | None = None

    @property
    def stage(self) -> tuple[str, int, int]:
        """The stage that the job is at, how much of that is done, and of how much."""
        if self.early_stage:
            return self.early_stage
        if (scan := self.ingested) and scan.plan.stores and (self.is_an_import or not self.done):
            return INGEST_TITLES["slices"], scan.slices, scan.plan.slices
        return INGEST_TITLES["slices"] if self.is_an_import else "Solving", self.done, self.total

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def done(self) -> int:
        return self.total - self.counts["pending"]

    @property
    def state(self) -> str:
        if self.damaged and not (self.running and self.counts["pending"]):
            return "damaged"
        if self.counts["pending"]:
            return "running" if self.running else "stopped"
        return "failed" if self.counts["failed"] else "complete"

    def as_json(self) -> Attributes:
        return {
            "state": self.state,
            "total": self.total,
            "done": self.done,
            "pending": self.counts["pending"],
            "failed": self.counts["failed"],
            "damaged": len(self.damaged),
            "counts": self.counts,
            "seconds_left": self.seconds_left,
            "stage": self.stage[0].lower(),
            "stage_share": round(self.stage[1] / self.stage[2], 3),
            "warnings": list(self.warnings),
        }


def read_statuses(stores: list[str]) -> np.ndarray:
    """Read the status codes of several result stores, as (store, slice)."""
    with reading(f"the status of {shown(stores[0])} (running the job again repairs it)"):
        # NFS remembers for up to a minute that a name was missing, until its folder is listed.
        for store in (store for store in stores if not is_url(store)):
            children(f"{store}/status")
            children(f"{store}/status/c")
        return np.array([_whole(Chunks(f"{store}/status")) for store in stores])


def _whole(array: Chunks) -> np.ndarray:
    return array.read(range(array.shape[0]))


def read_checked_progress(place: str) -> Progress:
    """Read a job's progress and look for damaged slices. Raises on damaged metadata."""
    with accessing(place):
        is_whole = "sinogram" not in children(place) or is_finished(place)
        if not is_whole and not lease.is_running(place):
            refuse_damaged(place)
    damaged = tuple(damaged_slices(place)) if is_whole else ()
    try:
        return replace(read_progress(place), damaged=damaged)
    except SliceReconError:
        if damaged:
            raise SliceReconError(describe_damage(place, damaged)) from None
        raise


def read_progress(place: str) -> Progress:
    """Read a job's progress, without looking for damage."""
    # The lease is read first, so that a job that ends just now is not called stopped.
    with accessing(place):
        running, signed = lease.is_running(place), lease.read_lease(place)
        is_an_import = "sinogram" in children(place)
        ingested = read_ingested(scan := place if is_an_import else f"{place}/scan")
        early = _early_stage(scan, ingested) if ingested else None
        is_imported = is_an_import and is_ours(place) and is_finished(place)
    if is_imported or (is_an_import and (ingested or signed)):
        with reading(shown(place)):
            total = arrays.open_array(place, "slice" if is_imported else "sinogram").shape[0]
        # The last slice counts once the store is finished.
        stored = min(ingested.slices, total - 1) if ingested else total
        counts = {"pending": total - stored, "failed": 0, "stored": stored}
    else:
        stores = members(place)
        check_result(stores[0])
        statuses = read_statuses(stores)
        counts = {str(status): int(np.count_nonzero(statuses == status)) for status in Status}
    fresh = sum(counts.values()) - counts["pending"] - signed.get("done_before", 0)
    left = None
    if running and fresh > 0 and "started" in signed:
        left = round((time.time() - signed["started"]) / fresh * counts["pending"], 1)
    return Progress(counts, running, left, ingested, is_an_import, read_warnings(place), (), early)


def _early_stage(scan: str, ingested: Ingested) -> tuple[str, int, int] | None:
    """Return the first unfinished one of the stages that come before slices are stored."""
    stages = ingested.plan.passes
    # Where the plan stores sinograms, only a cone has a coverage, which spares reading the recipe.
    if not ingested.blocks and (not ingested.plan.stores or "coverage" in children(scan)):
        with reading(shown(scan)):
            recipe = read_recipe(scan)
            stages = passes_of(recipe, ingested.plan) if recipe else stages
    for kind, spans in stages.items():
        done = sum(len(span) for span in spans if ingested.has(kind, span))
        if done < (total := sum(map(len, spans))):
            return INGEST_TITLES[kind], done, total
    return None


def read_warnings(place: str) -> tuple[str, ...]:
    """Read a result's or a scan's warnings. An unfinished import has them only in its recipe."""
    with accessing(place):
        attributes = read_attributes(place) or {}
        recipe = read_recipe(place) if attributes.get("unfinished") else None
    return tuple(recipe.warnings if recipe else stored_warnings(attributes))
