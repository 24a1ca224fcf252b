"""From an input to a scan store, in stages that each own what they write.

A file whose rows can be read apart needs only `fields` and `slices`. Any other is first cut into
`part`s, each read once and kept in scratch with its rows apart, from which `slices` gathers its
own. A cone has `filter` and `volume` stages before its `slices`.
"""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._corrections.chain import FEWEST_VIEWS, Steps, Strip, correct, rows_for, split
from .._corrections.fields import Fields
from .._corrections.step import Repairs
from .._formats import stack as stacks
from .._formats.input_files import matching_files
from .._formats.stack import Stack
from .._formats.stamps import Stamp
from .._projectors.arrays import HOST, Arrays
from .._recipe.frames import Frames, mean_fields
from .._recipe.recipe import Recipe
from .._store import places, scans
from .._store.pieces import is_damaged, read_piece, write_piece
from .._store.scans import Ingested, IngestPlan, Record, ScanWriter, scratch
from .cone_stages import ConeStages, Piece, cone_backend, slab_thickness
from .equipment import check_lock, gpu_lock, refusing, reporting_cpu_time
from .job import WriteLock
from .origin import Origin, close_input
from .simulate import simulated, simulated_rows, whole_cone

_FLOAT = np.dtype("<f4")
# In a block. Larger blocks mean fewer tasks, but less to share out and more lost in a kill.
_MOST_SLICES = 16
# From here up, reading a block's rows of each view costs less than writing and reading scratch.
_LEAST_RUN_BYTES = 2**16
_COUNTED = ("dead", "stuck", "zingers")


@dataclass(frozen=True, kw_only=True)
class Ingest(WriteLock):
    """What a worker needs to run any stage of one ingest."""

    scan: str
    # None where only the client can read the input.
    origin: Origin | None
    stamp: Stamp
    # For a cone's kernels.
    device: str = "cpu"


class Stage(NamedTuple):
    """One task of an ingest: its kind, and the rows, views or slices that it covers."""

    # fields, part, filter, volume, slices or finish. Any other only stands for those it waits for.
    kind: str
    span: range = range(0)

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.span.start}-{self.span.stop}"

    @classmethod
    def named(cls, name: str) -> "Stage":
        kind, start, stop = name.split("-")
        return cls(kind, range(int(start), int(stop)))


def plan_ingest(frames: Frames, recipe: Recipe) -> IngestPlan:
    """Divide an ingest into tasks by its input alone, so no stored byte depends on the cluster."""
    plan = _plan_of_rows(frames, recipe)
    return replace(plan, block=slab_thickness(recipe)) if recipe.cone else plan


def _plan_of_rows(frames: Frames, recipe: Recipe) -> IngestPlan:
    data, slices, measurement = _kept(frames, recipe), len(recipe.labels), recipe.measurement
    needs_frames, tall = bool(split(measurement.steps)[0]), measurement.binning[0]
    a_slice = data.nbytes // data.shape[0] * tall * (3 if needs_frames else 1)
    block = max(1, min(_MOST_SLICES, math.ceil(slices / 4), stacks.SLAB_BYTES // a_slice))
    is_small = len(recipe.corrected_rows) * a_slice <= stacks.SLAB_BYTES
    if data.seeks and not needs_frames and (is_small or _has_long_runs(data, block)):
        return IngestPlan(slices, block)
    if data.storage_axis == 0 or data.least_slab(0) <= stacks.SLAB_BYTES:
        thickness = 1 if data.seeks else math.ceil(data.chunks[0] / tall)
        return IngestPlan(slices, min(slices, math.ceil(block / thickness) * thickness))
    axis, length = data.storage_axis, data.shape[data.storage_axis]
    edges = [part.start for part in data.slab_parts(axis)]
    if needs_frames and axis == 1:
        count = max(1, min(3 * len(edges), length // FEWEST_VIEWS))
        edges = [length * part // count for part in range(count)]
    return IngestPlan(slices, block, axis, (*edges, length), needs_frames and axis == 1)


def _has_long_runs(data: Stack, rows: int) -> bool:
    """Whether so many rows of each view lie together in one file, and are worth a seek."""
    if data.chunks[2] < data.shape[2] or len([*matching_files(data.files())]) != 1:
        return False
    # A stack's values come in the order of its file, in which a row need not be contiguous.
    corner = data.read_region((slice(2), slice(1), slice(2)))
    run = min(rows, data.chunks[0]) * data.shape[2] * data.dtype.itemsize
    return corner.strides[2] < corner.strides[0] and run >= _LEAST_RUN_BYTES


def extras_of(frames: Frames, recipe: Recipe) -> list[str]:
    """Name what the scan will hold for each slice besides its sinogram and truth."""
    known = {
        "noise_norm": frames.noise_norm or recipe.to_simulate,
        "open_beam": frames.open_beam or recipe.measurement.signal == "counts",
    }
    return [name for name, source in known.items() if source]


def stages_left(recipe: Recipe, done: Ingested) -> list[Stage]:
    """List the stages still to run, in an order in which each finds what it needs."""
    blocks = [Stage("slices", block) for block in done.plan.blocks if block not in done.blocks]
    needs_fields = (
        bool(recipe.measurement.flats or recipe.measurement.darks) and not done.has_fields
    )
    before = [Stage("fields")] * needs_fields
    before += [Stage("part", part) for part in done.plan.parts if part not in done.parts]
    if recipe.cone:
        cone = ConeStages("", recipe, done.plan.block, HOST)
        for kind, spans in (("filter", cone.filters), ("volume", cone.volumes)):
            before += [Stage(kind, s) for s in spans if f"{kind}-{s.start}" not in done.pieces]
    return [*(before if blocks else ()), *blocks, Stage("finish")]


def run_stage(ingest: Ingest, stage: Stage, *_: None) -> None:
    """Run one stage on a worker. The arguments that follow are the stages to wait for."""
    assert ingest.origin is not None
    with reporting_cpu_time():
        with refusing():
            check_lock(ingest)
            frames = ingest.origin.open()
            backend = cone_backend(ingest.device if stage.kind in ("volume", "slices") else "cpu")
        with ingest.attempt(stage.name) as attempt, gpu_lock(backend):
            Ingester(attempt, frames, backend.arrays).run(stage)
    if stage.kind == "finish":
        close_input()


class Ingester:
    """The reading, correcting and storing that the stages of one ingest do."""

    def __init__(self, ingest: Ingest, frames: Frames, arrays: Arrays = HOST) -> None:
        self._ingest, self._scan, self._frames = ingest, ingest.scan, frames
        recipe, plan = scans.read_recipe(ingest.scan), scans.read_plan(ingest.scan)
        assert recipe is not None
        # A scan that an early release finished has no plan left, and no stage anything to do.
        self._recipe, self._plan = recipe, plan or IngestPlan(0, 1)
        self._data = _kept(frames, recipe)
        self._cone = recipe.cone and ConeStages(self._scan, recipe, self._plan.block, arrays)
        # Of what the running stage has read from the input.
        self._checksum = 0

    def run(self, stage: Stage) -> None:
        """Run a stage unless it is done, since Dask repeats the tasks of a worker that died."""
        if stage.kind == "finish":
            with self._ingest.writing():
                scans.finish_scan(self._scan, self._recipe, self._plan)
            return
        product = self._product(stage)
        if places.exists(product) or scans.is_finished(self._scan):
            return
        self._checksum = 0
        if stage.kind == "slices":
            self._store(stage.span)
            return
        if self._cone and stage.kind in ("filter", "volume"):
            self._run_on_cone(self._cone, stage)
            return
        with self._ingest.stamp.unchanged():
            rows = self._mean_fields() if stage.kind == "fields" else self._part(stage.span)
        with self._ingest.writing():
            scans.note_checksum(self._scan, stage.name, self._checksum)
            write_piece(product, rows, rows.dtype)

    def _run_on_cone(self, cone: ConeStages, stage: Stage) -> None:
        if stage.kind == "volume":
            pieces: Iterable[Piece] = cone.volume(stage.span)
        else:
            with self._ingest.stamp.unchanged():
                rows = (record.sinogram for record in self._rows(stage.span, Counter()))
                pieces = list(cone.filter(rows, stage.span))
        for piece in pieces:
            with self._ingest.writing():
                if stage.kind == "filter" and not self._plan.parts:
                    scans.note_checksum(self._scan, stage.name, self._checksum)
                write_piece(*piece)

    def discard_damaged(self) -> None:
        """Remove the scratch files that are damaged, so that their stages run again."""
        rows = {"fields": self._data.shape[0], "slices": 1}
        rows["part"] = len(self._corrected_rows if self._plan.has_frames else self._all_rows)
        for stage in stages_left(self._recipe, Ingested(self._plan, False, [], []))[:-1]:
            product, record = self._product(stage), scans.checksum_place(self._scan, stage.name)
            if self._cone and stage.kind not in rows:
                pieces = self._cone.pieces(stage.kind, stage.span)
            else:
                pieces = {product: rows[stage.kind]}
            is_spoilt = any(is_damaged(*p) or not places.exists(p[0]) for p in pieces.items())
            if is_damaged(record, 1) or (is_spoilt and places.exists(product)):
                places.remove(product)
                places.remove(record)

    def _product(self, stage: Stage) -> str:
        """The scratch file that shows a stage to be done."""
        kind = "stored" if stage.kind == "slices" else stage.kind
        return scratch(self._scan, kind, None if kind == "fields" else stage.span)

    def checksum(self, stage: Stage) -> int:
        """Compute the checksum of what the stage would read from the input now."""
        self._checksum = 0
        if stage.kind == "fields":
            self._note_fields()
        elif stage.kind == "part":
            self._read_part(stage.span)
        else:
            own = self._recipe.rows[stage.span.start : stage.span.stop]
            self._raw(self._rows_for(stage.span if stage.kind == "filter" else own))
        return self._checksum

    def _noted(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Add values of the input to the checksum, a plane of `axis` at a time; return them."""
        for plane in np.moveaxis(values, axis, 0):
            self._checksum = zlib.crc32(
                np.ascontiguousarray(plane).view(np.uint8).data, self._checksum
            )
        return values

    @cached_property
    def _corrected_rows(self) -> range:
        return self._recipe.corrected_rows

    @cached_property
    def _all_rows(self) -> range:
        return self._rows_for(self._corrected_rows)

    def _rows_for(self, slices: range) -> range:
        if self._cone and self._recipe.to_simulate:
            whole = whole_cone(self._cone.cone, self._data.shape[1:])
            return whole.within(whole.slices_along(slices))
        height, _, bins = self._data.shape
        return rows_for(self._recipe.measurement.steps, slices, (height, bins))

    def _mean_fields(self) -> np.ndarray:
        """Average the fields, as (row, flat or dark, bin) with the dark last."""
        # Of the whole frame, whose noise tells what a zinger is.
        flats, dark = mean_fields(self._frames.flats, self._frames.darks, self._recipe.measurement)
        parts = [flats, None if dark is None else dark[:, None]]
        self._note_fields()
        return np.concatenate([part for part in parts if part is not None], axis=1, dtype=_FLOAT)

    def _note_fields(self) -> None:
        for stack in filter(None, (self._frames.flats, self._frames.darks)):
            for slab in stack.slabs(1):
                self._noted(slab, 1)

    def _fields(self, rows: range) -> Fields:
        times, has_dark = len(self._recipe.measurement.flats), bool(self._recipe.measurement.darks)
        if not times and not has_dark:
            return Fields()
        shape = (times + has_dark, self._data.shape[2])
        stored = read_piece(scratch(self._scan, "fields"), rows, shape, _FLOAT)
        return Fields(stored[:, :times] if times else None, stored[:, -1] if has_dark else None)

    def _read_part(self, span: range) -> np.ndarray:
        region = [slice(self._all_rows.start, self._all_rows.stop), slice(None), slice(None)]
        region[self._plan.axis] = slice(span.start, span.stop)
        raw = self._data.read_region(tuple(region))
        return self._noted(raw.astype(self._data.dtype, copy=False), self._plan.axis)

    def _part(self, span: range) -> np.ndarray:
        """Read a part as (row, ...). Corrected frames end in each slice's counts of repairs."""
        raw, rows, slices = self._read_part(span), self._all_rows, self._corrected_rows
        if not self._plan.has_frames:
            return raw
        strip = Strip(raw, rows, self._data.shape[0], self._fields(rows), span.start)
        repairs, size = Counter[str](), len(span) * self._recipe.geometry.bins
        part = np.zeros((len(slices), size + len(_COUNTED)), _FLOAT)
        on_parts = split(self._recipe.measurement.steps)[0]
        for line, sinogram in zip(part, correct(on_parts, strip, slices, repairs), strict=True):
            line[:size] = sinogram.reshape(-1)
        part[self._recipe.first - slices.start, size:] = [repairs[kind] for kind in _COUNTED]
        return part

    def _raw(self, rows: range) -> np.ndarray:
        if not self._plan.parts:
            return self._noted(self._data.read(0, slice(rows.start, rows.stop)), 0)
        axis, first = self._plan.axis, self._all_rows.start
        block = np.empty((len(rows), *self._data.shape[1:]), self._data.dtype)
        for part in self._plan.parts:
            target = block[(slice(None),) * axis + (slice(part.start, part.stop),)]
            place, within = (
                scratch(self._scan, "part", part),
                range(rows.start - first, rows.stop - first),
            )
            target[...] = read_piece(place, within, target.shape[1:], block.dtype)
        return block

    def _corrected_parts(self, block: range, repairs: Repairs) -> np.ndarray:
        lines = np.empty((len(block), self._data.shape[1], self._recipe.geometry.bins), np.float32)
        for part in self._plan.parts:
            size = len(part) * self._recipe.geometry.bins
            piece = read_piece(
                scratch(self._scan, "part", part), block, (size + len(_COUNTED),), _FLOAT
            )
            lines[:, part.start : part.stop] = piece[:, :size].reshape(len(block), len(part), -1)
            repairs.update(
                dict(zip(_COUNTED, piece[:, size:].sum(axis=0).astype(int).tolist(), strict=True))
            )
        return lines

    def _sinograms(self, slices: range, repairs: Repairs) -> Iterator[np.ndarray]:
        steps: Steps = self._recipe.measurement.steps
        if self._plan.has_frames:
            block = range(
                *(end - self._corrected_rows.start for end in (slices.start, slices.stop))
            )
            strip = Strip(self._corrected_parts(block, repairs), slices, self._recipe.count)
            steps = split(steps)[1]
        else:
            rows = self._rows_for(slices)
            strip = Strip(self._raw(rows), rows, self._data.shape[0], self._fields(rows))
        return correct(steps, strip, slices, repairs)

    def _open_beams(self, slices: range) -> list[np.ndarray | None]:
        if self._frames.open_beam:
            return list(self._frames.open_beam.read(0, slice(slices.start, slices.stop)))
        measurement = self._recipe.measurement
        tall = measurement.binning[0]
        fields = self._fields(range(slices.start * tall, slices.stop * tall))
        return measurement.open_beams(fields, len(slices), self._recipe.geometry.bins)

    def _records(self, block: range, repairs: Repairs) -> Iterator[Record]:
        slices, cone = self._recipe.rows[block.start : block.stop], self._cone
        if not cone:
            yield from self._rows(slices, repairs)
            return
        to_fan, shares = cone.to_fans(slices), cone.cone.coverage(slices)
        for row, record, share in zip(slices, self._rows(slices, repairs), shares, strict=True):
            fan = to_fan(record.sinogram, row)
            yield record._replace(sinogram=fan, fdk=cone.fdk(row), coverage=share)

    def _rows(self, slices: range, repairs: Repairs) -> Iterator[Record]:
        """Yield the detector's rows, corrected or simulated."""
        frames = self._frames
        if settings := self._recipe.to_simulate:
            images = self._raw(self._rows_for(slices))
            if self._cone:
                yield from simulated_rows(images, slices, self._cone.cone, settings, repairs)
            else:
                yield from simulated(
                    images, slices, settings, repairs, self._recipe.geometry.of_slice
                )
            return
        truths = frames.truth.read(0, slice(slices.start, slices.stop)) if frames.truth else None
        found = zip(slices, self._sinograms(slices, repairs), self._open_beams(slices), strict=True)
        for row, sinogram, beam in found:
            truth = None if truths is None else truths[row - slices.start]
            yield Record(sinogram, scans.value_of(frames.noise_norm, row), truth, beam)

    def _store(self, block: range) -> None:
        repairs: Repairs = Counter()
        writer = ScanWriter(self._scan, block)
        with self._ingest.stamp.unchanged():
            for record in self._records(block, repairs):
                with self._ingest.writing():
                    writer.add(record)
        with self._ingest.writing():
            writer.close()
            if not self._plan.parts:
                scans.note_checksum(self._scan, Stage("slices", block).name, self._checksum)
            scans.mark_stored(self._scan, block, repairs)


def _kept(frames: Frames, recipe: Recipe) -> Stack:
    views = recipe.measurement.views
    return (
        frames.data.taken(views, axis=1) if 0 < len(views) < frames.data.shape[1] else frames.data
    )
