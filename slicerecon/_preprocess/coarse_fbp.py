"""Small, quick FBP images of the first three powers of a sinogram, for measuring cupping."""

from dataclasses import replace

import numpy as np
import scipy.fft

from .._geometry import Geometry, bins_per_pixel, convergence, fan_angles, field_radius
from .._projectors.filters import padded_length, ram_lak
from .._projectors.jit import kernel
from .._projectors.redundancy import ray_weights

# Cupping is smooth, so sinograms are reduced to about so many bins. So many views nearly meet the
# sampling limit of pi / 2 views a bin.
_BINS, _VIEWS = 128, 180


def images_of_powers(sinogram: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Reconstruct b, b^2 and b^3 of line integrals b as (power, y, x). Outside the field is NaN."""
    return _images(*_coarse_powers(sinogram, geometry))


def _coarse_powers(sinogram: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, Geometry]:
    """Return the first three powers, binned, as (power, view, bin), and their geometry."""
    wide, step = max(round(geometry.bins / _BINS), 1), max(geometry.views // _VIEWS, 1)
    views, bins = np.argsort(geometry.angles_rad)[::step], geometry.bins // wide
    values = sinogram[views, : bins * wide].reshape(len(views), bins, wide)
    powers = np.array([values, values * values, values * values * values]).mean(axis=3)
    return powers, replace(
        geometry,
        angles_rad=np.array(geometry.angles_rad)[views].tolist(),
        bins=bins,
        shape=(bins, bins),
        center=(geometry.center - (wide - 1) / 2) / wide,
        bin_size=geometry.bin_size * wide,
        pixel_size=geometry.bin_size * wide / geometry.magnification,
    )


def _images(powers: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Reconstruct each power by FBP with a Hann window."""
    radius, bins = field_radius(geometry) / bins_per_pixel(geometry) - 1, geometry.bins
    length, axis = padded_length(2 * bins), np.arange(-int(radius), int(radius) + 1, dtype="f")
    gains = ram_lak(length) * np.cos(np.pi * np.fft.rfftfreq(length)) ** 2
    weighted = powers * ray_weights(geometry) * np.cos(fan_angles(geometry))
    filtered = scipy.fft.irfft(scipy.fft.rfft(weighted, length) * gains, length)
    # An offset scan's filtered views reach past the detector's edge.
    filtered = np.roll(filtered, bins, axis=2).transpose(1, 2, 0).astype(np.float32, "C")
    rows, columns = np.nonzero(np.hypot(axis, axis[:, None]) <= radius)
    x, y, total = axis[columns], -axis[rows], np.zeros((len(rows), 3), np.float32)
    angles = np.array(geometry.angles_rad)
    _back_project(total, filtered, angles, x, y, convergence(geometry), geometry.center + bins)
    images = np.full((3, len(axis), len(axis)), np.nan)
    images[:, rows, columns] = total.T
    return images


@kernel
def _back_project(
    total: np.ndarray,
    views: np.ndarray,
    angles: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    convergence: float,
    center: float,
) -> None:
    """Back project `views`, as (view, bin, power), onto (point, power) with a fan's weights."""
    for view in range(len(angles)):
        cos, sin = np.cos(angles[view]), np.sin(angles[view])
        for point in range(len(x)):
            zoom = 1 / (1 + (y[point] * cos - x[point] * sin) * convergence)
            place = (x[point] * cos + y[point] * sin) * zoom + center
            left = min(max(int(place), 0), views.shape[1] - 2)
            for power in range(total.shape[1]):
                low, high = views[view, left, power], views[view, left + 1, power]
                total[point, power] += (low + (high - low) * (place - left)) * zoom * zoom
