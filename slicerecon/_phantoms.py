"""A generated 3D object, for trying things with no data at hand."""

import numpy as np

from ._errors import SliceReconError

# Density added; centre (x, y, z); semi-axes (x, y, z); turn about z in degrees.
_ELLIPSOIDS = (
    (1.00, (0.00, 0.00, 0.00), (0.76, 0.92, 1.40), 0),
    (-0.65, (0.00, -0.01, 0.00), (0.69, 0.85, 1.32), 0),
    (-0.25, (0.21, 0.05, 0.00), (0.12, 0.34, 0.75), -16),
    (-0.25, (-0.22, 0.04, 0.10), (0.15, 0.40, 0.85), 18),
    (0.20, (0.00, 0.50, -0.30), (0.24, 0.17, 0.70), 0),
    (0.45, (0.36, -0.42, 0.35), (0.10, 0.10, 0.45), 0),
    (0.15, (-0.05, -0.52, -0.20), (0.22, 0.10, 0.70), 25),
    (0.60, (-0.44, -0.36, 0.00), (0.04, 0.04, 0.90), 0),
    (0.30, (0.48, 0.22, -0.40), (0.05, 0.13, 0.50), 30),
)


def phantom(size: int = 128, slices: int = 16) -> np.ndarray:
    """A head-like volume of ellipsoids, as float32 (slice, y, x) with values from 0 to 1."""
    if size < 1 or slices < 1:
        raise SliceReconError(
            f"a phantom needs a positive size and slices, not {size} and {slices}"
        )
    # Sampled twice as finely as the pixels, so that edges get their partial values.
    x = (np.arange(2 * size) + 0.5) / size - 1
    y = -x[:, None]
    volume = np.empty((slices, size, size), np.float32)
    for index, z in enumerate((2 * np.arange(slices) + 1) / slices - 1):
        fine = np.zeros((2 * size, 2 * size))
        for density, (x0, y0, z0), (a, b, c), degrees in _ELLIPSOIDS:
            cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
            u, v = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
            fine += density * ((u / a) ** 2 + (v / b) ** 2 <= 1 - ((z - z0) / c) ** 2)
        volume[index] = fine.reshape(size, 2, size, 2).mean(axis=(1, 3)).clip(0, 1)
    return volume
