"""The Fourier pair as numbers, for any back end to carry out.

A view's spectrum is a line through the image's. So a projection is:

1. multiply the image by `row_factors` and `column_factors`, pad it to `grid` with its middle pixel
   at the origin, and take its 2D FFT;
2. interpolate that, with `window`, at each view's points `k * steps`, for k below `terms`;
3. multiply by `sinc(k * blur)^2 * exp(-2 pi i k * shift)` and the width of a pixel in bins;
4. sum these terms and their conjugates, by an inverse FFT of length `period`, at `bins` places.

The blur is what makes it Joseph's projector or the transpose of the pixel-driven one.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from ..._geometry import Geometry, bins_per_pixel

# Along y and along x. Either pair leaves an error of 2e-4 at the image's edge, and less inside.
TAPS = (5, 6)
_OVERSAMPLING = (1.4, 1.25)
# The window is tabulated in this many pieces a cell.
PIECES = 32
# Bins between the image's shadow and the detector's next copy, over which ringing dies away.
_CLEARANCE = 8


@dataclass(frozen=True)
class FourierPlan:
    shape: tuple[int, int]
    grid: tuple[int, int]
    bins: int
    period: int
    # Pixels smaller than bins hold frequencies above the detector's limit, which fold back.
    terms: int
    # The width of a pixel in bins.
    shadow: float
    # For each view, from one frequency to the next: cycles a pixel down the rows and along them,
    steps: np.ndarray
    # turns of the phase,
    shifts: np.ndarray
    # and the argument of the sinc for A and for B.
    blurs: tuple[np.ndarray, np.ndarray]

    @property
    def row_factors(self) -> np.ndarray:
        return _corrections(self.shape[0], self.grid[0], TAPS[0])

    @property
    def column_factors(self) -> np.ndarray:
        return _corrections(self.shape[1], self.grid[1], TAPS[1])


def make_plan(
    geometry: Geometry, filtered: bool = False, part: tuple[range, range] | None = None
) -> FourierPlan:
    """For a parallel beam. A `filtered` view has tails, which need twice the room.

    With a `part`, the images are only those rows and columns of the geometry's.
    """
    rows, columns = geometry.shape
    shadow = bins_per_pixel(geometry)
    far_edge = max(geometry.center, geometry.bins - 1 - geometry.center)
    reach = far_edge + math.hypot(rows + 2, columns + 2) / 2 * shadow + _CLEARANCE
    period = fast_length(max(reach * (2 if filtered else 1), geometry.bins))
    cos, sin = np.cos(geometry.angles_rad), np.sin(geometry.angles_rad)
    down, along = part or (range(rows), range(columns))
    # Where the pixel at the grid's origin lies: half a pixel off the middle, at even sizes.
    x, y = along[len(along) // 2] - (columns - 1) / 2, (rows - 1) / 2 - down[len(down) // 2]
    rows, columns = len(down), len(along)
    return FourierPlan(
        shape=(rows, columns),
        grid=(fast_length(_OVERSAMPLING[0] * rows), fast_length(_OVERSAMPLING[1] * columns)),
        bins=geometry.bins,
        period=period,
        terms=min(round(period / 2 / min(shadow, 1)) + 1, period),
        shadow=shadow,
        steps=np.stack([-sin, cos], axis=1) * shadow / period,
        shifts=(geometry.center + shadow * (x * cos + y * sin)) / period,
        blurs=(np.maximum(abs(cos), abs(sin)) * shadow / period, np.full(len(cos), 1 / period)),
    )


def fast_length(least: float) -> int:
    """A multiple of 16 with no prime factor above 5."""
    return 16 * int(scipy.fft.next_fast_len(math.ceil(least / 16), real=True))


def window(offsets: np.ndarray, size: int, length: int, taps: int) -> np.ndarray:
    """The weight of a cell at these distances, where `size` pixels are padded to `length`.

    This is Kaiser and Bessel's window, lowered so that it ends at zero.
    """
    oversampling = min(length / size, 2)
    beta = np.pi * math.sqrt((taps * (1 - 0.5 / oversampling)) ** 2 - 0.8)
    inside = np.sqrt(np.maximum(1 - (2 * offsets / taps) ** 2, 0))
    return np.asarray((np.i0(beta * inside) - 1) / (np.i0(beta) - 1))


def window_pieces(offsets: np.ndarray, size: int, length: int, taps: int) -> np.ndarray:
    """The window as straight pieces from these distances down: their values, and their rises."""
    # Sampled this way, the pieces err as much to one side as to the other.
    inset = 0.5 - 12**-0.5
    early, late = (window(offsets - p / PIECES, size, length, taps) for p in (inset, 1 - inset))
    rises = (late - early) / (1 - 2 * inset)
    return np.array([early - inset * rises, rises])


@lru_cache(maxsize=8)
def _corrections(size: int, length: int, taps: int) -> np.ndarray:
    """One over the window's transform, at each pixel."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    offsets, places = nodes * taps / 2, (np.arange(size) - size // 2) / length
    heights = weights * window(offsets, size, length, taps) * taps / 2
    transform = (np.cos(2 * np.pi * np.outer(places, offsets)) * heights).sum(axis=1)
    return np.asarray(1 / transform, np.float32)
