"""Checking that a scan's sample, and any centre that was given, fit a still object."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._preprocess.correction import CalibrationSample
from .._solvers.truncation import is_truncated
from .alignment.centering import RotationAxis
from .signs.fringes import has_fringes
from .signs.verdict import Verdict, judge

# More rows would only take longer. Of a cone beam, only the middle ones agree half a turn apart.
_MOST_ROWS, _ROWS_OF_A_CONE = 6, 2
# Fewer dead columns are filled in so well that they do not show.
_GAP = 3
# A scan is local if each of so many runs of its views is truncated.
_PARTS = 8
# A centre that is off by this many bins doubles the error of a sharp image.
_OFF_CENTER = 1.0
# A given centre is warned of if it is off by that, and by so many of the found one's errors too.
_SIGNIFICANT = 3
# Views are opposite, or nearly, only in half a turn. One of 20 views spans this, without its end.
_LEAST_SPAN = 0.95 * np.pi
_UNCERTAIN = (
    "the object is wider than the detector in every view, so its values are uncertain: they may "
    "be off by a constant and a smooth bowl"
)
_FRINGES = "the object's outline has the bright fringe of phase contrast; --phase removes fringes"


def _of_the_detector(sample: CalibrationSample) -> str:
    """Word a known fault of the detector that makes views disagree, or return ''."""
    rays = len(sample.geometry.angles_rad) * len(sample.sinograms)
    if sample.signal == "counts" and not sample.has_flats:
        return "the views disagree, most likely since the beam is uneven; give --flat"
    if (filled := round(sample.repairs["dead"] / rays)) >= _GAP:
        return (
            f"the views disagree, most likely since about {filled} columns of the detector measure "
            "nothing; they are filled in, which leaves a ring"
        )
    return ""


def _is_local(sinogram: np.ndarray, sample: CalibrationSample) -> bool:
    """Whether no part of the scan has a whole shadow, which would settle the object's mass."""
    parts = np.array_split(sinogram, min(_PARTS, len(sinogram)))
    geometry = replace(sample.geometry.of_slice, center=float(np.median(sample.centers)))
    return all(is_truncated(part, geometry) for part in parts)


def judge_scan(
    sample: CalibrationSample,
    view_numbers: Sequence[int],
    axis: RotationAxis,
    given: np.ndarray | None,
    given_rows: np.ndarray,
    first_bin: int,
) -> Verdict:
    """Warn of motion, wrong angles or a wrong centre. `given` are the centres of `given_rows`."""
    sinograms = sample.sinograms
    rows = sample.representative_rows(_ROWS_OF_A_CONE if sample.geometry.cone else _MOST_ROWS)
    centers = None if given is None else np.interp(rows, given_rows, given).tolist()
    centers = axis.centers[rows].tolist() if axis.sure else centers
    chosen = [sinograms[row] for row in rows]
    verdict = judge(chosen, sample.geometry.of_slice, centers, view_numbers)
    sample.journal.warn((verdict.may_be_static and _of_the_detector(sample)) or verdict.warning)
    if chosen and all(_is_local(sinogram, sample) for sinogram in chosen):
        sample.journal.record("Local scan", _UNCERTAIN)
    elif sample.settings.phase is None and has_fringes(chosen):
        sample.journal.record("Hint", _FRINGES)
    has_opposites = np.ptp(np.unwrap(sample.geometry.angles_rad)) > _LEAST_SPAN
    is_constant = given is not None and np.ptp(given) == 0
    if given is not None and is_constant and has_opposites and axis.sure and not any(verdict):
        # With --roll, the centre is that of the upright frames.
        found = axis.centers if sample.settings.roll else axis.centers[given_rows]
        if abs(np.median(found) - given[0]) > _OFF_CENTER + _SIGNIFICANT * axis.error:
            sample.journal.warn(
                f"opposite views agree with the center at {first_bin + np.median(found):.1f}, and "
                f"not at {first_bin + given[0]:g}; give that with --center, or --center auto"
            )
    return verdict
