"""What goes into the solve of one slice, and what comes out."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from .._geometry import Geometry
from .._projectors.pair import Vector
from .krylov.projected import Spectrum
from .summary import Summary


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
    OWN_RULE = 10

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Problem:
    """`A x = data` for one slice, in pixel units."""

    # (views, bins), on either device; a single row if the data has no views.
    data: Vector
    # (rows, columns), or (unknowns,) if the unknowns are no image.
    shape: tuple[int, ...]
    # None for a user's own matrices.
    geometry: Geometry | None = None
    noise_norm: float | None = None
    truth: np.ndarray | None = None
    # The counts in each bin with no object in the beam.
    open_beam: np.ndarray | None = None
    # Whether the grid was made larger, since the object is wider than the detector.
    is_widened: bool = False
    # Which kind of pair filtered back projection is to use.
    is_fourier: bool = False
    # The slice's own sinogram, where `data` was filtered along the axis.
    uncoupled: Vector | None = None
    # The rows and columns that are wanted, if not all. A solver may leave the others 0.
    part: tuple[range, range] | None = None
    # Of the data, if its block has been looked at already.
    summary: Summary | None = None
    # The image is returned per this length of a pixel.
    unit: float = 1.0
    # Of a cone: FDK's image with the plain ramp, which then stands for filtered back projection.
    fdk: np.ndarray | None = None


@dataclass(frozen=True)
class Solution:
    """An image and its diagnostics. Histories have an entry for each step up to `iterations`.

    `H` is the last step's (k + 1) x k projected matrix, which a prior or a bound does not have.
    `iterates` are each step's image, if they were asked for.
    """

    # Within a job, it stays on its device until it is written.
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
    seconds: float = np.nan
    H: np.ndarray = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    iterates: np.ndarray | None = field(default=None, repr=False)
    # For plots of a solve that has no store.
    _method: str = field(default="", repr=False)
    _truth: np.ndarray | None = field(default=None, repr=False)
    _spectrum: Spectrum | None = field(default=None, repr=False)
    # What was done to this slice unasked, and why the automatic rules may have chosen badly.
    _remarks: tuple[str, ...] = field(default=(), repr=False)

    @property
    def singular_values(self) -> np.ndarray:
        """The singular values of `H`, falling."""
        return self._spectrum.s if self._spectrum else np.empty(0)
