"""The stages of an ingest, which `stages.py` plans. Each owns what it writes."""

import contextlib
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._calibrate.frames import Frames
from .._calibrate.reader import crc32
from .._io.stamps import Stamp
from .._preprocess.chain import correct_frames, split
from .._preprocess.correction import Repairs, Strip
from .._projectors.arrays import HOST
from .._projectors.backends import Backend
from .._store import places, scans
from .._store.discarding import discard_scan
from .._store.pieces import is_damaged, write_piece
from .._store.scans import Ingested, IngestPlan, Pending, Record, ScanWriter, scratch
from .cone_stages import ConeStages, Piece
from .equipment import backend_for_ingest, check_lock, refusing
from .input_ref import InputRef, close_input
from .input_rows import FLOAT, InputRows
from .job import WriteLock
from .simulate import simulated, simulated_rows, slices_along
from .stages import Stage, rows_read, stages_left
from .turns import in_turn, on_device, reporting_cpu_time

_CPU = Backend(HOST, "native")
# The name under which the checksum of all flats and darks is kept.
FIELDS = Stage("fields").name


@dataclass(frozen=True, kw_only=True)
class Ingest(WriteLock):
    """What a worker needs to run any stage of one ingest."""

    scan: str
    # None where only the client can read the input.
    input_ref: InputRef | None
    stamp: Stamp
    # Where corrections and a cone's kernels may run.
    device: str = "cpu"
    projector: str = "native"


def run_stage(ingest: Ingest, stage: Stage, *_: object) -> None:
    """Run one stage on a worker. The arguments that follow are the stages to wait for."""
    with reporting_cpu_time():
        if stage.kind == "discard":
            with ingest.writing():
                discard_scan(ingest.place)
            return
        assert ingest.input_ref is not None
        with refusing():
            check_lock(ingest)
            frames = ingest.input_ref.open()
            backend = backend_for_ingest(ingest.device, ingest.projector)
        with ingest.attempt(stage.name) as attempt:
            Ingester(attempt, frames, backend).run(stage)
    if stage.kind == "finish":
        close_input(ingest.input_ref)


def fields_checksum(frames: Frames) -> int:
    """Compute the checksum of all of an input's flats and darks."""
    checksum = 0
    for stack in filter(None, (frames.flats, frames.darks)):
        for slab in stack.slabs(1):
            checksum = _with_planes(checksum, slab, 1)
    return checksum


def _with_planes(checksum: int, values: np.ndarray, axis: int) -> int:
    for plane in np.moveaxis(values, axis, 0):
        checksum = crc32(plane, checksum)
    return checksum


class Ingester:
    """The reading, correcting and storing that the stages of one ingest do."""

    def __init__(self, ingest: Ingest, frames: Frames, backend: Backend = _CPU) -> None:
        self._ingest, self._scan, self._frames = ingest, ingest.scan, frames
        recipe, plan = scans.read_recipe(ingest.scan), scans.read_plan(ingest.scan)
        assert recipe is not None
        # A scan that an early release finished has no plan left, and no stage anything to do.
        self._recipe, self._plan = recipe, plan or IngestPlan(0, 1)
        self._backend = _CPU if recipe.to_simulate and not recipe.cone else backend
        arrays, block, stores = self._backend.arrays, self._plan.block, self._plan.stores
        self._cone = recipe.cone and ConeStages(self._scan, recipe, block, arrays, stores)
        self._input = InputRows(frames, recipe, self._plan, self._scan, arrays)
        # Of what the running stage has read from the input.
        self._checksum = 0

    def run(self, stage: Stage) -> None:
        """Run a stage unless it is done, since Dask repeats the tasks of a worker that died."""
        if stage.kind == "finish":
            with self._ingest.writing():
                scans.finish_scan(self._scan, self._recipe, self._plan)
        elif not (places.exists(self._product(stage)) or scans.is_finished(self._scan)):
            self._checksum = 0
            (self._store if stage.kind == "slices" else self._to_scratch)(stage)

    def discard_damaged(self) -> None:
        """Remove the scratch files that are damaged, so that their stages run again."""
        views, corrected = self._input.data.shape[1], len(self._recipe.corrected_rows)
        rows = {"part": len(self._input.rows), "rows": views, "views": corrected, "slices": 1}
        for stage in stages_left(self._recipe, Ingested(self._plan, [])):
            product, record = self._product(stage), scans.checksum_place(self._scan, stage.name)
            if self._cone and stage.kind in ("filter", "volume"):
                pieces = self._cone.pieces(stage.kind, stage.span)
            else:
                pieces = {product: rows.get(stage.kind, 1)}
            if stage.kind == "rows":
                pieces[scratch(self._scan, "repaired", stage.span)] = 1
            is_spoilt = any(is_damaged(*p) or not places.exists(p[0]) for p in pieces.items())
            if is_damaged(record, 1) or (is_spoilt and places.exists(product)):
                places.remove(product)
                places.remove(record)

    def checksum(self, stage: Stage) -> int:
        """Compute the checksum of what the stage would read from the input now."""
        if stage.name == FIELDS:
            return fields_checksum(self._frames)
        self._checksum = 0
        if stage.kind == "part":
            self._read_part(stage.span)
            return self._checksum
        rows = self._slices_of(stage)
        if self._recipe.to_simulate:
            rows = slices_along(self._recipe, self._input.data, rows)
        elif stage.kind != "rows":
            rows = rows_read(self._frames, self._recipe, rows)
        return _with_planes(0, self._input.data.read(0, slice(rows.start, rows.stop)), 0)

    def _slices_of(self, stage: Stage) -> range:
        span = stage.span
        return self._recipe.rows[span.start : span.stop] if stage.kind == "slices" else span

    def _product(self, stage: Stage) -> str:
        """The scratch file that shows a stage to be done."""
        return scratch(self._scan, "stored" if stage.kind == "slices" else stage.kind, stage.span)

    def _note(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Add values of the input to the checksum, a plane of `axis` at a time; return them."""
        self._checksum = _with_planes(self._checksum, values, axis)
        return values

    def _keep_checksum(self, stage: Stage) -> None:
        """Record what a stage has read, unless that was from scratch files."""
        if stage.kind == next(iter(self._plan.passes), stage.kind) != "volume":
            scans.note_checksum(self._scan, stage.name, self._checksum)

    def _to_scratch(self, stage: Stage) -> None:
        span, product, repairs = stage.span, self._product(stage), Counter[str]()
        with self._ingest.stamp.unchanged():
            if stage.kind == "part":
                pieces = [Piece(product, self._read_part(span), self._input.data.dtype)]
            elif stage.kind == "rows":
                pieces = [Piece(product, self._rows(span, repairs).swapaxes(0, 1), FLOAT)]
            elif stage.kind == "views":
                pieces = [Piece(product, self._views(span), FLOAT)]
            else:
                pieces = self._of_the_cone(stage, repairs)
        for piece in pieces:
            with self._ingest.writing():
                self._keep_checksum(stage)
                if stage.kind == "rows":
                    scans.mark(self._scan, "repaired", span, repairs)
                write_piece(*piece)

    def _of_the_cone(self, stage: Stage, repairs: Repairs) -> list[Piece]:
        assert self._cone
        if stage.kind == "volume":
            work = self._cone.fetch_volume(stage.span)
        else:
            rows = self._fetch(stage.span)(repairs)
            work = partial(self._cone.filter, (record.sinogram for record in rows), stage.span)
        to_host = self._backend.arrays.to_host
        return [
            piece._replace(rows=to_host(piece.rows)) for piece in on_device(self._backend, work)
        ]

    def _read_part(self, span: range) -> np.ndarray:
        data, rows = self._input.data, self._input.rows
        region = [slice(rows.start, rows.stop), slice(None), slice(None)]
        region[self._plan.axis] = slice(span.start, span.stop)
        raw = data.read_region(tuple(region)).astype(data.dtype, copy=False)
        return self._note(raw, self._plan.axis)

    def _rows(self, span: range, repairs: Repairs) -> np.ndarray:
        """Apply the corrections that come before those of frames."""
        measurement, backend = self._recipe.measurement, self._backend
        reader = self._input.reader(replace(measurement, steps=tuple(split(measurement.steps)[0])))
        fetched = reader.fetch(span, self._note)
        rows = on_device(backend, lambda: backend.arrays.stack([*reader.correct(fetched, repairs)]))
        return backend.arrays.to_host(rows)

    def _views(self, span: range) -> np.ndarray:
        """Apply the corrections of frames."""
        arrays, steps = self._backend.arrays, split(self._recipe.measurement.steps)[1]
        block = arrays.upload(self._input.corrected_views(span))
        strip = Strip(
            arrays, self._input.rows, self._input.data.shape[0], Counter(), first_view=span.start
        )
        work = partial(correct_frames, steps, block, strip, self._recipe.corrected_rows)
        return arrays.to_host(on_device(self._backend, work))

    def _fetch(self, slices: range) -> Pending:
        """Read what the detector's rows are made from: measured values, or a volume's images."""
        recipe = self._recipe
        if not (settings := recipe.to_simulate):
            return self._input.fetch(slices, self._note)
        rows = slices_along(recipe, self._input.data, slices)
        images = self._note(self._input.by_rows.read(0, slice(rows.start, rows.stop)))
        if self._cone:
            return partial(simulated_rows, images, slices, self._cone.cone, settings)
        return partial(simulated, images, slices, settings, beam=recipe.geometry.of_slice)

    def _records(self, slices: range, repairs: Repairs) -> Generator[Record, None, None]:
        """Yield the records of some slices, on the host."""
        arrays, pending = self._backend.arrays, self._fetch(slices)
        pending = self._cone.fetch_slices(slices, pending) if self._cone else pending
        for records, mark in in_turn(self._backend, lambda _: pending(repairs)):
            own = (r if r.fdk is None else r._replace(fdk=arrays.to_host(r.fdk)) for r in records)
            for sinograms in arrays.download([record.sinogram for record in records], mark):
                yield from (next(own)._replace(sinogram=sinogram) for sinogram in sinograms)

    def _store(self, stage: Stage) -> None:
        slices, repairs = self._slices_of(stage), Counter[str]()
        writer, records = ScanWriter(self._scan, stage.span), self._records(slices, repairs)
        # Until they are closed, the records hold one of the GPU's buffers.
        with self._ingest.stamp.unchanged(), contextlib.closing(records):
            for record in records:
                with self._ingest.writing():
                    writer.add(record)
        with self._ingest.writing():
            writer.close()
            self._keep_checksum(stage)
            scans.mark(self._scan, "stored", stage.span, repairs)
