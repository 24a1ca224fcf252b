"""Corrections by evidence: a cheap sign proposes one, and one measure on the sample tests it.

The measure is how well the FBP of most views predicts the others. A correction that clearly lowers
it is adopted. So a sign may be rash, and a sound scan, which shows none, costs nothing more.
"""

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._cores import on_all_cores
from .._errors import SliceReconError
from .._geometry import Geometry, field_width
from .._listener import WARNING, Decision, Journal, Listener
from .._projectors.backends import choose_projector, open_backend
from .._projectors.pair import Operator
from .._settings import ReadingSettings
from .._solvers.fbp import WINDOWS, fbp
from .._solvers.truncation import is_truncated
from .._solvers.validation import left_out, misfit, ramp_norm, with_views
from .deciding import Calibration, decide
from .proposals import Proposal
from .recipe import Recipe
from .sample import Gather
from .survey import Survey

# A correction must leave no more than this share of the error. Needless ones leave about all of it.
_CLEARLY_LESS = 0.93
# To stop a job, one that only the user can make must leave no more than this.
_FAR_LESS = 0.85
# The rows on which it is tested.
_ROWS = 3
# With fewer views, too few are left out to tell anything.
_FEWEST_VIEWS = 32


class _Trial(NamedTuple):
    """A scan as it is calibrated with some proposals adopted."""

    found: Survey
    settings: ReadingSettings
    calibration: Calibration


def calibrate(
    found: Survey,
    settings: ReadingSettings,
    span: str | None,
    journal: Journal,
    gather: Gather | None = None,
    stops: bool = True,
) -> Recipe:
    """Decide the recipe of an input, with each correction that the data clearly calls for.

    Where the scan's description is in doubt it `stops`, or else warns.
    """
    said = journal.decisions.copy()

    def tried(found: Survey, settings: ReadingSettings, quiet: Journal) -> _Trial:
        return _Trial(found, settings, decide(found, settings, span, quiet, gather))

    try:
        best = tried(found, settings, first := Journal(Listener(), said))
    except SliceReconError:
        # An error comes after what led to it.
        for decision in first.decisions:
            journal.record(*decision)
        raise
    rows, adopted, error = best.calibration.rows(_ROWS), list[Decision](), None
    seen, doubt = set[str](), ""
    while proposals := [p for p in best.calibration.proposals if p.topic not in seen]:
        if best.calibration.recipe.geometry.of_slice.views < _FEWEST_VIEWS:
            break
        error = error or _prediction_error(best.calibration, rows)
        results: list[tuple[float, Proposal, _Trial]] = []
        for proposal in proposals:
            with contextlib.suppress(SliceReconError):
                trial = tried(*proposal.applied(*best[:2]), Journal(Listener(), said))
                results.append((_prediction_error(trial.calibration, rows), proposal, trial))
        wins = [result for result in results if result[0] < _CLEARLY_LESS * error]
        if not wins:
            break
        # One fault shows as others too, so the rest are tested again if they are still proposed.
        before = best
        least, proposal, best = min(wins, key=lambda result: result[0])
        if proposal.doubt:
            is_grave, best = least < _FAR_LESS * error, before
            doubt = proposal.doubt if is_grave else ""
            adopted += [Decision("Hint", proposal.doubt)] * (not is_grave)
            break
        adopted.append(proposal.decision(1 - least / error))
        adopted += [Decision(WARNING, proposal.warning)] * bool(proposal.warning)
        error, seen = least, seen | {proposal.topic}
    recipe = best.calibration.recipe
    for decision in (*recipe.decisions, *adopted):
        journal.record(*decision)
    if (doubt := doubt or best.calibration.doubt) and stops:
        raise SliceReconError(doubt)
    journal.warn(doubt)
    return replace(recipe, decisions=tuple(journal.decisions))


def _prediction_error(calibration: Calibration, rows: list[int]) -> float:
    """Measure how badly these rows' left-out views are predicted. NaN loses to anything."""
    slices = calibration.slices(rows)
    # A correction cannot win by losing a row.
    if len(slices) < len(rows) or not rows:
        return math.nan
    is_wide = any(is_truncated(*one) for one in slices)
    return float(np.mean(on_all_cores(partial(_of_a_slice, is_wide), slices)))


def _of_a_slice(is_wide: bool, given: tuple[np.ndarray, Geometry]) -> float:
    (sinogram, geometry), out = given, left_out(given[1])
    # An object that is wider than the detector needs room, or no image could explain its shadow.
    width = field_width(geometry) * (3 if is_wide else 2) // 2
    geometry = replace(geometry, shape=(width, width))
    backend = open_backend("cpu", choose_projector("auto", geometry))
    margin, kept = geometry.bins // 4 * is_wide, with_views(geometry, ~out)
    image = fbp(sinogram[~out], kept, margin, WINDOWS["hann"], backend.is_fourier)
    (predicted,) = backend.pair(with_views(geometry, out))(Operator.FORWARD, [image.ravel()])
    # Interpolating smooths the finest noise, which would pass for a gain.
    # The error is not relative to the views, whose own norm may be mostly that of stripes.
    return ramp_norm(misfit(predicted, sinogram[out], is_wide), WINDOWS["hann"])
