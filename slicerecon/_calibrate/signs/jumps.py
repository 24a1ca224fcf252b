"""Jumps from one view to the next, as when the sample slips or the stage skips."""

from itertools import pairwise

import numpy as np

from ..._common.cores import on_all_cores
from .detail import SIDE, Mismatch, SortedViews, energy, fit_steps

# Most gaps have no jump, so this percentile of their steps is what noise and the object make.
_USUAL_PERCENT = 75
# A true jump is as large at every scale. What flashes by, as layers do edge on, keeps less than
# this share of its size at the next coarser one.
_LEAST_SHARE_WHEN_COARSER = 0.4
# The coarser scale is given this share of its detection limit, for what its noise may hide.
_SHARE_OF_THE_LIMIT = 0.5


def find_jumps(views: SortedViews) -> list[Mismatch]:
    """Measure the jump in each gap between views, after view `SIDE - 1`, at each scale."""

    def at(scale: float) -> Mismatch:
        detail = views.detail(scale)
        steps, misfit = fit_steps(detail.values, views.angles, detail.is_usable)
        energies = energy(steps)
        expected = np.maximum(misfit, np.percentile(energies, _USUAL_PERCENT))
        return detail.mismatch(energies, expected, slice(SIDE - 1, -SIDE))

    found = on_all_cores(at, views.scales())
    for fine, coarse in pairwise(found):
        at_most = coarse.displacement + _SHARE_OF_THE_LIMIT * coarse.limit
        fine.significance[at_most < _LEAST_SHARE_WHEN_COARSER * fine.displacement] = 0
    return found
