"""Filtered back projection: a method of its own, and the start of the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._geometry import (
    FanGeometry,
    Geometry,
    ParallelGeometry,
    bins_per_pixel,
    convergence,
    fan_angles,
    is_full_turn,
    is_offset_scan,
)
from .._projectors.arrays import HOST, Arrays, at_once, tables
from .._projectors.backends import joseph_pair
from .._projectors.filters import convolve, padded_length, ram_lak, redundancy, view_weights
from .._projectors.fourier.pair import parallel_pair
from .._projectors.fourier.plan import FourierPlan, make_plan
from .._projectors.pair import Operator, Projection, Routine, Vector
from .extrapolation import FittedFades, Overhang, faded, widened_by

# What the ramp is multiplied by, at frequencies in cycles a bin.
Window = Callable[[np.ndarray], np.ndarray]
WINDOWS: dict[str, Window] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


Part = tuple[range, range]


@lru_cache(maxsize=32)
def sampled(window: Window, length: int, share: float = 1.0) -> np.ndarray:
    """Returns a window at `share` times the frequencies of a real FFT of this length."""
    return window(share * np.fft.rfftfreq(length)).astype(np.float32)


def fbp(
    sinogram: Vector,
    geometry: Geometry,
    margin: int | FittedFades = 0,
    window: Window = np.ones_like,
    fourier: bool = False,
    arrays: Arrays = HOST,
) -> Vector:
    """Runs `filter_and_back_project` for one slice alone."""
    return at_once(filter_and_back_project(sinogram, geometry, margin, window, fourier, arrays))


def filter_and_back_project(
    sinogram: Vector,
    geometry: Geometry,
    margin: int | FittedFades,
    window: Window,
    fourier: bool,
    arrays: Arrays,
    part: Part | None = None,
) -> Routine[Vector]:
    """Returns the filtered back projection, in attenuation per pixel, on the sinogram's device.

    Each view is first continued for `margin` bins, falling from its edge values to zero. With
    `FittedFades`, each view has its own length. The Fourier pair can make just the rows and
    columns of a `part`.
    """
    projection = _FilteredBack(arrays, geometry, margin, fourier, part)
    return (yield projection, (arrays.to_device(sinogram), window))


@dataclass(frozen=True)
class _FilteredBack(Projection):
    """The FBP of a batch of (sinogram, window)."""

    arrays: Arrays
    geometry: Geometry
    margin: int | FittedFades
    fourier: bool
    part: Part | None

    def __call__(self, batch: Sequence[tuple[Vector, Window]]) -> list[Vector]:
        arrays, margin, (sinograms, windows) = self.arrays, self.margin, zip(*batch, strict=True)
        block, geometry, period = _as_parallel(arrays, arrays.stack(sinograms), self.geometry)
        if isinstance(margin, FittedFades):
            block = margin.apply(arrays, block, geometry)
            geometry, margin = widened_by(geometry, margin.longest(geometry)), 0
        if self.fourier:
            block, geometry = faded(arrays, block, margin, margin), widened_by(geometry, margin)
            pair, plan = _fourier_pair(arrays, geometry, period, self.part)
            gains = [_folded(window, plan.period, plan.terms) for window in windows]
            images = pair.filtered_back([block[k] for k in range(len(block))], gains)
            return [image.reshape(plan.shape) for image in images]
        block, geometry = _filtered(arrays, block, geometry, period, margin, windows)
        images = joseph_pair(arrays, geometry)(Operator.BACK, [block[k] for k in range(len(block))])
        return [image.reshape(geometry.shape) for image in images]


@tables
def _fourier_pair(
    arrays: Arrays, geometry: Geometry, period: float, part: Part | None
) -> tuple[Any, FourierPlan]:
    plan = make_plan(geometry, filtered=True, part=part)
    return parallel_pair(arrays, plan, np.ones(plan.terms), _weights(geometry, period)), plan


@lru_cache(maxsize=32)
def _folded(window: Window, period: int, terms: int) -> np.ndarray:
    """Returns the filter at a plan's terms, of which those past the half fold back."""
    gains = ram_lak(period) * sampled(window, period)
    return np.asarray(gains[np.minimum(np.arange(terms), period - np.arange(terms))])


def overhang(sinogram: np.ndarray, geometry: Geometry) -> Overhang:
    """Measures how far a truncated slice reaches past the detector."""
    (views,), geometry, _ = _as_parallel(HOST, sinogram[None], geometry)
    return Overhang.of(views, geometry)


def fbp_at(
    x: np.ndarray,
    y: np.ndarray,
    sinogram: np.ndarray,
    geometry: Geometry,
    margin: int,
    window: Window,
) -> np.ndarray:
    """Evaluates `fbp` at only some points, given in pixels from the axis. It needs no pair."""
    parallel = _as_parallel(HOST, sinogram[None], geometry)
    (filtered,), geometry = _filtered(HOST, *parallel, margin, [window])
    scale, bins, values = bins_per_pixel(geometry), np.arange(geometry.bins), np.zeros(len(x))
    for angle, view in zip(geometry.angles_rad, filtered, strict=True):
        offsets = x * (scale * np.cos(angle)) + y * (scale * np.sin(angle))
        values += np.interp(geometry.center + offsets, bins, view)
    return scale * values


@dataclass(frozen=True)
class _Gaussian:
    # In bins.
    deviation: float

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        # The limit keeps float32 clear of denormal numbers, which are slow.
        return np.exp(-np.minimum((2 * np.pi * self.deviation * frequencies) ** 2 / 2, 30))


def smooth_image(
    sinogram: Vector, geometry: Geometry, margin: int, fourier: bool, arrays: Arrays
) -> Routine[Vector]:
    """Returns the FBP image under a Gaussian blur of a 64th of the detector's width."""
    blur = _Gaussian(geometry.bins / 64 * bins_per_pixel(geometry))
    return filter_and_back_project(sinogram, geometry, margin, blur, fourier, arrays)


def _as_parallel(
    arrays: Arrays, block: Vector, geometry: Geometry
) -> tuple[Vector, Geometry, float]:
    """Returns the scan as a parallel beam, and the period after which its views repeat."""
    if isinstance(geometry, FanGeometry):
        along_angles, across, geometry = _rebinning(arrays, geometry)
        turned = along_angles.of(block.reshape(len(block), -1), 1)
        block = across.of(turned, 2)
    if is_offset_scan(geometry):
        return block * arrays.to_device(redundancy(geometry)), geometry, 2 * np.pi
    return block, geometry, np.pi


def _weights(geometry: Geometry, period: float) -> np.ndarray:
    return view_weights(geometry.angles_rad, period) * np.pi / geometry.views


def _filtered(
    arrays: Arrays,
    block: Vector,
    geometry: Geometry,
    period: float,
    margin: int,
    windows: Sequence[Window],
) -> tuple[Vector, Geometry]:
    # The filtered views reach as far as the image's corners.
    reach = np.hypot(*geometry.shape) / 2 * bins_per_pixel(geometry)
    extra = max(margin, int(reach - min(geometry.center, geometry.bins - 1 - geometry.center)) + 2)
    block, geometry = faded(arrays, block, margin, extra), widened_by(geometry, extra)
    length = padded_length(geometry.bins)
    gains = arrays.to_device([[ram_lak(length) * sampled(window, length)] for window in windows])
    filtered = convolve(arrays, block, gains / padded_length(geometry.bins), geometry.bins)
    filtered = filtered.reshape(block.shape)
    return filtered * arrays.to_device(_weights(geometry, period)[:, None]), geometry


class _Interpolation(NamedTuple):
    """Linear interpolation between the values at two places of an axis."""

    low: Vector
    high: Vector
    share: Vector

    def of(self, values: Vector, axis: int) -> Vector:
        low, high = values.take(self.low, axis=axis), values.take(self.high, axis=axis)
        high -= low
        high *= self.share
        high += low
        return high


@tables
def _rebinning(
    arrays: Arrays, geometry: FanGeometry
) -> tuple[_Interpolation, _Interpolation, Geometry]:
    """Plans to rebin a fan beam to a parallel beam with the source's angles, in two steps."""
    xp, angles, tilts = arrays.xp, np.array(geometry.angles_rad), fan_angles(geometry)
    is_periodic = is_full_turn(geometry.angles_rad)
    angles = angles % (2 * np.pi) if is_periodic else angles
    order = np.argsort(angles)
    known = angles[order]
    if is_periodic:
        order = np.tile(order, 3)
        known = np.concatenate([known + turns * 2 * np.pi for turns in (-1, 0, 1)])
    distances = np.sin(tilts) / convergence(geometry) * bins_per_pixel(geometry)
    even = np.arange(np.ceil(distances[0]), max(distances[-1], distances[0] + 1))

    def between(at: Vector, known: np.ndarray, places: np.ndarray, offsets: Vector) -> Any:
        ranks = xp.interp(at, xp.asarray(known), xp.arange(len(known), dtype=float))
        below, table = ranks.astype(np.int32), arrays.table(places, np.int32)
        low, high = table[below], table[xp.minimum(below + 1, len(known) - 1)]
        return _Interpolation(low + offsets, high + offsets, (ranks - below).astype(np.float32))

    bins, rays = np.arange(geometry.bins), xp.asarray(angles)[:, None] + xp.asarray(tilts)
    return (
        between(rays, known, order * geometry.bins, arrays.table(bins, np.int32)),
        between(xp.asarray(even), distances, bins, 0),
        ParallelGeometry(
            angles_rad=geometry.angles_rad,
            bins=len(even),
            shape=geometry.shape,
            center=-even[0],
            bin_size=geometry.bin_size / geometry.magnification,
            pixel_size=geometry.pixel_size,
        ),
    )
