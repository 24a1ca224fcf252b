"""The table of the views' shifts that `--shifts` gives, or else the scan's own file."""

import os
from dataclasses import replace

import numpy as np

from ..._common.names import local_path
from ..._common.text import counted, shape_text
from ..._errors import SliceReconError
from ..._io.shift_files import read_shift_file
from ..._io.source import Source, ViewShifts
from ..frames import Frames

# Shifts must stay within the detector, but a scan may be a few rows cut out of a taller one. So it
# counts as at least so many rows high: for the range of a file's shifts, and the size of a user's.
_ROWS_FOR_STATED, _ROWS_FOR_GIVEN = 64, 2


def shift_table(source: Source, told: object, frames: Frames) -> ViewShifts | None:
    """Return each projection's shifts, if a table has them. `told` is `--shifts`."""
    if told is None:
        return _stated(source.shifts, frames)
    if isinstance(told, str) and told in ("auto", "none"):
        return None
    (count, views, bins), key, table = frames.data.shape, source.image_key, _given(told)
    values = table.values
    if key is not None and values.shape == (len(key), 2):
        values = values[key == 0]
    if values.shape != (views, 2):
        has = f"is {shape_text(values.shape) or 'a single value'}"
        if values.shape[1:] == (2,):
            has = f"has {counted(len(values), 'row')}"
        raise SliceReconError(
            f"{table.origin} {has}, but needs across and along for each of the {views} projections"
        )
    is_on_detector = (np.abs(values) < (bins, max(count, _ROWS_FOR_GIVEN))).all(axis=1)
    if not is_on_detector.all():
        view = int(np.argmin(is_on_detector))
        across, along = values[view]
        why = "is off the detector" if np.isfinite(values[view]).all() else "is not a finite shift"
        raise SliceReconError(
            f"{table.origin} moves view {view} by {across:g} across and {along:g} along, which "
            f"{why}; give shifts in pixels, within its {counted(bins, 'bin')} and "
            f"{counted(count, 'row')}"
        )
    return replace(table, values=values)


def _stated(table: ViewShifts | None, frames: Frames) -> ViewShifts | None:
    """Keep a file's own shifts, unless they do not fit its projections."""
    count, views, bins = frames.data.shape
    if table is None or len(table.values) != views:
        return None
    # A stage that travels further is making another kind of scan.
    fits = (np.ptp(table.values, axis=0) < (bins, max(count, _ROWS_FOR_STATED))).all()
    return table if fits else None


def _given(told: object) -> ViewShifts:
    if isinstance(told, str | os.PathLike):
        return read_shift_file(local_path(told))
    try:
        return ViewShifts(np.array(told, float), "the table of shifts")
    except (TypeError, ValueError):
        raise SliceReconError("--shifts must be auto, none, a file or a table of numbers") from None
