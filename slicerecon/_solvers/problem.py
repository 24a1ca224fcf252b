"""What goes into the solve of one slice, and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from .._geometry import Geometry
from .krylov.projected import Spectrum


class Status(IntEnum):
    """How a slice ended. The numbers are stored in results, so they never change."""

    PENDING = 0
    DISCREPANCY = 1
    STAGNATION = 2
    NCP = 3
    MAX_ITERATIONS = 4
    BREAKDOWN = 5
    EMPTY = 6
    FAILED = 7
    CONVERGED = 8
    DIRECT = 9

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Problem:
    """`A x = data` for one slice, on the host, in pixel units."""

    # (views, bins); a single row if the data has no views.
    data: np.ndarray
    # (rows, columns), or (unknowns,) if the unknowns are no image.
    shape: tuple[int, ...]
    angles_rad: Sequence[float] | None = None
    noise_norm: float | None = None
    truth: np.ndarray | None = None
    bins_per_pixel: float = 1.0
    # Where it is None, the beam is parallel and the axis is at the detector's middle.
    geometry: Geometry | None = None
    # The counts in each bin with no object in the beam.
    open_beam: np.ndarray | None = None
    # How far beyond the detector, in bins, the object's shadow may reach.
    margin: int = 0
    # Which kind of pair filtered back projection is to use.
    is_fourier: bool = False


@dataclass(frozen=True)
class Solution:
    """An image and its diagnostics. Histories have an entry for each step up to `iterations`."""

    image: np.ndarray
    status: Status
    iterations: int = 0
    regularization: float = np.nan
    residual_norm: float = np.nan
    noise_norm: float = np.nan
    rre: float = np.nan
    residual_history: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    regularization_history: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    rre_history: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    _spectrum: Spectrum | None = field(default=None, repr=False)
    # Why the automatic rules may have chosen badly, if they may.
    _doubt: str = field(default="", repr=False)
