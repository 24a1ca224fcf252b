"""How an input is best read, and the stages of ingest that this takes.

Most inputs need none: the task that solves a block reads its rows. A file whose rows cannot be read
apart is first cut into `part`s, each read once and kept in scratch with its rows apart. Where a
correction of frames reaches many rows, scratch turns the scan twice: `rows` stages correct whole
sinograms, and `views` stages whole frames. A cone has `filter` and `volume` stages. If the
sinograms are to be stored, `slices` stages do that.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from .._calibrate.frames import Frames
from .._calibrate.reader import kept_views
from .._calibrate.recipe import Recipe
from .._io import stack as stacks
from .._io.input_files import matching_files
from .._io.stack import Stack
from .._preprocess.chain import rows_for, split
from .._store.scans import Ingested, IngestPlan, passes_of
from .cone_stages import slab_thickness

# In a block. Larger blocks mean fewer tasks, but less to share out and more lost in a kill.
_MOST_SLICES = 16
# From here up, reading a block's rows of each view costs less than writing and reading scratch.
_LEAST_RUN_BYTES = 2**13
# A block that corrects frames may take so many slabs, since the rows beside it are wasted work.
_SLABS_WITH_A_HALO = 8
# Correcting each row more often than this costs more than turning the scan in scratch.
_MOST_REPEATS = 3


class Stage(NamedTuple):
    """One task of an ingest: its kind, and the rows, views or slices that it covers."""

    # One of those above, `finish` or `discard`. Any other only stands for those it waits for.
    kind: str
    span: range = range(0)

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.span.start}-{self.span.stop}"

    @classmethod
    def named(cls, name: str) -> "Stage":
        kind, start, stop = name.split("-")
        return cls(kind, range(int(start), int(stop)))


def plan_ingest(frames: Frames, recipe: Recipe, stores: bool = True) -> IngestPlan:
    """Plan an input's reading by that input alone, so no stored byte depends on the cluster."""
    data, measurement = kept_views(frames, recipe.measurement), recipe.measurement
    slices, tall, a_row = len(recipe.labels), measurement.binning[0], data.nbytes // data.shape[0]
    most = min(_MOST_SLICES, math.ceil(slices / 4))
    rows = rows_read(frames, recipe, recipe.corrected_rows)
    is_small = len(rows) * a_row <= stacks.SLAB_BYTES
    plan = IngestPlan(slices, max(1, min(most, stacks.SLAB_BYTES // (tall * a_row))), stores=stores)
    if split(measurement.steps)[1]:
        room = _SLABS_WITH_A_HALO * stacks.SLAB_BYTES
        block = next((n for n in range(most, 0, -1) if reading_bytes(frames, recipe, n) <= room), 0)
        if block and (is_small or _rows_of(frames, recipe, block) <= _MOST_REPEATS * block * tall):
            plan = replace(plan, block=block)
        else:
            a_value, (_, views, bins) = 4, data.shape
            plan = replace(
                plan,
                row_edges=_edges(rows, stacks.SLAB_BYTES // (a_value * views * bins)),
                view_edges=_edges(range(views), stacks.SLAB_BYTES // (a_value * len(rows) * bins)),
            )
    plan = _as_stored(plan, data, is_small, tall)
    return replace(plan, block=slab_thickness(recipe)) if recipe.cone else plan


def _as_stored(plan: IngestPlan, data: Stack, is_small: bool, tall: int) -> IngestPlan:
    """Fit a plan to the way in which the file lies: by its chunks, or with a first pass."""
    if data.seeks and (is_small or _has_long_runs(data, plan.block * tall)):
        return plan
    if data.storage_axis == 0 or data.least_slab(0) <= stacks.SLAB_BYTES:
        thickness = 1 if data.seeks else math.ceil(data.chunks[0] / tall)
        return replace(plan, block=min(plan.slices, math.ceil(plan.block / thickness) * thickness))
    axis = data.storage_axis
    edges = [part.start for part in data.slab_parts(axis)]
    return replace(plan, axis=axis, edges=(*edges, data.shape[axis]))


def _edges(span: range, step: int) -> tuple[int, ...]:
    return (*span[:: max(step, 1)], span.stop)


def _has_long_runs(data: Stack, rows: int) -> bool:
    """Whether so many rows of each view lie together in one file, and are worth a seek."""
    if data.chunks[2] < data.shape[2] or len([*matching_files(data.files())]) != 1:
        return False
    # A stack's values come in the order of its file, in which a row need not be contiguous.
    corner = data.read_region((slice(2), slice(1), slice(2)))
    run = min(rows, data.chunks[0]) * data.shape[2] * data.dtype.itemsize
    return corner.strides[2] < corner.strides[0] and run >= _LEAST_RUN_BYTES


def rows_read(frames: Frames, recipe: Recipe, slices: range) -> range:
    """Return the detector's rows that go into these corrected ones."""
    height, _, bins = frames.data.shape
    return rows_for(recipe.measurement.steps, slices, (height, bins))


def _rows_of(frames: Frames, recipe: Recipe, slices: int) -> int:
    """Count the rows that a block in the middle of the detector reads."""
    first = max(recipe.count - slices, 0) // 2
    return len(rows_read(frames, recipe, range(first, first + slices)))


def reading_bytes(frames: Frames, recipe: Recipe, slices: int) -> int:
    """Return the memory that reading so many slices at once takes, besides one sinogram."""
    data = kept_views(frames, recipe.measurement)
    values = _rows_of(frames, recipe, slices) * math.prod(data.shape[1:])
    if not split(recipe.measurement.steps)[1]:
        # As they are read, and as they are ordered by row.
        return 2 * values * data.dtype.itemsize
    return values * (data.dtype.itemsize + 4) + 4 * slices * data.shape[1] * recipe.geometry.bins


def extras_of(frames: Frames, recipe: Recipe) -> list[str]:
    """Name what the scan will hold for each slice besides its sinogram and truth."""
    known = {
        "noise_norm": frames.noise_norm or recipe.to_simulate,
        "open_beam": frames.open_beam or recipe.measurement.signal == "counts",
    }
    return [name for name, source in known.items() if source]


def stages_left(recipe: Recipe, done: Ingested) -> list[Stage]:
    """List the stages still to run, in an order in which each finds what it needs."""
    plan = done.plan
    passes = passes_of(recipe, plan)
    before = [
        Stage(k, span) for k, spans in passes.items() for span in spans if not done.has(k, span)
    ]
    if not plan.stores:
        return before
    blocks = [Stage("slices", block) for block in plan.blocks if block not in done.blocks]
    return [*(before if blocks else ()), *blocks, Stage("finish")]
