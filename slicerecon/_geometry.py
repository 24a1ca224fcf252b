"""Parallel and fan geometries as frozen values, in ASTRA's conventions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ._errors import SliceReconError

# Images are divided by the pixel's size, and their squares must still fit in float32.
_MOST_LENGTH = 1e18
# Beyond this, float64 holds an angle to less than a ten-thousandth of a radian.
_MOST_RADIANS = 1e12


class _Angles(tuple[float, ...]):
    """Checked angles that keep their hash, since a job's tables are looked up by geometry."""

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _interned, (tuple(self),)


@lru_cache(maxsize=16)
def _interned(angles: tuple[float, ...]) -> _Angles:
    """Make equal angles one object, so that they compare at once."""
    return _Angles(angles)


def _checked_angles(given: Sequence[float]) -> _Angles:
    if isinstance(given, _Angles):
        return given
    angles = np.asarray(given, dtype=float)
    if angles.ndim != 1 or angles.size == 0 or not np.isfinite(angles).all():
        raise SliceReconError("angles_rad must be a list of one or more finite numbers")
    if (largest := np.abs(angles).max()) > _MOST_RADIANS:
        raise SliceReconError(f"an angle of {largest:g} radians is too large to give a direction")
    return _interned(tuple(angles.tolist()))


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """The angles, detector and image grid of one slice. Lengths may be in any one unit."""

    angles_rad: Sequence[float]
    bins: int
    shape: tuple[int, int] = (0, 0)
    center: float = math.nan
    bin_size: float = 1.0
    pixel_size: float = math.nan

    def __post_init__(self) -> None:
        settled = {
            "angles_rad": _checked_angles(self.angles_rad),
            "bins": int(self.bins),
            "shape": tuple(map(int, self.shape)) if any(self.shape) else (int(self.bins),) * 2,
            "center": (self.bins - 1) / 2 if math.isnan(self.center) else float(self.center),
            "pixel_size": self.bin_size / self.magnification
            if math.isnan(self.pixel_size)
            else float(self.pixel_size),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        sizes = (self.bins, *self.shape, self.bin_size, self.pixel_size)
        if len(self.shape) != 2 or not all(0 < size < math.inf for size in sizes):
            raise SliceReconError(
                f"a geometry needs positive sizes, but has {self.bins} bins of {self.bin_size} "
                f"and {self.shape} pixels of {self.pixel_size}"
            )
        if not all(1 / _MOST_LENGTH <= size <= _MOST_LENGTH for size in sizes[-2:]):
            raise SliceReconError(
                f"bins of {self.bin_size:g} and pixels of {self.pixel_size:g} are out of range; "
                f"give --pixel-size in a unit in which both are from {1 / _MOST_LENGTH:g} to "
                f"{_MOST_LENGTH:g}"
            )

    @property
    def magnification(self) -> float:
        """The magnification from the rotation axis onto the detector."""
        return 1.0

    @property
    def views(self) -> int:
        """The number of angles."""
        return len(self.angles_rad)


@dataclass(frozen=True, kw_only=True)
class ParallelGeometry(Geometry):
    """A parallel beam: the point (x, y) lands at `x cos(a) + y sin(a)`.

    `shape` is the image's (rows, columns), `bins` x `bins` by default. `center` is the bin under
    the rotation axis, the detector's middle by default. `pixel_size` defaults to `bin_size`.
    """


@dataclass(frozen=True, kw_only=True)
class FanGeometry(Geometry):
    """A fan beam on a flat detector, with the source at `source_origin * (sin a, -cos a)`.

    As `ParallelGeometry`, but `pixel_size` defaults to `bin_size` over the magnification.
    """

    source_origin: float
    source_detector: float

    def __post_init__(self) -> None:
        if not 0 < self.source_origin <= self.source_detector < math.inf:
            raise SliceReconError(
                f"the source is {self.source_origin:g} from the axis and "
                f"{self.source_detector:g} from the detector; both must be positive, and "
                "the second at least the first"
            )
        super().__post_init__()
        if math.hypot(*self.shape) > widest_diagonal(self):
            raise SliceReconError(
                f"the source, {self.source_origin:g} from the axis, would pass through an image "
                f"of {self.shape[0]} x {self.shape[1]} pixels of {self.pixel_size:g}; give "
                "the pixel size and the source's two distances in the same unit"
            )

    @property
    def magnification(self) -> float:
        """The magnification from the rotation axis onto the detector."""
        return self.source_detector / self.source_origin


def convergence(geometry: Geometry) -> float:
    """One over the source's distance from the axis in pixels; zero for a parallel beam."""
    if isinstance(geometry, FanGeometry):
        return geometry.pixel_size / geometry.source_origin
    return 0.0


def bins_per_pixel(geometry: Geometry) -> float:
    """Return the width, in bins, of the shadow of a pixel on the axis."""
    return geometry.magnification * geometry.pixel_size / geometry.bin_size


def widest_diagonal(geometry: Geometry) -> float:
    """Return the longest diagonal, in pixels, of an image that stays clear of the source."""
    # The corners then reach 95% of the way to the source.
    return 1.9 / convergence(geometry) if convergence(geometry) else math.inf


def fan_angles(geometry: Geometry) -> np.ndarray:
    """The angle between each bin's ray and the ray through the axis."""
    offsets = (np.arange(geometry.bins) - geometry.center) / bins_per_pixel(geometry)
    return np.arctan(offsets * convergence(geometry))


def half_turn(views: int) -> list[float]:
    """Spread angles evenly over half a turn from 0, in radians."""
    return [view * math.pi / views for view in range(views)]


def angular_gaps(angles: Sequence[float], period: float) -> tuple[np.ndarray, np.ndarray]:
    """The order of the views around `period`, and the gap that follows each in that order."""
    wrapped = np.mod(angles, period)
    order = np.argsort(wrapped, kind="stable")
    return order, np.diff(wrapped[order], append=wrapped[order[0]] + period)


def is_full_turn(angles: Sequence[float]) -> bool:
    """Whether the views surround the object, so that rays are measured from both ends."""
    return bool(angular_gaps(angles, 2 * np.pi)[1].max() < np.pi / 4)


@lru_cache(maxsize=64)
def is_offset_scan(geometry: Geometry) -> bool:
    """Whether a full turn was made with the axis off to one side, to enlarge the field."""
    offset = abs(geometry.center - (geometry.bins - 1) / 2)
    return offset > 0.1 * geometry.bins and is_full_turn(geometry.angles_rad)


def field_width(geometry: Geometry) -> int:
    """Return the default image's width in pixels: the detector's, or an offset scan's field."""
    width = float(geometry.bins)
    if is_offset_scan(geometry):
        width += 2 * abs(geometry.center - (geometry.bins - 1) / 2)
    return math.ceil(width / bins_per_pixel(geometry) - 0.25)


@lru_cache(maxsize=64)
def field_radius(geometry: Geometry) -> float:
    """Return the radius, in pixels, of the circle that is seen from every direction."""
    edges = (geometry.center + 0.5, geometry.bins - 0.5 - geometry.center)
    reach = (max(edges) if is_full_turn(geometry.angles_rad) else min(edges)) / bins_per_pixel(
        geometry
    )
    return reach / math.hypot(1, reach * convergence(geometry))


def coarser(geometry: Geometry, factor: int, bins: int = 0) -> Geometry:
    """Make bins and pixels `factor` times as large, with as many `bins` as are whole by default."""
    return replace(
        geometry,
        bins=bins or geometry.bins // factor,
        shape=(max(geometry.shape[0] // factor, 1), max(geometry.shape[1] // factor, 1)),
        center=(geometry.center + 0.5) / factor - 0.5,
        bin_size=geometry.bin_size * factor,
        pixel_size=geometry.pixel_size * factor,
    )


def in_wider_bins(values: np.ndarray, factor: int) -> np.ndarray:
    """Average runs of `factor` along the last axis, as `coarser` does a geometry's bins."""
    stop = values.shape[-1] // factor * factor
    return np.asarray(np.mean([values[..., k:stop:factor] for k in range(factor)], axis=0))


def fit_to(image: np.ndarray, shape: tuple[int, ...], xp: Any = np) -> np.ndarray:
    """Crops an image, or pads it with zeros, about its middle."""
    for axis, size in enumerate(shape):
        widths = [(0, 0), (0, 0)]
        if (image.shape[axis] - size) % 2:
            # The two grids' pixel centres lie half a pixel apart.
            widths[axis] = (1, 0)
            before = xp.pad(image, widths)
            image = (before + xp.roll(before, -1, axis)) / 2
        extra = (size - image.shape[axis]) // 2
        if extra > 0:
            widths[axis] = (extra, extra)
            image = xp.pad(image, widths)
        elif extra < 0:
            image = image[(slice(None),) * axis + (slice(-extra, size - extra),)]
    return image
