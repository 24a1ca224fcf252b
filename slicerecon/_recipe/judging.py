"""Checking that a scan's sample, and any centre that was given, fit a still object."""

from collections.abc import Sequence

import numpy as np

from .._corrections.step import Evidence
from .._judge.verdict import Verdict, judge
from .centering import RotationAxis

# More rows would only take longer. Of a cone beam, only the middle ones agree half a turn apart.
_MOST_ROWS, _ROWS_OF_A_CONE = 6, 2
# A centre that is off by this many bins doubles the error of a sharp image.
_OFF_CENTER = 1.0
# A given centre is warned of if it is off by that, and by so many of the found one's errors too.
_SIGNIFICANT = 3
# Views are opposite, or nearly, only in half a turn. One of 20 views spans this, without its end.
_LEAST_SPAN = 0.95 * np.pi


def judge_scan(
    evidence: Evidence,
    view_numbers: Sequence[int],
    axis: RotationAxis,
    given: np.ndarray | None,
    given_rows: np.ndarray,
    first_bin: int,
) -> Verdict:
    """Warn of motion, wrong angles or a wrong centre. `given` are the centres of `given_rows`."""
    sinograms = evidence.sinograms
    rows = evidence.representative_rows(_ROWS_OF_A_CONE if evidence.geometry.cone else _MOST_ROWS)
    centers = None if given is None else np.interp(rows, given_rows, given).tolist()
    centers = axis.centers[rows].tolist() if axis.sure else centers
    chosen = [sinograms[row] for row in rows]
    verdict = judge(chosen, evidence.geometry.of_slice, centers, view_numbers)
    evidence.journal.warn(verdict.warning)
    has_opposites = np.ptp(np.unwrap(evidence.geometry.angles_rad)) > _LEAST_SPAN
    is_constant = given is not None and np.ptp(given) == 0
    if given is not None and is_constant and has_opposites and axis.sure and not any(verdict):
        # With --roll, the centre is that of the upright frames.
        found = axis.centers if evidence.settings.roll else axis.centers[given_rows]
        if abs(np.median(found) - given[0]) > _OFF_CENTER + _SIGNIFICANT * axis.error:
            evidence.journal.warn(
                f"opposite views agree with the center at {first_bin + np.median(found):.1f}, and "
                f"not at {first_bin + given[0]:g}; give that with --center, or --center auto"
            )
    return verdict
