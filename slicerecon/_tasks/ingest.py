"""From an input to a scan store, in stages that each own what they write.

A file stored by slice needs only `fields` and `slices`. Any other is first cut into `part`s,
each read once and kept in scratch with its rows apart, from which `slices` gathers its own.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._corrections.chain import (
    FEWEST_VIEWS,
    Repairs,
    Strip,
    finish_sinogram,
    line_integrals,
    open_beams,
    slices_of,
)
from .._corrections.fields import Fields
from .._formats import stack as stacks
from .._formats.stack import Stack
from .._recipe.frames import Frames, mean_fields
from .._recipe.recipe import Recipe
from .._store import places, scans
from .._store.pieces import read_piece, write_piece
from .._store.scans import Cuts, Ingested, Record, ScanWriter, scratch
from .equipment import check_tenure, refusing
from .job import Tenure
from .origin import Origin, close_input
from .simulate import simulated

_FLOAT = np.dtype("<f4")
_MOST_SLICES = 16
_COUNTED = ("dead", "stuck", "zingers")


@dataclass(frozen=True, kw_only=True)
class Ingest(Tenure):
    scan: str
    # None where only the client can read the input.
    origin: Origin | None


class Stage(NamedTuple):
    # fields, part, slices or finish.
    kind: str
    span: range = range(0)


def plan_cuts(frames: Frames, recipe: Recipe) -> Cuts:
    """They follow from the input alone, so no stored byte depends on the cluster."""
    data, slices, corrections = _kept(frames, recipe), len(recipe.labels), recipe.corrections
    needs_frames = bool(corrections and corrections.needs_frames)
    tall = corrections.binning[0] if corrections else 1
    a_slice = data.nbytes // data.shape[0] * tall * (3 if needs_frames else 1)
    block = max(1, min(_MOST_SLICES, math.ceil(slices / 4), stacks.SLAB_BYTES // a_slice))
    if data.seeks and not needs_frames and slices * a_slice <= stacks.SLAB_BYTES:
        return Cuts(slices, block)
    if data.storage_axis == 0 or data.least_slab(0) <= stacks.SLAB_BYTES:
        thickness = 1 if data.seeks else math.ceil(data.chunks[0] / tall)
        return Cuts(slices, min(slices, math.ceil(block / thickness) * thickness))
    axis, length = data.storage_axis, data.shape[data.storage_axis]
    edges = [part.start for part in data.slab_parts(axis)]
    if needs_frames and axis == 1:
        count = max(1, min(3 * len(edges), length // FEWEST_VIEWS))
        edges = [length * part // count for part in range(count)]
    return Cuts(slices, block, axis, (*edges, length), needs_frames and axis == 1)


def extras_of(frames: Frames, recipe: Recipe) -> list[str]:
    """What the scan will hold for each slice besides its sinogram and truth."""
    is_counted = recipe.corrections is not None and recipe.corrections.signal == "counts"
    known = {
        "noise_norm": frames.noise_norm or recipe.simulation,
        "open_beam": frames.open_beam or is_counted,
    }
    return [name for name, source in known.items() if source]


def stages_left(recipe: Recipe, done: Ingested) -> list[Stage]:
    """In an order in which each finds what it needs."""
    blocks = [Stage("slices", block) for block in done.cuts.blocks if block not in done.blocks]
    needs_fields = bool(recipe.flats or recipe.darks) and not done.has_fields
    before = [Stage("fields")] * needs_fields
    before += [Stage("part", part) for part in done.cuts.parts if part not in done.parts]
    return [*(before if blocks else ()), *blocks, Stage("finish")]


def run_stage(ingest: Ingest, stage: Stage, *_: None) -> None:
    """On a worker. The arguments that follow are the stages to wait for."""
    assert ingest.origin is not None
    with refusing():
        check_tenure(ingest)
        frames = ingest.origin.open()
    Ingester(ingest, frames).run(stage)
    if stage.kind == "finish":
        close_input()


class Ingester:
    def __init__(self, ingest: Ingest, frames: Frames) -> None:
        self._ingest, self._scan, self._frames = ingest, ingest.scan, frames
        recipe, cuts = scans.read_recipe(ingest.scan), scans.read_cuts(ingest.scan)
        assert recipe is not None
        # A finished scan has no cuts left, and no stage has anything to do.
        self._recipe, self._cuts = recipe, cuts or Cuts(0, 1)
        self._data = _kept(frames, recipe)

    def run(self, stage: Stage) -> None:
        """Dask repeats a task whose worker has died, even one that had ended."""
        if stage.kind == "finish":
            with self._ingest.writing():
                scans.finish_scan(self._scan, self._recipe, self._cuts)
            return
        kind = "stored" if stage.kind == "slices" else stage.kind
        product = scratch(self._scan, kind, None if kind == "fields" else stage.span)
        if places.exists(product) or scans.is_finished(self._scan):
            return
        if stage.kind == "slices":
            self._store(stage.span)
            return
        rows = self._mean_fields() if stage.kind == "fields" else self._part(stage.span)
        with self._ingest.writing():
            write_piece(product, rows, rows.dtype)

    @cached_property
    def _all_rows(self) -> range:
        return self._rows_for(self._recipe.rows)

    def _rows_for(self, slices: range) -> range:
        corrections, (height, _, bins) = self._recipe.corrections, self._data.shape
        return corrections.rows_for(slices, height, bins) if corrections else slices

    def _mean_fields(self) -> np.ndarray:
        """As (row, flat or dark, bin), with the dark last."""
        recipe, frames = self._recipe, self._frames
        assert recipe.corrections is not None
        # Of the whole frame, whose noise tells what a zinger is.
        used = (frames.flats if recipe.flats else None, frames.darks, recipe.flats, recipe.darks)
        flats, dark = mean_fields(*used, recipe.corrections.mends_pixels)
        parts = [flats, None if dark is None else dark[:, None]]
        return np.concatenate([part for part in parts if part is not None], axis=1, dtype=_FLOAT)

    def _fields(self, rows: range) -> Fields:
        times, has_dark = len(self._recipe.flats), bool(self._recipe.darks)
        if not times and not has_dark:
            return Fields()
        shape = (times + has_dark, self._data.shape[2])
        stored = read_piece(scratch(self._scan, "fields"), rows, shape, _FLOAT)
        return Fields(stored[:, :times] if times else None, stored[:, -1] if has_dark else None)

    def _part(self, span: range) -> np.ndarray:
        """As (row, ...). Corrected frames carry each slice's counts of repairs at the end."""
        rows, region = self._all_rows, [slice(None)] * 3
        region[0], region[self._cuts.axis] = (
            slice(rows.start, rows.stop),
            slice(span.start, span.stop),
        )
        raw = self._data.read_region(tuple(region)).astype(self._data.dtype, copy=False)
        if not self._cuts.has_frames:
            return raw
        slices, repairs = self._recipe.rows, Counter[str]()
        lines = self._through_frames(raw, rows, span.start, slices, repairs)
        counts = np.zeros((len(slices), len(_COUNTED)), _FLOAT)
        counts[0] = [repairs[kind] for kind in _COUNTED]
        return np.hstack([lines.reshape(len(slices), -1), counts], dtype=_FLOAT)

    def _through_frames(
        self, raw: np.ndarray, rows: range, first_view: int, slices: range, repairs: Repairs
    ) -> np.ndarray:
        assert self._recipe.corrections is not None
        strip = Strip(raw, rows, self._data.shape[0], self._fields(rows), first_view)
        return slices_of(strip, slices, self._recipe.corrections, repairs)

    def _raw(self, rows: range) -> np.ndarray:
        if not self._cuts.parts:
            return self._data.read(0, slice(rows.start, rows.stop))
        axis, first = self._cuts.axis, self._all_rows.start
        block = np.empty((len(rows), *self._data.shape[1:]), self._data.dtype)
        for part in self._cuts.parts:
            target = block[(slice(None),) * axis + (slice(part.start, part.stop),)]
            place, within = (
                scratch(self._scan, "part", part),
                range(rows.start - first, rows.stop - first),
            )
            target[...] = read_piece(place, within, target.shape[1:], block.dtype)
        return block

    def _corrected_parts(self, block: range, repairs: Repairs) -> np.ndarray:
        lines = np.empty((len(block), self._data.shape[1], self._recipe.bins), np.float32)
        for part in self._cuts.parts:
            size = len(part) * self._recipe.bins
            piece = read_piece(
                scratch(self._scan, "part", part), block, (size + len(_COUNTED),), _FLOAT
            )
            lines[:, part.start : part.stop] = piece[:, :size].reshape(len(block), len(part), -1)
            repairs.update(
                dict(zip(_COUNTED, piece[:, size:].sum(axis=0).astype(int).tolist(), strict=True))
            )
        return lines

    def _sinograms(self, block: range, repairs: Repairs) -> Iterator[np.ndarray]:
        slices, corrections = self._recipe.rows[block.start : block.stop], self._recipe.corrections
        rows = self._rows_for(slices)
        if corrections is None:
            yield from (raw.astype(np.float32) for raw in self._raw(rows))
            return
        lines: Iterator[np.ndarray]
        if self._cuts.has_frames:
            lines = iter(self._corrected_parts(block, repairs))
        elif corrections.needs_frames:
            lines = iter(self._through_frames(self._raw(rows), rows, 0, slices, repairs))
        else:
            fields = self._fields(rows)
            lines = (
                line_integrals(raw, 0, fields.of_rows(place), corrections, repairs)
                for place, raw in enumerate(self._raw(rows))
            )
        yield from (finish_sinogram(sinogram, corrections) for sinogram in lines)

    def _open_beams(self, slices: range) -> list[np.ndarray | None]:
        corrections, bins = self._recipe.corrections, self._recipe.bins
        if self._frames.open_beam:
            return list(self._frames.open_beam.read(0, slice(slices.start, slices.stop)))
        if corrections is None or corrections.signal != "counts":
            return [None] * len(slices)
        tall = corrections.binning[0]
        fields = self._fields(range(slices.start * tall, slices.stop * tall))
        return list(open_beams(fields, len(slices), bins, corrections))

    def _records(self, block: range, repairs: Repairs) -> Iterator[Record]:
        slices, frames = self._recipe.rows[block.start : block.stop], self._frames
        if settings := self._recipe.simulation:
            yield from simulated(self._raw(slices), slices, settings, repairs)
            return
        truths = frames.truth.read(0, slice(slices.start, slices.stop)) if frames.truth else None
        found = zip(slices, self._sinograms(block, repairs), self._open_beams(slices), strict=True)
        for row, sinogram, beam in found:
            truth = None if truths is None else truths[row - slices.start]
            yield Record(sinogram, scans.value_of(frames.noise_norm, row), truth, beam)

    def _store(self, block: range) -> None:
        repairs: Repairs = Counter()
        writer = ScanWriter(self._scan, block)
        for record in self._records(block, repairs):
            with self._ingest.writing():
                writer.add(record)
        with self._ingest.writing():
            writer.close()
            scans.mark_stored(self._scan, block, repairs)


def _kept(frames: Frames, recipe: Recipe) -> Stack:
    skips = 0 < len(recipe.views) < frames.data.shape[1]
    return frames.data.taken(recipe.views, axis=1) if skips else frames.data
