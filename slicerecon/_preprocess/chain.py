"""The ordered list of corrections, and its executor, which works on blocks of either device."""

import importlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from functools import cache
from typing import Any

import numpy as np

from .._common.text import Attributes, frozen, listed
from .._errors import SliceReconError
from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .._settings import ReadingSettings
from .correction import Correction, FrameCorrection, Shape, SinogramCorrection, Strip

Corrections = Sequence[Correction]


@cache
def correction_types() -> dict[str, type[Correction]]:
    """Map each correction's module name to its class, in the order of their settings."""
    found = {}
    for name in (name for item in fields(ReadingSettings) for name in item.metadata["steps"]):
        module = importlib.import_module(f".{name}", __package__)
        (found[name],) = (
            value
            for value in vars(module).values()
            if isinstance(value, type)
            and issubclass(value, Correction)
            and value.__module__ == module.__name__
        )
    return found


def in_order(steps: Corrections) -> tuple[Correction, ...]:
    """Sort steps into the order in which they are applied.

    The detector's own faults go first, before anything moves or blurs them.
    """
    kinds = [*correction_types().values()]
    return tuple(sorted(steps, key=lambda step: (step.needs_axis, kinds.index(type(step)))))


def correction_as_json(step: Correction) -> Attributes:
    """Return a step as a recipe stores it: its module's name and its fields."""
    return {"step": type(step).__module__.rpartition(".")[2], **asdict(step)}


def correction_from_json(stored: Attributes) -> Correction:
    """Rebuild a step from what `correction_as_json` gave."""
    values = frozen(stored)
    name, advice = values.pop("step"), "which this version does not know; upgrade slicerecon"
    if (kind := correction_types().get(name)) is None:
        raise SliceReconError(f"the recipe has the correction {name!r}, {advice}")
    if unknown := sorted(values.keys() - {item.name for item in fields(kind)}):
        raise SliceReconError(f"the recipe's correction {name!r} has {listed(unknown)}, {advice}")
    return kind(**values)


def split(steps: Corrections) -> tuple[Corrections, Corrections, Corrections]:
    """Split steps into those before the corrections of frames, those, and those after them."""
    places = [k for k, step in enumerate(steps) if isinstance(step, FrameCorrection)]
    first, stop = (places[0], places[-1] + 1) if places else (len(steps), len(steps))
    return steps[:first], steps[first:stop], steps[stop:]


def rows_for(steps: Corrections, slices: range, shape: Shape) -> range:
    """Return the detector's rows that go into these slices."""
    return _trace(steps, slices, shape)[0][0]


def shape_after(steps: Corrections, shape: Shape) -> Shape:
    """Return the shape that a frame has after these steps."""
    return _trace(steps, range(1), shape)[-1][1]


def correct_rows(steps: Corrections, block: Vector, strip: Strip) -> Iterator[Vector]:
    """Apply steps on sinograms, and yield each row in turn. The block is left as it is."""
    for part in _pieces(strip.arrays, block, 0):
        values, own = block[part].astype(np.float32, order="C"), strip.part(part)
        with np.errstate(all="ignore"):
            for step in steps:
                assert isinstance(step, SinogramCorrection)
                values = step.apply(values, own)
        yield from (values[row] for row in range(len(values)))


def correct_frames(steps: Corrections, block: Vector, strip: Strip, slices: range) -> Vector:
    """Apply steps on frames to a block that has the `rows_for` them, and return the slices.

    Rows that are not finite are filled in first, in place.
    """
    arrays, (_, views, bins) = strip.arrays, block.shape
    _fill_rows(arrays, block)
    trace, first = _trace(steps, slices, (strip.height, bins)), strip.rows[0]
    block = block[trace[0][0].start - first : trace[0][0].stop - first]
    corrected = arrays.xp.empty((len(slices), views, trace[-1][1][1]), dtype=np.float32)
    for part in _pieces(arrays, block, 1):
        values = block[:, part]
        on_frames: Any = steps
        for step, (rows, (height, _)), (wanted, _) in zip(
            on_frames, trace, trace[1:], strict=False
        ):
            own = Strip(
                arrays, rows, height, strip.repairs, first_view=strip.first_view + part.start
            )
            values = step.apply(arrays.to_device(values), own, wanted)
        corrected[:, part] = values
    return corrected


def _fill_rows(arrays: Arrays, block: Vector) -> None:
    """Interpolate the rows that measure nothing. Bad pixels have been filled in within the rest."""
    is_live = np.isfinite(arrays.to_host(block[:, 0, 0]))
    live = np.flatnonzero(is_live).tolist()
    for row in np.flatnonzero(~is_live).tolist() if live else ():
        rank = float(np.interp(row, live, range(len(live))))
        low, high = block[live[int(rank)]], block[live[min(int(rank) + 1, len(live) - 1)]]
        block[row] = low + (high - low) * (rank % 1)


def _pieces(arrays: Arrays, block: Vector, axis: int) -> list[slice]:
    """Cut an axis of a block into the pieces that its device works on best."""
    length = block.shape[axis]
    step = max(arrays.piece * length // max(block.size, 1), 1)
    return [slice(first, first + step) for first in range(0, length, step)]


def _trace(steps: Corrections, slices: range, shape: Shape) -> list[tuple[range, Shape]]:
    """List the rows needed and the frame's shape, before each step on frames and after all."""
    on_frames, shapes = [step for step in steps if isinstance(step, FrameCorrection)], [shape]
    for step in on_frames:
        shapes.append(step.shape_after(shapes[-1]))
    needed = [slices]
    for step, before in zip(on_frames[::-1], shapes[-2::-1], strict=True):
        rows = step.rows_needed(needed[0], before)
        needed.insert(0, range(max(rows.start, 0), min(rows.stop, before[0])))
    return list(zip(needed, shapes, strict=True))
