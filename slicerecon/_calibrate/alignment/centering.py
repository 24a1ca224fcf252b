"""Finding the rotation axis: which estimator suits a scan, and how far its result is believed.

The limits here are empirical, unless derived. Too strict, they warn of sound centres; too lax, they
pass wrong ones. `make bench ONLY=harm` counts the warnings, and `test_the_centre_is_found` holds
each kind of scan to 0.3 bins. Without any one estimator, more centres are lost or doubted.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._common.cores import on_all_cores
from ..._common.listener import WARNING
from ..._geometry import Geometry, angular_gaps, convergence, is_full_turn
from ..._solvers.noise import measure_noise
from ..._solvers.truncation import is_truncated
from ..contrast import contrast
from .center_of_mass import center_by_mass, with_air_zeroed
from .estimates import SURE_ERROR, Estimate, fit_axis_line
from .full_turn import center_by_overlap
from .half_turn import HalfTurn
from .mirroring import center_by_mirroring, has_blank_ends
from .opposite_rays import center_by_opposite_rays

# Choosing rows and estimators.
# A row with less than this share of the best row's contrast counts as empty.
_LEAST_CONTRAST = 0.05
# A scan is half a turn if no gap is wider than 12 degrees, or than one missing view leaves.
# Wider gaps, or fewer views, leave the angular harmonics undetermined.
_WIDEST_GAP, _WIDEST_GAP_IN_STEPS, _FEWEST_VIEWS = np.radians(12), 2.5, 12
# As a share of the detector: the bias that uneven air is allowed to give a centre of mass.
_UNEVEN_AIR = 1e-3
# In bins. An estimate with a smaller error than this has nothing to gain from the centre of mass.
_EXACT_ERROR = 0.1

# Believing the result.
# In bins. With a greater error, the detector's middle is the better guess.
_VAGUE_ERROR = 2.0
# The error of that guess is put at a twentieth of the detector.
_PARTS_OF_A_DETECTOR = 20
# In bins. Rows that scatter more than this disagree, however small the error of their mean.
_MOST_SCATTER = 1.5
# The rows' own estimate agrees with the pooled one within 3 of the latter's errors and half a bin.
# Where they disagree, the pooled one wins only with half the error.
_AGREEING_ERRORS, _AGREEING_BINS, _POOL_ADVANTAGE = 3, 0.5, 2
# A centre within 2.5 errors of the detector's middle is taken to be there, as it is in aligned and
# simulated scans. That reach is at least 0.15 bins, which hardly shows, and at most 1, which does.
_MIDDLE_ERRORS, _MIDDLE_REACH = 2.5, (0.15, 1.0)
# A tilted axis is rounded to quarter bins, so that slices can share a batch of the direct kernels.
_STEPS_A_BIN = 4

# Telling whether a doubt could show in the image.
# A shift by this share of the finest wavelength that stands above the noise hardly shows.
_UNSEEN_SHIFT = 0.1
# In cycles a bin. Views without finer detail can be blank by their object's nature.
_SMOOTH_BANDWIDTH = 0.3
# As a share of the detector. A vague centre so far from the middle is likely the mark of a fault.
_FAR_FROM_THE_MIDDLE = 0.07
# Up to 120 degrees, where `_beyond_a_translation` is 0.18, a wrong centre mostly moves the image.
_MOSTLY_A_TRANSLATION = 0.19
# The bandwidth is that of the smoothest 60% of the views, which leaves out a plate seen edge on.
# Against noise, their sharpness is averaged over 3 bins and a twelfth of the scan.
_USUAL_PERCENTILE, _SHARPNESS_BINS, _SHARPNESS_WINDOW = 60, 3, 1 / 12


class RotationAxis(NamedTuple):
    """The centre of rotation in each row, with its error and the line that reports it."""

    centers: np.ndarray
    note: str
    # Center if it is sure. A doubt is a Warning, or a Hint if the image could hardly show it.
    topic: str
    # In bins a row, before any rounding.
    slope: float = 0.0
    # One standard error of the centres, in bins.
    error: float = 0.0

    # Why no volume should be made with these centres, if a wrong one would show.
    doubt: str = ""

    @property
    def sure(self) -> bool:
        return self.topic == "Center"


def find_axis(
    sinograms: Mapping[int, np.ndarray], geometry: Geometry, count: int, first_bin: int = 0
) -> RotationAxis:
    """Find the centre of rotation of each of `count` slices, from a few of them.

    The note counts the file's bins, of which the sinograms start at `first_bin`.
    """
    middle = (geometry.bins - 1) / 2
    contrasts = dict(zip(sinograms, on_all_cores(contrast, sinograms.values()), strict=True))
    threshold = _LEAST_CONTRAST * max(contrasts.values(), default=0)
    useful = {row: sinograms[row] for row, value in contrasts.items() if value > threshold}
    slope, best, sure = _from_each_row(useful, geometry)
    if useful and not slope and not convergence(geometry):
        best, sure = _checked_against_pool(best, sure, list(useful.values()), geometry)
    topic = "Center" if sure else WARNING
    if useful and not sure:
        richest = sinograms[max(useful, key=contrasts.__getitem__)]
        topic = "Hint" if _is_harmless(best, list(useful.values()), richest, geometry) else WARNING
    if best is None or best.error > _VAGUE_ERROR:
        why = "the data does not settle it" if useful else "no slice shows an object"
        used = f"the detector's middle, {first_bin + middle:g}, is used"
        note = f"{why}, so {used}; give --center if it is known"
        error = geometry.bins / _PARTS_OF_A_DETECTOR
        doubt = f"{why}; give --center, which `slicerecon preview` helps to find"
        doubt = doubt if useful and topic == WARNING else ""
        return RotationAxis(np.full(count, middle), note, topic, 0.0, error, doubt)

    start, error = best
    advice = "" if sure else f", but only to {error:.1f} bins; check the image, or give --center"
    if slope:
        line = np.round(_STEPS_A_BIN * (start + slope * np.arange(count))) / _STEPS_A_BIN
        ends = f"{first_bin + line[0]:g} to {first_bin + line[-1]:g}"
        return RotationAxis(line, f"{ends}, found along a tilted axis{advice}", topic, slope, error)
    is_the_middle = abs(start - middle) < np.clip(_MIDDLE_ERRORS * error, *_MIDDLE_REACH)
    center = middle if is_the_middle else round(start, 2)
    note = f"{first_bin + center:g}, found from the data{advice}"
    return RotationAxis(np.full(count, center), note, topic, 0.0, error)


def _from_each_row(
    sinograms: Mapping[int, np.ndarray], geometry: Geometry
) -> tuple[float, Estimate | None, bool]:
    """Find each row's centre, and fit a line to them.

    Returns its slope, its centre in row 0, and whether that is sure.
    """
    if not sinograms:
        return 0.0, None, False
    estimate = _estimator(geometry)
    centers = on_all_cores(lambda sinogram: estimate(sinogram.astype(float)), sinograms.values())
    found = {
        row: center
        for row, center in zip(sinograms, centers, strict=True)
        if center and center.error < _VAGUE_ERROR
    }
    if not found:
        return 0.0, None, False
    slope, best, scatter = fit_axis_line(found)
    if best.error < SURE_ERROR and scatter < _MOST_SCATTER and 2 * len(found) >= len(sinograms):
        return slope, best, True
    return slope, best._replace(error=max(best.error, scatter)), False


def _estimator(geometry: Geometry) -> Callable[[np.ndarray], Estimate | None]:
    """Choose the function that finds the centre of one sinogram of this geometry."""
    angles = np.array(geometry.angles_rad)
    if is_full_turn(geometry.angles_rad):
        return lambda sinogram: center_by_overlap(sinogram, geometry)
    if convergence(geometry):
        return lambda sinogram: _of_a_short_fan(sinogram, geometry)
    gaps = angular_gaps(geometry.angles_rad, np.pi)[1]
    is_half_turn = gaps.max() < max(_WIDEST_GAP, _WIDEST_GAP_IN_STEPS * np.median(gaps))
    if is_half_turn and geometry.views >= _FEWEST_VIEWS:
        half_turn = HalfTurn(angles)
        return lambda sinogram: _with_center_of_mass(half_turn.center(sinogram), sinogram, angles)
    return lambda sinogram: center_by_mass(sinogram, angles)


def _of_a_short_fan(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    """Find a short fan scan's centre by opposite rays or, if not truncated, by centres of mass."""
    found = center_by_opposite_rays(sinogram, geometry)
    if found and found.error < SURE_ERROR:
        return found
    if is_truncated(sinogram):
        return None
    return center_by_mass(sinogram, np.array(geometry.angles_rad)) or found


def _with_center_of_mass(
    found: Estimate | None, sinogram: np.ndarray, angles: np.ndarray
) -> Estimate | None:
    """Combine an estimate with that from the centre of mass, weighted by inverse variance.

    Noise troubles the centre of mass less, but uneven air shifts it by some tenths of a bin.
    """
    if is_truncated(sinogram) or (found and found.error < _EXACT_ERROR):
        return found
    if not (mass := center_by_mass(sinogram, angles)):
        return found
    mass = mass._replace(error=float(np.hypot(mass.error, _UNEVEN_AIR * sinogram.shape[1])))
    centers, errors = np.transpose([found, mass] if found else [mass])
    weights = errors**-2.0
    return Estimate(float(centers @ weights / weights.sum()), float(weights.sum() ** -0.5))


def _checked_against_pool(
    by_row: Estimate | None, is_sure: bool, sinograms: Sequence[np.ndarray], geometry: Geometry
) -> tuple[Estimate | None, bool]:
    """Check the rows' own estimate against that of all rows pooled.

    Returns the better of the two, and whether it is sure.
    """
    angles, any_truncated = np.array(geometry.angles_rad), any(map(is_truncated, sinograms))
    pooled = center_by_mirroring(sinograms, angles)
    if by_row and is_sure and pooled:
        # The pool continues views in angle, which is inexact by their motion from view to view.
        motion = np.median(np.diff(np.sort(angles))) * geometry.bins / 2
        tolerance = _AGREEING_ERRORS * pooled.error + max(_AGREEING_BINS, motion)
        agree = abs(by_row.position - pooled.position) < tolerance
        if agree or by_row.error < _POOL_ADVANTAGE * pooled.error:
            return by_row, True
    elif by_row and is_sure:
        # A truncated object can fool the rows' own estimates, all alike.
        return by_row, is_full_turn(geometry.angles_rad) or not any_truncated
    by_mass = None
    if not any_truncated:
        by_mass = center_by_mass(with_air_zeroed(np.mean(sinograms, axis=0)), angles)
    best = min(filter(None, (pooled, by_mass)), key=lambda found: found.error, default=by_row)
    return best, bool(best and best is not by_row and best.error < SURE_ERROR)


def _is_harmless(
    best: Estimate | None, sinograms: Sequence[np.ndarray], richest: np.ndarray, geometry: Geometry
) -> bool:
    """Whether the image could hardly show that a doubtful centre is wrong."""
    angles, is_parallel = np.array(geometry.angles_rad), not convergence(geometry)
    if is_parallel and _beyond_a_translation(angles) < _MOSTLY_A_TRANSLATION:
        return True
    middle = (geometry.bins - 1) / 2
    if best and abs(best.position - middle) >= _FAR_FROM_THE_MIDDLE * geometry.bins:
        return False
    bandwidth = _usual_bandwidth(richest, angles)
    if best and best.error * bandwidth < _UNSEEN_SHIFT:
        return True
    return is_parallel and bandwidth < _SMOOTH_BANDWIDTH and has_blank_ends(sinograms, angles)


def _usual_bandwidth(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """Measure the bandwidth, in cycles a bin, of all but the sharpest views.

    A plate is sharp only edge on, and a wrong centre would merely move it.
    """
    smooth = scipy.ndimage.uniform_filter1d(sinogram, _SHARPNESS_BINS, axis=1)
    sharpness = np.square(np.diff(smooth, 2)).sum(axis=1)
    sharpness = scipy.ndimage.uniform_filter1d(
        sharpness, int(_SHARPNESS_WINDOW * len(sinogram)) + 1
    )
    usual = sharpness <= np.percentile(sharpness, _USUAL_PERCENTILE)
    return measure_noise(sinogram[usual].astype(np.float32), angles[usual].tolist()).bandwidth


def _beyond_a_translation(angles: np.ndarray) -> float:
    """Return the share of a shift of every view that no translation of the object could make."""
    moves, shift = np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(len(angles))
    return float(np.sqrt(np.mean((shift - moves @ np.linalg.lstsq(moves, shift)[0]) ** 2)))
