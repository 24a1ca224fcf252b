"""A job's input: its recipe, decided now or kept from before, and how it reaches a scan store."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._clusters.cluster import Cluster
from .._corrections.vacuum import Vacuum
from .._errors import SliceReconError
from .._formats import stack as stacks
from .._formats.stack import Stack, reading
from .._listener import Journal, Listener
from .._recipe.deciding import decide
from .._recipe.fingerprints import fingerprint, is_as_first_read
from .._recipe.recipe import Recipe
from .._recipe.sample import Gather, rows_of_slab
from .._recipe.survey import Survey, survey, with_flags
from .._scan_geometry import ScanGeometry
from .._store import arrays, places, scans
from .._store.comparisons import members
from .._tasks.ingest import Ingest, Ingester, Stage, extras_of, plan_cuts, stages_left
from .._tasks.origin import Origin, read_sample
from .._text import Attributes
from .request import Request

# Up to these, the client ingests sooner than a cluster starts: bytes read, pixel-views simulated.
_SMALL_INPUT, _SMALL_SIMULATION = 2**26, 5e9


@dataclass(frozen=True)
class ScanInput:
    # What this command finds and asks for, which may differ from what a kept recipe has.
    found: Survey
    recipe: Recipe
    fingerprint: str
    # None where only the client can read the input.
    origin: Origin | None
    # A Zarr store from which workers can read these very sinograms, if there is one.
    store: str | None

    @property
    def is_small(self) -> bool:
        data, settings = self.found.frames.data, self.recipe.to_simulate
        pixels = len(self.recipe.rows) * math.prod(data.shape[1:])
        work = pixels * settings.views * settings.oversample**2 if settings else 0
        return data.nbytes <= _SMALL_INPUT and work <= _SMALL_SIMULATION

    def create_scan(self, place: str, identity: Attributes) -> None:
        frames, recipe = self.found.frames, self.recipe
        scans.create_scan(
            place, recipe, plan_cuts(frames, recipe), extras_of(frames, recipe), identity
        )

    def stages_left(self, scan: str) -> list[Stage]:
        if done := scans.read_ingested(scan):
            return stages_left(self.recipe, done)
        return [Stage("finish")] if places.exists(f"{scan}/ingest") else []

    def ingest_here(self, ingest: Ingest, listener: Listener) -> None:
        """Runs the workers' stages in the client."""
        ingester, stages = Ingester(ingest, self.found.frames), self.stages_left(ingest.scan)
        parts = [stage for stage in stages if stage.kind == "part"]
        for stage in stages:
            ingester.run(stage)
            if stage.kind == "part":
                listener.progress("Reading", parts.index(stage) + 1, len(parts))
            elif stage.kind == "slices":
                listener.progress("Importing", stage.span.stop, len(self.recipe.rows))
        note_repairs(ingest.scan, listener)

    def has_changed(self, scan: str, listener: Listener) -> bool:
        """Whether any value that went into this scan store is different now. It reads them all."""
        if not (checksums := scans.read_checksums(scan)) or not scans.read_recipe(scan):
            return False
        ingester = Ingester(
            Ingest(place=scan, token=None, scan=scan, origin=None), self.found.frames
        )
        for done, (name, checksum) in enumerate(checksums.items(), 1):
            if ingester.checksum(Stage.named(name)) != checksum:
                return True
            listener.progress("Rereading", done, len(checksums))
        return False


def note_repairs(scan: str, listener: Listener) -> None:
    if repairs := (places.read_attributes(scan) or {}).get("repairs"):
        listener.note(f"Repaired: {repairs}")


def gatherer(origin: Origin | None, data: Stack, cluster: Cluster) -> Gather:
    def gather(rows: Sequence[int], parts: Sequence[slice]) -> Iterable[np.ndarray]:
        if origin and (cluster.threads or not cluster.is_external):
            # Its workers may not see the input, or may die of reading it.
            with contextlib.suppress(SliceReconError):
                return cluster.map(partial(read_sample, origin, rows), parts)
        return map(partial(rows_of_slab, data, rows), parts)

    return gather


def open_input(
    request: Request, stored: Attributes | None, cluster: Cluster, listener: Listener
) -> ScanInput:
    """`stored` is what the output records of the job that began it, if that is to be resumed."""
    journal = Journal(listener)
    is_old = is_as_first_read(stored)
    found = survey(
        request.given, request.reading, request.simulation, journal, request.command, is_old
    )
    data = found.frames.data
    # Workers read a slice at a time, so a chunk of many slices would be read over and over.
    is_by_slice = data.chunks[0] <= 16 or data.nbytes <= stacks.SLAB_BYTES // 8
    store = found.source.store if found.is_as_it_is and is_by_slice else None
    origin = None if store else Origin.of(request.given, request.reading, found.axes, found.frames)
    origin = origin and replace(origin, as_first_read=is_old)
    if stored is None:
        seen, gather = fingerprint(found, bool(store)), gatherer(origin, data, cluster)
        recipe = decide(found, request.reading, request.volume.slices, journal, gather)
        return ScanInput(found, recipe, seen, origin, store)
    with (
        places.accessing(request.place),
        reading(f"{places.shown(request.place)} (--overwrite starts afresh)"),
    ):
        kept = scans.read_recipe(request.place)
        centers = (
            np.empty(0) if kept else arrays.open_array(members(request.place)[-1], "center")[:]
        )
    if kept is None:
        return ScanInput(*_without_a_recipe(found, request, stored, centers, store), origin, store)
    seen = fingerprint(found, bool(store))
    for decision in kept.decisions if seen == stored.get("input_fingerprint", seen) else ():
        journal.record(*decision)
    return ScanInput(found, kept, seen, origin, store)


def _without_a_recipe(
    found: Survey, request: Request, stored: Attributes, centers: np.ndarray, store: str | None
) -> tuple[Survey, Recipe, str]:
    """Such a job mended no frames, hashed all of its input, and may have read less geometry."""
    geometry = replace(found.geometry, affine=None, affine_code=None)
    if not found.is_a_volume:
        layout = ScanGeometry(angles_rad=geometry.angles_rad, bins=geometry.bins)
        geometry = with_flags(layout.with_attributes(stored), request.reading)
    found = replace(found, geometry=geometry)
    seen = fingerprint(found, bool(store), is_of_all=True)
    if seen != stored.get("input_fingerprint") and found.source.geometry.beam == "fan":
        found = replace(found, geometry=geometry.with_angles(0.0 - found.angles_rad))
        seen = fingerprint(found, bool(store), is_of_all=True)
    settings = replace(request.reading, repair="none", exposure="none", center=centers.tolist())
    recipe = decide(found, settings, stored.get("slices"), Journal(Listener()))
    steps = tuple(s for s in recipe.measurement.steps if not isinstance(s, Vacuum))
    recipe = replace(recipe, measurement=replace(recipe.measurement, steps=steps))
    views = recipe.measurement.views
    angles = found.angles_rad[list(views)] if views else found.angles_rad
    return found, replace(recipe, geometry=recipe.geometry.with_angles(angles)), seen
