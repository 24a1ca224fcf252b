"""Filtered back projection: a method of its own, and a start for truncated scans."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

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
from .._projectors.direct.cpu import CpuPair
from .._projectors.filters import padded_length, ram_lak, redundancy, view_weights
from .._projectors.fourier.pair import suits_fourier
from .._projectors.fourier.parallel import ParallelFourierPair
from .._projectors.fourier.plan import make_plan
from .._projectors.pair import Operator

# What the ramp is multiplied by, at frequencies in cycles a bin.
Window = Callable[[np.ndarray], np.ndarray]
WINDOWS: dict[str, Window] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


def fbp(
    sinogram: np.ndarray,
    geometry: Geometry,
    margin: int = 0,
    window: Window = np.ones_like,
    fourier: bool = False,
) -> np.ndarray:
    """The image, per pixel.

    Each view is first continued for `margin` bins, falling from its edge values to zero.
    """
    if isinstance(geometry, FanGeometry):
        sinogram, geometry = _rebin(sinogram, geometry)
    offset_scan = is_offset_scan(geometry)
    if offset_scan:
        sinogram = sinogram * redundancy(geometry)
    weights = view_weights(geometry.angles_rad, 2 * np.pi if offset_scan else np.pi)
    weights = weights * np.pi / geometry.views
    if fourier:
        sinogram, geometry = _continued(sinogram, geometry, margin, margin)
        plan = make_plan(geometry, filtered=True)
        gains = ram_lak(plan.period) * window(np.fft.rfftfreq(plan.period))
        folded = np.minimum(np.arange(plan.terms), plan.period - np.arange(plan.terms))
        pair = ParallelFourierPair(plan, gains[folded], weights)
        return pair(Operator.BACK, [sinogram])[0].reshape(geometry.shape)
    # The filtered views reach as far as the image's corners.
    reach = np.hypot(*geometry.shape) / 2 * bins_per_pixel(geometry)
    extra = max(margin, int(reach - min(geometry.center, geometry.bins - 1 - geometry.center)) + 2)
    sinogram, geometry = _continued(sinogram, geometry, margin, extra)
    length = padded_length(geometry.bins)
    gains = ram_lak(length) * window(np.fft.rfftfreq(length)).astype(np.float32)
    filtered = scipy.fft.irfft(scipy.fft.rfft(sinogram, length) * gains, length)
    filtered = filtered[:, : geometry.bins] * weights[:, None]
    return CpuPair(geometry)(Operator.BACK, [filtered])[0].reshape(geometry.shape)


def smooth_image(
    sinogram: np.ndarray, geometry: Geometry, margin: int = 0, fourier: bool | None = None
) -> np.ndarray:
    """Blurred over a 64th of the detector."""
    scale, width = np.abs(sinogram).max(), geometry.bins / 64
    if not (suits_fourier(geometry) if fourier is None else fourier):
        return scale * scipy.ndimage.gaussian_filter(fbp(sinogram / scale, geometry, margin), width)
    spread = 2 * np.pi * width * bins_per_pixel(geometry)

    def blur(frequencies: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum((spread * frequencies) ** 2 / 2, 30))

    return scale * fbp(sinogram / scale, geometry, margin, blur, fourier=True)


def _continued(
    sinogram: np.ndarray, geometry: Geometry, margin: int, extra: int
) -> tuple[np.ndarray, Geometry]:
    """With `extra` bins more on either side."""
    if not extra:
        return sinogram, geometry
    fade = np.cos(np.pi / 2 * np.minimum(np.arange(1, extra + 1) / (margin + 1), 1)) ** 2
    parts = [sinogram[:, :1] * fade[::-1], sinogram, sinogram[:, -1:] * fade]
    wide = np.hstack(parts, dtype=np.float32)
    return wide, replace(geometry, bins=wide.shape[1], center=geometry.center + extra)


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
