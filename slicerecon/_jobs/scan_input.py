"""A job's input: its recipe, decided now or kept from before, and the way that it is read."""

import contextlib
import glob
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from .._calibrate.adopting import calibrate
from .._calibrate.deciding import decide
from .._calibrate.fingerprints import fingerprint
from .._calibrate.recipe import Recipe
from .._calibrate.sampling import Gather, keeping_the_sample, rows_of_slab
from .._calibrate.survey import Survey, survey
from .._clusters.cluster import Cluster
from .._common.listener import INGEST_TITLES, Journal, Listener
from .._common.names import is_url
from .._common.text import Attributes
from .._errors import SliceReconError
from .._io import stack as stacks
from .._io.stack import Stack, reading
from .._io.stamps import Stamp
from .._io.versions import upgraded_attributes
from .._settings import ReadingSettings, SolverSettings, is_plain_fbp, select
from .._solvers.coupling import HALO
from .._store import arrays, metadata, places, scans
from .._store.comparisons import members
from .._store.scans import IngestPlan, passes_of
from .._tasks.ingest import FIELDS, Ingest, Ingester, fields_checksum
from .._tasks.input_ref import InputRef, read_sample
from .._tasks.job import RawInput
from .._tasks.plans import make_plan
from .._tasks.stages import Stage, extras_of, plan_ingest, stages_left
from .capacity import check_reading, draft_recipe
from .files_read import files_of_values, other_files
from .request import Request
from .tuning import tuned, with_axial_correlation, with_stored_correlation
from .unfinished_inputs import refuse_unwritten, warn_of_writers

# Up to these, the client ingests sooner than a cluster starts: bytes read, pixel-views simulated.
_SMALL_INPUT, _SMALL_SIMULATION = 2**26, 5e9
# A cone's pixel-view counts as this many, which allows 1e9 of them. Each was measured at 1.4 ns on
# one core, so that is 1.4 s.
_CONE_WEIGHT = 5


@dataclass(frozen=True)
class ScanInput:
    """A job's opened input, with its recipe and the ways by which workers reach it."""

    # What this command finds and asks for, which may differ from what a kept recipe has.
    found: Survey
    recipe: Recipe
    fingerprint: str
    # None where only the client can read the input.
    input_ref: InputRef | None
    # A Zarr store from which workers can read these very sinograms, if there is one.
    store: str | None
    # Of the files from which values are read, as they were before any was.
    stamp: Stamp
    # Patterns of those, of the other files that the job reads, and of what they were made from.
    files: tuple[str, ...]
    # Where workers may correct rows and run a cone's kernels, and by which pair they solve there.
    device: str = "cpu"
    projector: str = "native"
    # Whether the sinograms go to a scan of the job's own, and whether that outlasts the job.
    stores_scan: bool = True
    keeps_scan: bool = True

    @cached_property
    def plan(self) -> IngestPlan:
        return plan_ingest(self.found.frames, self.recipe, self.stores_scan)

    @property
    def needs_a_scan(self) -> bool:
        """Whether the job has a scan of its own, if only for scratch files."""
        return self.store is None and (self.stores_scan or bool(passes_of(self.recipe, self.plan)))

    @property
    def raw(self) -> RawInput | None:
        """The input as the solving tasks read it, unless they read a scan store."""
        if self.store or self.stores_scan or self.input_ref is None:
            return None
        return RawInput(self.input_ref, self.stamp, self.plan)

    def stamp_of(self, rows: range) -> Stamp:
        """Stamp the files that hold these rows of a store which workers read in place."""
        if self.store is None or "slice" not in self.found.axes:
            return Stamp()
        place, axis = places.as_place(self.store), self.found.axes.index("slice")
        with reading(place):
            files = arrays.files_of_rows(place, "sinogram", axis, rows)
        return Stamp.of(self.stamp.name, files if is_url(place) else map(glob.escape, files))

    def ingest(self, place: str, token: str | None, scan: str) -> Ingest:
        """Return what a worker needs to fill the store `scan`, under the lease of `place`."""
        return Ingest(
            place=place,
            token=token,
            scan=scan,
            input_ref=self.input_ref,
            stamp=self.stamp,
            device=self.device,
            projector=self.projector,
        )

    @property
    def is_small(self) -> bool:
        """Whether the client would ingest it sooner than a cluster starts."""
        data, settings = self.found.frames.data, self.recipe.to_simulate
        pixels = len(self.recipe.rows) * math.prod(data.shape[1:])
        work = pixels * settings.views * settings.oversample**2 if settings else 0
        if self.recipe.cone:
            fan = self.recipe.conversion().cone.fan
            work += (
                len(self.recipe.corrected_rows) * math.prod(fan.shape) * fan.views * _CONE_WEIGHT
            )
        return data.nbytes <= _SMALL_INPUT and work <= _SMALL_SIMULATION

    def create_scan(self, place: str, identity: Attributes) -> None:
        """Make the empty scan store of this input, with the plan of its ingest."""
        extras = extras_of(self.found.frames, self.recipe)
        scans.create_scan(
            place, self.recipe, self.plan, extras, {"identity": identity} | self.of_fields()
        )

    def of_fields(self) -> Attributes:
        """Return the attributes that record the checksum of the flats and darks."""
        with self.stamp.unchanged():
            return {"checksums": {FIELDS: fields_checksum(self.found.frames)}}

    def stages_left(self, scan: str) -> list[Stage]:
        """List the stages of ingest that a scan store still needs."""
        if done := scans.read_ingested(scan):
            return stages_left(self.recipe, done)
        return [Stage("finish")] if places.exists(f"{scan}/ingest") else []

    def ingest_here(self, ingest: Ingest, listener: Listener) -> None:
        """Run the stages of the ingest in the client, as workers would."""
        ingester, stages = Ingester(ingest, self.found.frames), self.stages_left(ingest.scan)
        for kind, group in groupby(stages, key=lambda stage: stage.kind):
            alike = list(group)
            left = sum(len(stage.span) for stage in alike)
            total = len(self.recipe.rows) if kind == "slices" else left
            for stage in alike:
                ingester.run(stage)
                left -= len(stage.span)
                if kind in INGEST_TITLES:
                    listener.progress(INGEST_TITLES[kind], total - left, total)
        note_repairs(ingest.scan, listener)

    def has_changed(self, scan: str, listener: Listener) -> bool:
        """Whether any value that this store has a checksum of is different now.

        Scratch files that are damaged prove nothing, and are removed first.
        """
        if (
            not metadata.is_ours(scan)
            or metadata.damaged_files(scan)
            or not scans.read_recipe(scan)
        ):
            return False
        ingester = Ingester(self.ingest(scan, None, scan), self.found.frames)
        if (ingested := scans.read_ingested(scan)) and not ingested.plan.has_frames:
            ingester.discard_damaged()
        checksums = scans.read_checksums(scan)
        for done, (name, checksum) in enumerate(checksums.items(), 1):
            if ingester.checksum(Stage.named(name)) != checksum:
                return True
            listener.progress("Rereading", done, len(checksums))
        return False


def note_repairs(scan: str, listener: Listener) -> None:
    """Tell the user which values were filled in during a scan's ingest."""
    if repairs := (places.read_attributes(scan) or {}).get("repairs"):
        listener.note("Repaired", repairs)


def gatherer(input_ref: InputRef | None, data: Stack, cluster: Cluster) -> Gather:
    """Make the function that reads sample rows on the workers, or failing that in the client."""

    def gather(rows: Sequence[int], parts: Sequence[slice]) -> Iterable[np.ndarray]:
        if input_ref and (cluster.threads or not cluster.is_external):
            # Its workers may not see the input, or may die of reading it.
            with contextlib.suppress(SliceReconError):
                return cluster.map(partial(read_sample, input_ref, rows), parts)
        return map(partial(rows_of_slab, data, rows), parts)

    return gather


def open_input(
    request: Request,
    stored: Attributes | None,
    cluster: Cluster,
    listener: Listener,
    check_sizes: Callable[[ScanInput], object],
) -> ScanInput:
    """Open a job's input, and decide its recipe or take that of the job that is resumed.

    `stored` is what the output records of the job that began it, if that is to be resumed.
    `check_sizes` is given a draft of a new job's input before any of its values is read.
    """
    journal = Journal(listener)
    if isinstance(request.given, str | os.PathLike):
        metadata.refuse_damaged(places.as_place(request.given))
    found = survey(request.given, request.reading, request.simulation, journal, request.command)
    data, patterns = found.frames.data, files_of_values(request, found)
    with reading(request.name):
        stamp = Stamp.of(request.name, patterns)
        check_reading(found, request)
        refuse_unwritten(found)
    # Workers read a slice at a time, so a chunk of many slices would be read over and over.
    is_by_slice = data.chunks[0] <= 16 or data.nbytes <= stacks.SLAB_BYTES // 8
    store = found.source.store if found.is_preprocessed and is_by_slice else None
    files = tuple(dict.fromkeys([*patterns, *other_files(request)]))
    given = ScanInput(found, draft_recipe(found, request), "", None, store, stamp, files)
    if request.solves:
        given = replace(given, device=request.cluster.device)
    if stored is None:
        check_sizes(given)
        warn_of_writers(found, stamp, journal)
    with stamp.unchanged():
        if not store:
            input_ref = InputRef.of(request.given, request.reading, found.axes, found.frames)
            given = replace(given, input_ref=input_ref)
        if stored is not None:
            return _resumed(given, request, stored, journal)
        given = replace(given, fingerprint=fingerprint(found, bool(store)))

        def tune(recipe: Recipe, choices: list[SolverSettings], gather: Gather) -> Recipe:
            is_compared, correction = bool(request.grid), request.python.correction
            return tuned(recipe, found.frames, choices, is_compared, gather, correction)

        return decided(given, request, request.reading, cluster, journal, tune)


def decided(
    draft: ScanInput,
    request: Request,
    settings: ReadingSettings,
    cluster: Cluster,
    journal: Journal,
    tune: Callable[[Recipe, list[SolverSettings], Gather], Recipe],
) -> ScanInput:
    """Replace an input's draft recipe by one that is decided from a sample of its values.

    `tune` adds what the job's solver settings need of the whole volume, unless it only imports.
    """
    span, count = request.volume.slices, draft.recipe.count
    choices = make_plan(request.volume.plan, request.solver, count).all_settings + request.choices
    if any(choice.across_slices for choice in choices):
        wanted = select(span, count)
        span = f"{max(wanted.start - HALO, 0)}:{wanted.stop + HALO}"
    gather = gatherer(draft.input_ref, draft.found.frames.data, cluster)
    with keeping_the_sample():
        recipe = calibrate(draft.found, settings, span, journal, gather, not request.is_a_look)
        if store := draft.found.source.store:
            recipe = with_stored_correlation(recipe, places.as_place(store))
        if draft.store is None:
            # Whatever this job's settings, a later one may read the scan that it stores.
            recipe = with_axial_correlation(recipe, draft.found.frames)
        if not request.solves:
            return replace(draft, recipe=recipe)
        recipe = tune(recipe, choices, gather)
    # Plain FBP of a cone is FDK, whose images the ingest makes. A comparison may gain such a run.
    has_plain_fbp = any(map(is_plain_fbp, choices))
    if recipe.cone and (has_plain_fbp or request.grid):
        recipe = replace(recipe, cone=replace(recipe.cone, keeps_fdk=True))
    return replace(draft, recipe=recipe)


def _resumed(given: ScanInput, request: Request, stored: Attributes, journal: Journal) -> ScanInput:
    """Give the input the recipe of the job that is resumed."""
    with (
        places.accessing(request.place),
        reading(f"{places.shown(request.place)} (--overwrite starts afresh)"),
    ):
        kept = scans.read_recipe(request.place)
        centers = (
            np.empty(0) if kept else arrays.open_array(members(request.place)[-1], "center")[:]
        )
    # The first release stored no recipe, and hashed all of its input.
    seen = fingerprint(given.found, bool(given.store), is_of_all=kept is None)
    if kept is None:
        # What the result's scan and attributes have settled must not be decided otherwise.
        settled = replace(
            request.reading, center=centers.tolist(), repair="none", direction="given"
        )
        settled = replace(settled, shifts="none", offset="detector")
        found = replace(given.found, shifts=None)
        kept = decide(found, settled, stored.get("slices"), Journal(Listener())).recipe
    elif seen == upgraded_attributes(stored).get("input_fingerprint", seen):
        for decision in kept.decisions:
            journal.record(*decision)
    return replace(given, recipe=kept, fingerprint=seen)
