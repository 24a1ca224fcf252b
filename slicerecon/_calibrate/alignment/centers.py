"""Each slice's centre: from the flag, from the file, or from the rotation axis that was found."""

import math

import numpy as np

from ..._common.listener import Journal
from ..._common.text import counted
from ..._errors import SliceReconError
from ..._io.stack import Stack
from ..._settings import ReadingSettings
from ..survey import Survey
from .centering import RotationAxis


def per_slice(name: str, stack: Stack | None, count: int) -> np.ndarray | None:
    """Read a list that has a value for each slice, or one for all."""
    if stack and (size := math.prod(stack.shape)) not in (1, count):
        raise SliceReconError(
            f"{name} has {counted(size, 'value')} but the scan has {counted(count, 'slice')}; it "
            "needs one for each, or one for all"
        )
    return np.broadcast_to(stack.read().astype(float).ravel(), count) if stack else None


def known_centers(
    found: Survey, settings: ReadingSettings, count: int, rows: range
) -> np.ndarray | None:
    """Return the wanted slices' centres in the file's bins, or None if they must be found."""
    told, height = settings.center, found.frames.data.shape[0]
    if isinstance(told, float):
        return np.full(len(rows), told)
    if isinstance(told, tuple):
        if len(told) not in (count, len(rows)):
            raise SliceReconError(
                f"center has {counted(len(told), 'value')} but the scan has "
                f"{counted(count, 'slice')}; give one for each, or a single number"
            )
        return np.array(told)[rows] if len(told) == count else np.array(told)
    if told is None and found.source.centred:
        return np.full(len(rows), (found.source.data.shape[found.axes.index("detector")] - 1) / 2)
    stored = per_slice("center", found.source.center, height)
    if told is not None or stored is None or settings.roll:
        return None
    tall = min(settings.bin, height)
    centers = stored[: count * tall].reshape(count, tall).mean(axis=1)[rows]
    return centers if np.isfinite(centers).all() else None


def check_centers(known: np.ndarray, first: int, width: int) -> None:
    """Refuse a given or stored centre that is off the `width` bins from `first` on."""
    low, high = known.min(), known.max()
    if not first - 0.5 <= low <= high <= first + width - 0.5:
        stray = low if low < first - 0.5 else high
        raise SliceReconError(
            f"the center, {stray:g}, is off the detector; --center is a "
            f"column from {first} to {first + width - 1}, not an offset from the middle"
        )


def record_known_centers(known: np.ndarray, settings: ReadingSettings, journal: Journal) -> None:
    """Report centres that were given or stored."""
    low, high = known.min(), known.max()
    how = "as stored" if settings.center is None else "from --center"
    journal.record("Center", f"{low:g} to {high:g}, {how}" if high > low else f"{low:g}, {how}")


def found_centers(axis: RotationAxis, roll: float, tall: int, journal: Journal) -> np.ndarray:
    """Report the axis that was found, and return every slice's centre in the kept bins."""
    journal.record(axis.topic, axis.note if axis.sure else f"the center: {axis.note}")
    centers = axis.centers
    if roll:
        rows = np.arange(len(centers)) - (len(centers) - 1) / 2
        # The tilt that the roll leaves is followed only if it moves the centre by over a bin.
        left = axis.slope + math.tan(math.radians(roll)) if axis.slope else 0
        centers = round(centers.mean(), 2) + rows * left * (abs(left) * len(rows) > 1)
    return centers[: len(centers) // tall * tall].reshape(-1, tall).mean(axis=1)


def corrected_centers(
    centers: np.ndarray, width: int, roll: float, binning: int
) -> tuple[float, ...]:
    """Move centres on a detector of `width` bins to where they lie after roll and binning."""
    # Turning about the detector's middle brings the axis a little nearer to it.
    centers = centers - (centers - (width - 1) / 2) * (1 - math.cos(math.radians(roll)))
    return tuple(((centers - (binning - 1) / 2) / binning).tolist())
