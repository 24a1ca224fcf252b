"""Whether the data bears out the direction in which a fan beam is said to turn."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..._common.cores import on_all_cores
from ..._geometry import Geometry, convergence, is_full_turn
from ..._preprocess.correction import CalibrationSample
from .opposite_rays import BLURS, Misfit, OppositeRays, has_opposite_rays, rows_needed

# The rows nearest the middle are used, since a cone beam's opposite rays part in the others.
_MOST_ROWS = 6
# The other direction must fit better by this many standard errors.
_SIGNIFICANT = 4
# It must also leave no more than this share of the misfit beyond the noise. By chance, it can take
# up half of what a sample that moves leaves.
_MOST_LEFT = 0.25


def check_direction(
    sample: CalibrationSample, sinograms: Mapping[int, np.ndarray], may_negate: bool
) -> bool:
    """Warn of a wrong direction of rotation, and negate the angles if that is allowed.

    Returns whether the direction is settled.
    """
    geometry, middle = sample.geometry, sample.middle_row
    if sample.settings.direction == "given" or not convergence(geometry.of_slice):
        return True
    rows = sorted(sinograms, key=lambda row: abs(row - middle))
    rows = rows[: rows_needed(geometry.of_slice, _MOST_ROWS)]
    if not (is_backwards := turns_backwards([sinograms[row] for row in rows], geometry.of_slice)):
        # Where a full turn shows no difference, the direction does not matter.
        return is_backwards is not None or is_full_turn(geometry.angles_rad)
    remedy = "import the scan to have its angles' signs changed"
    if may_negate:
        sample.geometry = geometry.with_angles(0.0 - np.array(geometry.angles_rad))
        remedy = "the angles' signs are changed, and --direction given keeps them"
    sample.journal.warn(
        f"opposite rays agree only if the stage turns in the other direction; {remedy}"
    )
    return True


def turns_backwards(sinograms: Sequence[np.ndarray], geometry: Geometry) -> bool | None:
    """Whether changing the angles' signs removes most of the misfit that noise does not explain.

    None means that opposite rays cannot tell.
    """
    if not convergence(geometry) or not has_opposite_rays(geometry):
        return None
    for blur in BLURS:
        rows = on_all_cores(partial(_misfits, geometry, blur), sinograms)
        if not any(rows):
            continue
        given, negated = (Misfit(*sums) for sums in np.sum([row for row in rows if row], axis=0))
        # In units of the noise.
        as_given, as_negated = (fit.squares / fit.noise for fit in (given, negated))
        # The standard error of the logarithm of a ratio of two variances.
        chance = math.sqrt(2 / given.independent + 2 / negated.independent)
        better, worse = sorted((as_given, as_negated))
        is_clear = worse > better * math.exp(_SIGNIFICANT * chance)
        if is_clear and as_given < as_negated and is_full_turn(geometry.angles_rad):
            return False
        if is_clear and better - 1 <= _MOST_LEFT * max(worse - 1, 0):
            # In a short scan the two make other pairs, and pairs that see only air prove nothing.
            # So the misfit must fall against what the pairs show too, by the root of as much.
            gain = given.squares * negated.content / (negated.squares * given.content + 1e-300)
            return bool(as_negated < as_given and gain**2 * as_negated > as_given)
    return None


def _misfits(geometry: Geometry, blur: float, sinogram: np.ndarray) -> list[Misfit]:
    """Return the misfits as given and negated, each at its better centre, or an empty list."""
    rays = OppositeRays.of(sinogram, geometry, blur)
    centers = [found.position for sign in (1, -1) if (found := rays.center(sign))]
    tried = [[rays.misfit(center, sign) for center in centers] for sign in (1, -1)]
    if not centers or not all(fit.noise for fits in tried for fit in fits):
        return []
    return [min(fits, key=lambda fit: fit.squares / fit.noise) for fits in tried]
