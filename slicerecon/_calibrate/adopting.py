"""Corrections by evidence: a cheap sign proposes one, and a measure on the sample tests it.

One that clearly lowers the measure is adopted. So a sign may be rash, and a sound scan, which shows
none, costs nothing more.
"""

import contextlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

from .._common.listener import WARNING, Decision, Journal, Listener
from .._errors import SliceReconError
from .._settings import ReadingSettings
from .deciding import Calibration, decide
from .measures import MOMENTS, PREDICTION, Measure, Slices
from .proposals import Proposal
from .recipe import Recipe
from .sampling import Gather
from .signs.true_angles import FREER
from .survey import Survey

# To stop a job, one that only the user can make must leave no more than this.
_FAR_LESS = 0.85
# The rows on which it is tested.
_ROWS = 3
# With fewer views, too few are left out to tell anything.
_FEWEST_VIEWS = 32


@dataclass
class _Trial:
    """A scan as it is calibrated with some proposals adopted, and the rows that it is tested on."""

    found: Survey
    settings: ReadingSettings
    calibration: Calibration
    rows: list[int]
    _errors: dict[object, float] = field(default_factory=dict)

    @cached_property
    def _slices(self) -> Slices:
        return self.calibration.slices(self.rows)

    def error(self, measure: Measure) -> float:
        """Return a measure, or NaN, which loses to anything. Losing a row is no way to win."""
        if measure.of not in self._errors:
            is_whole = 0 < len(self.rows) == len(self._slices)
            self._errors[measure.of] = measure.of(self._slices) if is_whole else math.nan
        return self._errors[measure.of]


class _Win(NamedTuple):
    """A proposal that leaves this `share` of a measure."""

    share: float
    measure: Measure
    proposal: Proposal
    trial: _Trial


def _rank(before: _Trial, win: _Win) -> tuple[float, bool, float]:
    """Rank wins by the moments, which tell one motion from another, and then by prediction."""
    share = win.trial.error(MOMENTS) / before.error(MOMENTS)
    share **= FREER if win.proposal.is_free else 1
    return share if share < MOMENTS.bar else 1, win.measure.of is not PREDICTION.of, win.share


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

    def tried(found: Survey, settings: ReadingSettings, quiet: Journal) -> Calibration:
        return decide(found, settings, span, quiet, gather)

    def wins_over(before: _Trial, proposal: Proposal) -> list[_Win]:
        given = proposal.applied(before.found, before.settings)
        with contextlib.suppress(SliceReconError):
            trial = _Trial(*given, tried(*given, Journal(Listener(), said)), before.rows)
            for measure in proposal.measures:
                if trial.error(measure) < measure.bar * before.error(measure):
                    share = trial.error(measure) / before.error(measure)
                    return [_Win(share, measure, proposal, trial)]
        return []

    try:
        plain = tried(found, settings, first := Journal(Listener(), said))
    except SliceReconError:
        # An error comes after what led to it.
        for decision in first.decisions:
            journal.record(*decision)
        raise
    best, adopted = _Trial(found, settings, plain, plain.rows(_ROWS)), list[Decision]()
    seen, doubt = set[str](), ""
    while plain.recipe.geometry.of_slice.views >= _FEWEST_VIEWS:
        proposals = [p for p in best.calibration.proposals if p.topic not in seen]
        if not (wins := [win for p in proposals for win in wins_over(best, p)]):
            break
        # One fault shows as others too, so the rest are tested again if they are still proposed.
        winner = min(wins, key=partial(_rank, best)) if len(wins) > 1 else wins[0]
        share, measure, proposal, trial = winner
        if proposal.doubt:
            if share < _FAR_LESS:
                doubt = proposal.doubt
            else:
                adopted.append(Decision("Hint", proposal.doubt))
            break
        adopted.append(proposal.decision(f"{measure.words} {1 - share:.0%} better"))
        if proposal.warning:
            adopted.append(Decision(WARNING, proposal.warning))
        best, seen = trial, seen | {proposal.topic}
    recipe = best.calibration.recipe
    for decision in (*recipe.decisions, *adopted):
        journal.record(*decision)
    if (doubt := doubt or best.calibration.doubt) and stops:
        raise SliceReconError(doubt)
    journal.warn(doubt)
    return replace(recipe, decisions=tuple(journal.decisions))
