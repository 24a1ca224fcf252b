"""The ordered list of corrections, and its executor, which deciding, preview and ingest share."""

import importlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from functools import cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._settings import ReadingSettings
from .._text import Attributes, frozen, listed
from .fields import Fields
from .step import Correction, FrameStep, Repairs, RowContext, Shape, SinogramStep

# A part of a scan has at least so many views, since it takes six to find zingers and stuck pixels.
FEWEST_VIEWS = 8
# Views go through the steps on frames in groups of about this size, which bounds their copies.
_GROUP_BYTES = 2**26
Steps = Sequence[Correction]


class Strip(NamedTuple):
    """Some neighbouring views of some neighbouring rows of the detector."""

    # As (row, view, bin).
    values: np.ndarray
    rows: range
    # How many rows the detector has.
    height: int
    fields: Fields = Fields()
    # Which of the kept views it begins with.
    first_view: int = 0


@cache
def step_types() -> dict[str, type[Correction]]:
    """Map each correction's module name to its class, in the order of application."""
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


def in_order(steps: Steps) -> tuple[Correction, ...]:
    """Sort steps into the order in which they are applied."""
    return tuple(sorted(steps, key=lambda step: [*step_types().values()].index(type(step))))


def step_as_json(step: Correction) -> Attributes:
    """Return a step as a recipe stores it: its module's name and its fields."""
    return {"step": type(step).__module__.rpartition(".")[2], **asdict(step)}


def step_from_json(stored: Attributes) -> Correction:
    """Rebuild a step from what `step_as_json` gave."""
    values = frozen(stored)
    name, advice = values.pop("step"), "which this version does not know; upgrade slicerecon"
    if (kind := step_types().get(name)) is None:
        raise SliceReconError(f"the recipe has the correction {name!r}, {advice}")
    if unknown := sorted(values.keys() - {item.name for item in fields(kind)}):
        raise SliceReconError(f"the recipe's correction {name!r} has {listed(unknown)}, {advice}")
    return kind(**values)


def split(steps: Steps) -> tuple[Steps, Steps]:
    """Split steps after the last on frames. Those that follow get whole sinograms."""
    cut = max((k + 1 for k, step in enumerate(steps) if isinstance(step, FrameStep)), default=0)
    return steps[:cut], steps[cut:]


def rows_for(steps: Steps, slices: range, shape: Shape) -> range:
    """Return the detector's rows that go into these slices."""
    return _trace(steps, slices, shape)[0][0]


def correct(steps: Steps, strip: Strip, slices: range, repairs: Repairs) -> Iterator[np.ndarray]:
    """Yield the sinogram of each of `slices`, from a strip of the rows that `rows_for` names."""
    on_parts, on_whole = split(steps)
    if on_parts:
        strip = _through_frames(on_parts, strip, slices, repairs)
    for index in range(len(slices)):
        yield _correct_row_of_strip(on_whole, strip, index, repairs)


def correct_row(steps: Steps, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
    """Apply those of the steps that need no other row. The sinogram may be overwritten."""
    for step in steps:
        if isinstance(step, SinogramStep):
            sinogram = step.apply(sinogram, row)
    return sinogram


def _correct_row_of_strip(steps: Steps, strip: Strip, index: int, repairs: Repairs) -> np.ndarray:
    raw, place = strip.values[index], (strip.rows[index] + 0.5) / strip.height
    row = RowContext(place, strip.first_view, raw, strip.fields.of_rows(index), repairs)
    return correct_row(steps, raw.astype(np.float32), row)


def _trace(steps: Steps, slices: range, shape: Shape) -> list[tuple[range, Shape]]:
    """List the rows needed and the frame's shape, before each step on frames and after all."""
    on_frames, shapes = [step for step in steps if isinstance(step, FrameStep)], [shape]
    for step in on_frames:
        shapes.append(step.shape_after(shapes[-1]))
    needed = [slices]
    for step, before in zip(on_frames[::-1], shapes[-2::-1], strict=True):
        rows = step.rows_needed(needed[0], before)
        needed.insert(0, range(max(rows.start, 0), min(rows.stop, before[0])))
    return list(zip(needed, shapes, strict=True))


def _through_frames(steps: Steps, strip: Strip, slices: range, repairs: Repairs) -> Strip:
    """Apply steps to a few views at a time, so that no float copy of the whole strip is made."""
    _, views, width = strip.values.shape
    trace = _trace(steps, slices, (strip.height, width))
    height, bins = trace[-1][1]
    corrected = np.empty((len(slices), views, bins), np.float32)
    count = max(
        1, min(corrected.itemsize * strip.values.size // _GROUP_BYTES, views // FEWEST_VIEWS)
    )
    for first, stop in pairwise(views * part // count for part in range(count + 1)):
        values, first_view = strip.values[:, first:stop], strip.first_view + first
        part, left = strip._replace(values=values, first_view=first_view), trace
        for on_frames, group in groupby(steps, lambda step: isinstance(step, FrameStep)):
            run: Any = list(group)
            if on_frames:
                part, left = _by_frame(run, part, left), left[len(run) :]
            else:
                part = _by_row(run, part, slices, part.height // height, repairs)
        corrected[:, first:stop] = part.values
    return Strip(corrected, slices, height, first_view=strip.first_view)


def _by_row(steps: Steps, strip: Strip, slices: range, tall: int, repairs: Repairs) -> Strip:
    """Apply steps on sinograms to each row of a strip, in which `tall` rows make a slice."""
    values = np.empty(strip.values.shape, np.float32)
    for index, row in enumerate(strip.rows):
        # A row that only lends its values to these slices is counted with its own.
        tally = repairs if row // tall in slices else Counter[str]()
        values[index] = _correct_row_of_strip(steps, strip, index, tally)
    return strip._replace(values=values)


def _by_frame(steps: Sequence[FrameStep], strip: Strip, trace: list[tuple[range, Shape]]) -> Strip:
    """Apply steps on frames to each view of a strip. `trace` begins with the first step's entry."""
    (last_rows, (height, bins)), views = trace[len(steps)], strip.values.shape[1]
    values = np.empty((len(last_rows), views, bins), np.float32)
    for view in range(views):
        frame = strip.values[:, view].astype(np.float32)
        for step, (rows, shape), (wanted, _) in zip(steps, trace, trace[1:], strict=False):
            frame = step.of_view(strip.first_view + view).apply(frame, rows, wanted, shape)
        values[:, view] = frame
    return Strip(values, last_rows, height, first_view=strip.first_view)
