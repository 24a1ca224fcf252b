"""Filtered back projection: the baseline of comparisons, and a start for truncated scans."""

from dataclasses import replace

import numpy as np
import scipy.fft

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
from .cpu import CpuPair
from .filters import padded_length, view_weights
from .pair import Operator


def fbp(sinogram: np.ndarray, geometry: Geometry, margin: int = 0) -> np.ndarray:
    """The image, per pixel, by the Ram-Lak filter.

    Each view is first continued for `margin` bins, falling from its edge values to zero.
    """
    if isinstance(geometry, FanGeometry):
        sinogram, geometry = _rebin(sinogram, geometry)
    offset_scan = is_offset_scan(geometry)
    if offset_scan:
        sinogram = sinogram * _redundancy(geometry)
    # The filtered views reach as far as the image's corners.
    reach = np.hypot(*geometry.shape) / 2 * bins_per_pixel(geometry)
    extra = max(margin, int(reach - min(geometry.center, geometry.bins - 1 - geometry.center)) + 2)
    fade = np.cos(np.pi / 2 * np.minimum(np.arange(1, extra + 1) / (margin + 1), 1)) ** 2
    wide = np.hstack([sinogram[:, :1] * fade[::-1], sinogram, sinogram[:, -1:] * fade])
    geometry = replace(geometry, bins=wide.shape[1], center=geometry.center + extra)

    length = padded_length(geometry.bins)
    spectrum = scipy.fft.rfft(wide.astype(np.float32), length) * _ram_lak(length)
    filtered = scipy.fft.irfft(spectrum, length)[:, : geometry.bins]
    weights = view_weights(geometry.angles_rad, 2 * np.pi if offset_scan else np.pi)
    filtered = filtered * (weights[:, None] * np.pi / geometry.views)
    return CpuPair(geometry)(Operator.BACK, [filtered])[0].reshape(geometry.shape)


def _ram_lak(length: int) -> np.ndarray:
    """The ramp, from its band-limited impulse response, which keeps the image's mean right."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    response = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    response[0] = 0.25
    return scipy.fft.rfft(response).real.astype(np.float32)


def _redundancy(geometry: Geometry) -> np.ndarray:
    """Weights for the bins of an offset scan. Those of a ray's two measurements add up to 2."""
    near, far = geometry.center, geometry.bins - 1 - geometry.center
    offsets = (np.arange(geometry.bins) - geometry.center) * np.sign(far - near)
    return 1 + np.sin(np.pi / 2 * np.clip(offsets / max(min(near, far), 0.5), -1, 1))


def _rebin(sinogram: np.ndarray, geometry: FanGeometry) -> tuple[np.ndarray, Geometry]:
    """The same rays, interpolated onto a parallel beam with the source's angles."""
    angles, tilts = np.array(geometry.angles_rad), fan_angles(geometry)
    period = 2 * np.pi if is_full_turn(geometry.angles_rad) else None
    order = np.argsort(angles)
    turned = [
        np.interp(angles + tilt, angles[order], column[order], period=period)
        for tilt, column in zip(tilts, sinogram.T, strict=True)
    ]
    distances = np.sin(tilts) / convergence(geometry) * bins_per_pixel(geometry)
    even = np.arange(np.ceil(distances[0]), max(distances[-1], distances[0] + 1))
    views = [np.interp(even, distances, view) for view in np.transpose(turned)]
    return np.array(views), ParallelGeometry(
        angles_rad=geometry.angles_rad,
        bins=len(even),
        shape=geometry.shape,
        center=-even[0],
        bin_size=geometry.bin_size / geometry.magnification,
        pixel_size=geometry.pixel_size,
    )
