"""Filtered back projection: a method of its own, and the start of the others."""

from collections.abc import Callable
from functools import partial
from typing import Any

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
from .._projectors.arrays import HOST, Arrays, at_once
from .._projectors.backends import direct_pair
from .._projectors.filters import padded_length, ram_lak, redundancy, view_filter, view_weights
from .._projectors.fourier.pair import parallel_pair, suits_fourier
from .._projectors.fourier.plan import make_plan
from .._projectors.pair import Operator, Vector
from .extrapolation import Edges, FittedFades, faded

# What the ramp is multiplied by, at frequencies in cycles a bin.
Window = Callable[[np.ndarray], np.ndarray]
WINDOWS: dict[str, Window] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def fbp(
    sinogram: Vector,
    geometry: Geometry,
    margin: int | FittedFades = 0,
    window: Window = np.ones_like,
    fourier: bool = False,
    arrays: Arrays = HOST,
    part: tuple[range, range] | None = None,
) -> Vector:
    """Returns the filtered back projection, in attenuation per pixel, on the sinogram's device.

    Each view is first continued for `margin` bins, falling from its edge values to zero. With
    `FittedFades`, each view has its own length. The Fourier pair can make just the rows and
    columns of a `part`.
    """
    sinogram, geometry, weights = _as_parallel(arrays, sinogram, geometry)
    if isinstance(margin, FittedFades):
        (sinogram, geometry), margin = margin.apply(arrays, sinogram, geometry), 0
    if fourier:
        sinogram, geometry = faded(arrays, sinogram, geometry, margin, margin)
        plan = make_plan(geometry, filtered=True, part=part)
        gains = ram_lak(plan.period) * window(np.fft.rfftfreq(plan.period))
        folded = np.minimum(np.arange(plan.terms), plan.period - np.arange(plan.terms))
        pair = parallel_pair(arrays, plan, gains[folded], weights)
        return pair(Operator.BACK, [sinogram])[0].reshape(plan.shape)
    filtered, geometry = _filtered(arrays, sinogram, geometry, weights, margin, window)
    return direct_pair(arrays, geometry)(Operator.BACK, [filtered])[0].reshape(geometry.shape)


def fade_share(sinogram: np.ndarray, geometry: Geometry) -> float:
    """Returns the share of the bins over which a truncated slice's views seem to fade away."""
    sinogram, geometry, _ = _as_parallel(HOST, sinogram, geometry)
    return Edges.of(HOST, sinogram, geometry).fade / geometry.bins


def fbp_at(
    x: np.ndarray,
    y: np.ndarray,
    sinogram: np.ndarray,
    geometry: Geometry,
    margin: int,
    window: Window,
) -> np.ndarray:
    """Evaluates `fbp` at only some points, given in pixels from the axis. It needs no pair."""
    sinogram, geometry, weights = _as_parallel(HOST, sinogram, geometry)
    filtered, geometry = _filtered(HOST, sinogram, geometry, weights, margin, window)
    scale, bins, values = bins_per_pixel(geometry), np.arange(geometry.bins), np.zeros(len(x))
    for angle, view in zip(geometry.angles_rad, filtered, strict=True):
        offsets = x * (scale * np.cos(angle)) + y * (scale * np.sin(angle))
        values += np.interp(geometry.center + offsets, bins, view)
    return scale * values


def smooth_image(
    sinogram: Vector,
    geometry: Geometry,
    margin: int = 0,
    fourier: bool | None = None,
    arrays: Arrays = HOST,
) -> Vector:
    """Returns the FBP image under a Gaussian blur of a 64th of the detector's width."""
    width = geometry.bins / 64
    if not (suits_fourier(geometry) if fourier is None else fourier):
        return arrays.ndimage.gaussian_filter(fbp(sinogram, geometry, margin, arrays=arrays), width)
    spread = 2 * np.pi * width * bins_per_pixel(geometry)

    def blur(frequencies: np.ndarray) -> np.ndarray:
        # The limit keeps float32 clear of denormal numbers, which are slow.
        return np.exp(-np.minimum((spread * frequencies) ** 2 / 2, 30))

    return fbp(sinogram, geometry, margin, blur, True, arrays)


def _as_parallel(
    arrays: Arrays, sinogram: Vector, geometry: Geometry
) -> tuple[Vector, Geometry, np.ndarray]:
    """Returns the scan as a parallel beam, and the weight of each view."""
    if isinstance(geometry, FanGeometry):
        sinogram, geometry = _rebin(arrays, sinogram, geometry)
    offset_scan = is_offset_scan(geometry)
    if offset_scan:
        sinogram = sinogram * arrays.to_device(redundancy(geometry))
    weights = view_weights(geometry.angles_rad, 2 * np.pi if offset_scan else np.pi)
    weights = weights * np.pi / geometry.views
    return sinogram, geometry, weights


def _filtered(
    arrays: Arrays,
    sinogram: Vector,
    geometry: Geometry,
    weights: np.ndarray,
    margin: int,
    window: Window,
) -> tuple[Vector, Geometry]:
    # The filtered views reach as far as the image's corners.
    reach = np.hypot(*geometry.shape) / 2 * bins_per_pixel(geometry)
    extra = max(margin, int(reach - min(geometry.center, geometry.bins - 1 - geometry.center)) + 2)
    sinogram, geometry = faded(arrays, sinogram, geometry, margin, extra)
    length = padded_length(geometry.bins)
    gains = arrays.to_device(ram_lak(length) * window(np.fft.rfftfreq(length)))
    filtered = at_once(view_filter(arrays, geometry.bins, gains)(sinogram.ravel()))
    filtered = filtered.reshape(sinogram.shape) * arrays.to_device(weights[:, None])
    return filtered, geometry


def _rebin(arrays: Arrays, sinogram: Vector, geometry: FanGeometry) -> tuple[Vector, Geometry]:
    """Rebins a fan beam to a parallel beam with the source's angles."""
    xp, angles, tilts = arrays.xp, np.array(geometry.angles_rad), fan_angles(geometry)
    is_periodic = is_full_turn(geometry.angles_rad)
    angles = angles % (2 * np.pi) if is_periodic else angles
    order = np.argsort(angles)
    known = angles[order]
    if is_periodic:
        order, known = (
            np.tile(order, 3),
            np.concatenate([known + t * 2 * np.pi for t in (-1, 0, 1)]),
        )
    distances = np.sin(tilts) / convergence(geometry) * bins_per_pixel(geometry)
    even = np.arange(np.ceil(distances[0]), max(distances[-1], distances[0] + 1))
    across = xp.asarray(np.interp(even, distances, np.arange(geometry.bins)))
    ranks, bins = xp.arange(len(known), dtype=float), xp.arange(geometry.bins)
    order, known, angles, tilts = map(xp.asarray, (order, known, angles, tilts))
    views = []
    # A few views at a time, since the indices take more memory than the values.
    for top in range(0, geometry.views, 128):
        places = xp.interp(angles[top : top + 128, None] + tilts, known, ranks)
        turned = _between(xp, places, len(known), lambda rank: sinogram[order[rank], bins])
        views.append(_between(xp, across, geometry.bins, partial(xp.take, turned, axis=1)))
    return xp.concatenate(views), ParallelGeometry(
        angles_rad=geometry.angles_rad,
        bins=len(even),
        shape=geometry.shape,
        center=-even[0],
        bin_size=geometry.bin_size / geometry.magnification,
        pixel_size=geometry.pixel_size,
    )


def _between(xp: Any, places: Vector, count: int, at: Callable[[Vector], Vector]) -> Vector:
    """Interpolates `at` linearly, at these places between 0 and `count - 1`."""
    below = places.astype(np.int64)
    low, high = at(below), at(xp.minimum(below + 1, count - 1))
    return low + (high - low) * (places - below).astype(np.float32)
