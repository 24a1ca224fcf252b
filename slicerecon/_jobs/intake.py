"""Taking in an input: its recipe, decided now or kept from before, and how it reaches a store."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._clusters.cluster import Cluster
from .._errors import SliceReconError
from .._formats import stack as stacks
from .._formats.source import FACTS
from .._formats.stack import Stack
from .._listener import Listener
from .._recipe.deciding import binned_facts, decide
from .._recipe.fingerprints import fingerprint
from .._recipe.recipe import Journal, Recipe
from .._recipe.sample import Gather, rows_of_slab
from .._recipe.survey import Survey, survey, with_flags
from .._settings import select
from .._store import places, scans
from .._tasks.ingest import Ingest, Ingester, Stage, extras_of, plan_cuts, stages_left
from .._tasks.origin import Origin, read_sample
from .._text import Attributes
from .request import Request

# Up to these, the client ingests sooner than a cluster starts: bytes read, pixel-views simulated.
_SMALL_INPUT, _SMALL_SIMULATION = 2**26, 5e9


@dataclass(frozen=True)
class Begun:
    """What a store keeps of the job that began it."""

    attributes: Attributes
    # A store from before recipes were kept has only its centres.
    recipe: Recipe | None
    centers: tuple[float, ...] = ()


@dataclass(frozen=True)
class Intake:
    found: Survey
    recipe: Recipe
    fingerprint: str
    # The slices and the facts that this command asks for. They may differ from a kept recipe's.
    rows: range
    facts: Attributes
    # None where only the client can read the input.
    origin: Origin | None
    # A Zarr store from which workers can read these very sinograms, if there is one.
    store: str | None

    @property
    def is_small(self) -> bool:
        data, settings = self.found.frames.data, self.recipe.simulation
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
        """The workers' stages, in the client."""
        ingester, stages = Ingester(ingest, self.found.frames), self.stages_left(ingest.scan)
        parts = [stage for stage in stages if stage.kind == "part"]
        for stage in stages:
            ingester.run(stage)
            if stage.kind == "part":
                listener.progress("Reading", parts.index(stage) + 1, len(parts))
            elif stage.kind == "slices":
                listener.progress("Importing", stage.span.stop, len(self.recipe.rows))
        note_repairs(ingest.scan, listener)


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


def take_in(request: Request, begun: Begun | None, cluster: Cluster, listener: Listener) -> Intake:
    journal, span = Journal(listener), request.volume.slices
    found = survey(request.given, request.reading, request.simulation, journal, request.command)
    data = found.frames.data
    # Workers read a slice at a time, so a chunk of many slices would be read over and over.
    is_by_slice = data.chunks[0] <= 16 or data.nbytes <= stacks.SLAB_BYTES // 8
    store = found.source.store if found.is_as_it_is and is_by_slice else None
    origin = None if store else Origin.of(request.given, request.reading, found.axes, found.frames)
    if begun and begun.recipe is None:
        found, recipe, seen = _without_a_recipe(found, request, begun, bool(store))
    elif begun and begun.recipe:
        recipe, seen = begun.recipe, fingerprint(found, bool(store))
        if seen == begun.attributes.get("input_fingerprint", seen):
            for decision in recipe.decisions[len(journal.decisions) :]:
                listener.note(str(decision))
    else:
        seen = fingerprint(found, bool(store))
        recipe = decide(found, request.reading, span, journal, gatherer(origin, data, cluster))
    facts = binned_facts(found.facts, request.reading.bin)
    return Intake(found, recipe, seen, select(span, recipe.count), facts, origin, store)


def _without_a_recipe(
    found: Survey, request: Request, begun: Begun, is_read_in_place: bool
) -> tuple[Survey, Recipe, str]:
    """Such a job mended no frames, hashed all of its input, and may have read fewer facts."""
    stored = begun.attributes
    stated = {name: stored[name] for name in FACTS if name in stored}
    if found.is_a_volume:
        facts = {
            name: value for name, value in found.facts.items() if not name.startswith("affine")
        }
    else:
        facts = with_flags(stated, request.reading)
    found = replace(found, facts=facts)
    seen = fingerprint(found, is_read_in_place, is_of_all=True)
    if seen != stored.get("input_fingerprint") and found.source.facts.get("geometry") == "fan":
        found = replace(found, angles_rad=0.0 - found.angles_rad)
        seen = fingerprint(found, is_read_in_place, is_of_all=True)
    reading = replace(request.reading, repair="none", center=begun.centers)
    recipe = decide(found, reading, stored.get("slices"), Journal(Listener()))
    angles = found.angles_rad[list(recipe.views)] if recipe.views else found.angles_rad
    return found, replace(recipe, angles_rad=tuple(angles.tolist())), seen
