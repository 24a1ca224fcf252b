"""The range of values that an export shows from black to white, and its whole numbers."""

from functools import partial
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from .._common.cores import on_all_cores
from .._settings import ExportSettings
from .excerpts import Volume

# The default range of 8 bits leaves this share out at each end, lest a few voxels stretch it.
_CLIPPED_PERCENT = 0.01
CLIPPED = f"the darkest and the brightest {_CLIPPED_PERCENT}% of the voxels"
# It is taken from so many values, of which some 800 then lie beyond each end, in so many slices.
_SAMPLE, _SAMPLE_SLICES = 2**23, 256
# Where the range only sets a viewer's contrast, it is not worth reading more than this.
_CONTRAST_BYTES = 2**27
# A core looks through so many slices at a time.
_SPAN = 16


class GreyScale(NamedTuple):
    """A map from whole numbers to values, `low + step * number`."""

    bits: int
    low: float
    high: float

    @property
    def most(self) -> int:
        return int(2**self.bits - 1)

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.most

    def __str__(self) -> str:
        return f"0 is {self.low:.6g} and {self.most} is {self.high:.6g}"


def dtype_of(grey: GreyScale | None) -> str:
    return f"<u{grey.bits // 8}" if grey else "<f4"


def as_stored(values: np.ndarray, grey: GreyScale | None) -> np.ndarray:
    """Convert values to float32, or to the whole numbers of `grey`, in which NaN becomes 0."""
    if grey:
        values = values - grey.low
        np.rint(np.divide(values, grey.step, out=values), out=values)
        np.fmin(np.fmax(values, 0, out=values), grey.most, out=values)
    return values.astype(dtype_of(grey), copy=False)


def choose_range(volume: Volume, settings: ExportSettings) -> tuple[float, float]:
    """Return the values of black and white: those given, or else those of the volume.

    Sixteen bits have room for every value. Otherwise they are percentiles of a sample.
    """
    if settings.range:
        return float(settings.range[0]), float(settings.range[1])
    times, slices, rows, columns = volume.shape
    if settings.bits == 16:
        spans = [range(slices)[first : first + _SPAN] for first in range(0, slices, _SPAN)]
        found = on_all_cores(partial(_extremes, volume), list(product(range(times), spans)))
        return _rising(np.array([*chain.from_iterable(found)] or [0]))
    most = _SAMPLE_SLICES
    if not settings.bits:
        most = int(np.clip(_CONTRAST_BYTES // (4 * rows * columns), 4, most))
    # An even spread over a series could meet the same slice of each step.
    gap = times * slices // most + 1
    while times > 1 and np.gcd(gap, slices) > 1:
        gap += 1
    places = [divmod(place, slices) for place in range(0, times * slices, gap)]
    stride = len(places) * rows * columns // _SAMPLE | 1
    planes = (plane for time, row in places for plane in volume.planes(time, range(row, row + 1)))
    if gap == 1:
        planes = (plane for time in range(times) for plane in volume.planes(time))
    values = np.concatenate([plane.reshape(-1)[::stride].copy() for plane in planes])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return _rising(np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT]))


def _extremes(volume: Volume, part: tuple[int, range]) -> list[float]:
    """List the least and the greatest finite value of each of a step's slices that has one."""
    found: list[float] = []
    for plane in volume.planes(*part):
        if not np.isfinite(ends := [plane.min(), plane.max()]).all():
            finite = plane[np.isfinite(plane)]
            ends = [finite.min(), finite.max()] if finite.size else []
        found += ends
    return found


def _rising(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest, as they are printed, and never equal."""
    low, high = (float(f"{end:.6g}") for end in (values.min(), values.max()))
    return low, high if high > low else low + (abs(low) or 1)
