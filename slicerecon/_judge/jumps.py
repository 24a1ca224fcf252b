"""Jumps from one view to the next, as when the sample slips or the stage skips."""

from itertools import pairwise

import numpy as np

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
    found = []
    for scale in views.scales():
        detail = views.detail(scale)
        steps, misfit = fit_steps(detail.values, views.angles, detail.is_usable)
        expected = np.maximum(misfit, np.percentile(energy(steps), _USUAL_PERCENT))
        found.append(detail.mismatch(energy(steps), expected, slice(SIDE - 1, -SIDE)))
    for fine, coarse in pairwise(found):
        at_most = coarse.displacement + _SHARE_OF_THE_LIMIT * coarse.limit
        fine.significance[at_most < _LEAST_SHARE_WHEN_COARSER * fine.displacement] = 0
    return found
