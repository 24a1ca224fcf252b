"""The cheap signs that propose a correction. `adopting.py` tests each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from .._common.listener import Decision
from .._preprocess.correction import CalibrationSample
from .._preprocess.stripes import remove_stripes
from .._settings import ReadingSettings
from .._solvers.truncation import is_truncated
from .alignment.center_of_mass import center_by_mass, with_air_zeroed
from .alignment.centering import RotationAxis
from .corrected import Sinograms
from .measures import FIT, PREDICTION, SEAM, SYMMETRY, WORST_SYMMETRY, Measure
from .signs.messages import unstated_fan
from .signs.other_angles import FITTED
from .signs.verdict import Verdict
from .survey import Survey

# Stripes that share this much with their mirror image are a wall's. By chance they share none.
_MIRRORED = 0.5
# In bins: the least lean over the detector's height, and the least error of a stored centre.
_SOME_LEAN = 0.5
# No object makes a stuck column, so any gain will do.
_OF_STRIPES = {
    "sharp": (PREDICTION,),
    "lone": (PREDICTION, WORST_SYMMETRY),
    "soft": (PREDICTION, SYMMETRY),
    "stuck": (PREDICTION._replace(bar=0.995),),
}
_AS_GIVEN = "--direction given"


@dataclass(frozen=True)
class Proposal:
    """Changes to a scan's settings, and to its survey."""

    topic: str
    what: str
    # The flag that turns it off.
    off: str
    settings: dict[str, Any] = field(default_factory=dict)
    survey: dict[str, Any] = field(default_factory=dict)
    # If only the user can make the change, the error that asks for it.
    doubt: str = ""
    # What is still to be warned of once it is adopted.
    warning: str = ""
    # It is adopted if it wins by any of these.
    measures: tuple[Measure, ...] = (PREDICTION,)
    # Whether it fits a value to each view.
    is_free: bool = False

    def applied(self, found: Survey, settings: ReadingSettings) -> tuple[Survey, ReadingSettings]:
        return replace(found, **self.survey), replace(settings, **self.settings)

    def decision(self, why: str) -> Decision:
        return Decision("Adopted", f"{self.what}, since {why}; {self.off} turns that off")


class Signs(NamedTuple):
    """What calibration has seen of a scan."""

    axis: RotationAxis
    verdict: Verdict
    # As `kind_of_stripes` has it.
    stripes: str
    # Whether the direction of rotation is known, or does not matter.
    has_a_direction: bool


def propose(
    found: Survey, sample: CalibrationSample, kept: Sequence[int], signs: Signs
) -> Iterator[Proposal]:
    """Yield what the signs call for, among the corrections that the flags leave open.

    `kept` are the numbers of the views that were judged.
    """
    settings, axis, verdict = sample.settings, signs.axis, signs.verdict
    is_stored = settings.center is None and found.source.center is not None
    is_found = settings.center in (None, "auto") and not is_stored
    if is_stored and axis.sure and np.abs(axis.centers - sample.centers).mean() > _SOME_LEAN:
        what = "the center that the data shows, and not the stored one"
        yield Proposal("center", what, "--center", {"center": "auto"})
    if found.is_preprocessed:
        return
    is_kept = signs.stripes == "stuck" and settings.repair == "none"
    if settings.rings is None and signs.stripes and not is_kept:
        what, measures = "the removal of stripes", _OF_STRIPES[signs.stripes]
        yield Proposal("rings", what, "--no-rings", {"rings": True}, measures=measures)
    if settings.roll is None and is_found and abs(axis.slope) * sample.height > _SOME_LEAN:
        yield Proposal("roll", "turning the frames upright", "--roll 0", {"roll": "auto"})
    if found.shifts and not found.has_sure_shifts and settings.shifts is None:
        what, trusted = f"moving the views back by {found.shifts.origin}", {"trusts_a_guess": True}
        yield Proposal("shifts", what, "--shifts none", {}, trusted, measures=(PREDICTION, FIT))
    if settings.shifts is None and not found.has_sure_shifts and verdict.warning:
        what, auto, tests = "moving the views back", {"shifts": "auto"}, (PREDICTION, FIT)
        # Shifts can hide a stall, and mend none.
        still = verdict.warning if verdict.is_stalled else ""
        yield Proposal("shifts", what, "--shifts none", auto, {}, "", still, tests, is_free=True)
    if settings.geometry is None and (bins := verdict.source_distance):
        fan = replace(
            found.geometry, beam="fan", bin_size=1, source_origin=bins, source_detector=bins
        )
        yield Proposal("fan", "", "", survey={"geometry": fan}, doubt=unstated_fan(bins))
    if settings.direction == "given":
        return
    if not signs.has_a_direction:
        backwards = {"geometry": found.geometry.with_angles(0.0 - found.angles_rad)}
        what = "a rotation in the other direction"
        yield Proposal("direction", what, _AS_GIVEN, survey=backwards, measures=(FIT,))
    for other in verdict.other_angles:
        # Views that were left out move with their neighbours.
        angles = np.unwrap(found.angles_rad)
        later = np.interp(np.arange(len(angles)), kept, other.later)
        moved = found.geometry.with_angles(angles + np.sign(angles[-1] - angles[0]) * later)
        warning = "" if other.is_sure else f"{other.what} is only an estimate; check --angles"
        how = (FIT._replace(bar=other.bar),) if other.bar else (PREDICTION, FIT)
        how = (SEAM,) if other.topic == "end view" else how
        changes, is_free = {"geometry": moved}, other.topic == FITTED
        yield Proposal(other.topic, other.what, _AS_GIVEN, {}, changes, "", warning, how, is_free)


def find_wall(sinograms: Sinograms, sample: CalibrationSample) -> tuple[bool, float | None]:
    """Whether what looks like stripes is a round wall about the axis, and its centre of mass.

    No test can tell, since without the wall the views are easier to predict. But its stripes come
    in pairs, which mirror each other.
    """
    mean = np.mean(list(sinograms.values()), axis=0, dtype=float)
    mass = center_by_mass(with_air_zeroed(mean), np.array(sample.geometry.angles_rad))
    mass = None if is_truncated(mean) else mass
    center = mass.position if mass else np.median(sample.centers)
    stripes = scipy.ndimage.gaussian_filter1d((mean - remove_stripes(mean)).mean(axis=0), 1)
    bins = np.arange(len(stripes))
    mirrored = np.interp(2 * center - bins, bins, stripes, 0, 0)
    return stripes @ mirrored > _MIRRORED * stripes @ stripes, round(center, 2) if mass else None
