"""The measures by which a correction is tested on a few slices. Less is better."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._common.cores import on_all_cores
from .._geometry import Geometry, coarser, convergence, field_width, in_wider_bins
from .._projectors.arrays import HOST
from .._projectors.backends import choose_projector, open_backend
from .._projectors.pair import Operator
from .._settings import SolverSettings
from .._solvers.algorithm import resolve
from .._solvers.batching import run_together
from .._solvers.fbp import WINDOWS, fbp
from .._solvers.problem import Problem
from .._solvers.solver import solve_slice
from .._solvers.truncation import is_truncated
from .._solvers.validation import left_out, misfit, ramp_norm, with_views
from .signs.seam import seam_misfit
from .signs.true_angles import inconsistency

Slices = Sequence[tuple[np.ndarray, Geometry]]
# A fit is made on at most so many bins, which bounds its time. By so many steps its residual has
# levelled off.
_BINS_OF_A_FIT, _STEPS_OF_A_FIT = 96, 30
# Soft stripes are measured under a blur of this part of the detector.
_BLURS_ACROSS = 200


class Measure(NamedTuple):
    """A measure, the share of it that a correction may leave, and the words for a gain."""

    of: Callable[[Slices], float]
    bar: float
    words: str


def _prediction_error(slices: Slices) -> float:
    """Measure how badly the FBP of most views predicts the others."""
    is_wide = any(is_truncated(*one) for one in slices)
    return float(np.mean(on_all_cores(partial(_of_a_slice, is_wide), slices)))


def _of_a_slice(is_wide: bool, given: tuple[np.ndarray, Geometry]) -> float:
    (sinogram, geometry), out = given, left_out(given[1])
    geometry = _with_room(geometry, is_wide)
    backend = open_backend("cpu", choose_projector("auto", geometry))
    margin, kept = geometry.bins // 4 * is_wide, with_views(geometry, ~out)
    image = fbp(sinogram[~out], kept, margin, WINDOWS["hann"], backend.is_fourier)
    (predicted,) = backend.pair(with_views(geometry, out))(Operator.FORWARD, [image.ravel()])
    # Interpolating smooths the finest noise, which would pass for a gain.
    # The error is not relative to the views, whose own norm may be mostly that of stripes.
    return ramp_norm(misfit(predicted, sinogram[out], is_wide), WINDOWS["hann"])


def _with_room(geometry: Geometry, is_wide: bool) -> Geometry:
    """Widen the grid for an object wider than the detector, or no image could explain it."""
    width = field_width(geometry) * (3 if is_wide else 2) // 2
    return replace(geometry, shape=(width, width))


def _residual(slices: Slices) -> float:
    """Measure what no image explains of the middle slice. FBP cannot, where angles are missing."""
    sinogram, geometry = slices[len(slices) // 2]
    factor = math.ceil(geometry.bins / _BINS_OF_A_FIT)
    # Interpolating smooths the finest noise, which would pass for a gain.
    data = scipy.ndimage.gaussian_filter1d(in_wider_bins(sinogram, factor), 1)
    coarse = _with_room(coarser(geometry, factor), is_truncated(sinogram, geometry))
    plain = SolverSettings(method="ba-gmres", param="none", stop="none", max_iter=_STEPS_OF_A_FIT)
    steps = solve_slice(Problem(data, coarse.shape, coarse), [resolve(plain)], HOST)
    (solve,) = run_together(open_backend("cpu", "native").pair(coarse), iter([(0, steps)]), 1)
    return float(solve.result[0].residual_norm) if solve.result else math.nan


def _inconsistency(slices: Slices) -> float:
    """Measure how far the views' moments are from a still object's, which takes a whole shadow."""
    geometry, values = slices[0][1], np.array([sinogram for sinogram, _ in slices])
    if convergence(geometry) or any(map(is_truncated, values)):
        return math.nan
    return inconsistency(values, np.unwrap(geometry.angles_rad))


def _seam_error(slices: Slices) -> float:
    return float(np.mean([seam_misfit(*one) for one in slices]))


def _asymmetry(size: Callable[[np.ndarray], float], slices: Slices) -> float:
    return float(np.mean([_of_the_halves(size, *one) for one in slices]))


def _of_the_halves(
    size: Callable[[np.ndarray], float], sinogram: np.ndarray, geometry: Geometry
) -> float:
    """Measure the detail that lasts through a scan, but has no mirror image about the axis.

    An object leaves about as much of that as it changes between the scan's halves, which is added.
    """
    halves = np.array([half.mean(axis=0, dtype=float) for half in np.array_split(sinogram, 2)])
    early, late = scipy.ndimage.gaussian_filter1d(halves, geometry.bins / _BLURS_ACROSS, order=2)
    bins = np.arange(geometry.bins)
    mirrored = np.interp(2 * geometry.center - bins, bins, early + late, np.nan, np.nan)
    lasting = size(np.abs(early + late - mirrored)) / math.sqrt(2)
    return math.hypot(lasting, size(np.abs(early - late)))


# Needless corrections leave about all of each. The others rest on fewer values, and so scatter.
PREDICTION = Measure(_prediction_error, 0.93, "left-out views are then predicted")
# An end view shows only here.
SEAM = Measure(_seam_error, 0.8, "the scan's two ends then meet")
# Over half a turn, rings explain soft stripes but for this. Smoothing any scan's mean view leaves
# 0.7 of it.
SYMMETRY = Measure(partial(_asymmetry, np.nanmedian), 0.5, "the mean view then mirrors itself")
# The same of a few bad columns, which a median passes over.
WORST_SYMMETRY = SYMMETRY._replace(of=partial(_asymmetry, np.nanmax))
# Moving any scan's views by their noise lowers this, so it only chooses among what has won.
MOMENTS = Measure(_inconsistency, 0.95, "the views' moments then fit a still object")
FIT = Measure(_residual, 0.88, "an image then fits the views")
