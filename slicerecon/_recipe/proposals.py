"""The cheap signs that propose a correction. `adopting.py` tests each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.ndimage

from .._corrections.step import Evidence
from .._corrections.stripes import remove_stripes
from .._judge.messages import unstated_fan
from .._judge.verdict import Verdict
from .._listener import Decision
from .._settings import ReadingSettings
from .._solvers.truncation import is_truncated
from .center_of_mass import center_by_mass, with_air_zeroed
from .centering import RotationAxis
from .corrected import Sinograms
from .survey import Survey

# Stripes that share this much with their mirror image are a wall's. By chance they share none.
_MIRRORED = 0.5
# In bins: the least lean over the detector's height, and the least error of a stored centre.
_SOME_LEAN = 0.5
# A span that is found within this share of a whole number of half turns is that number.
_NEARLY_WHOLE = 0.02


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

    def applied(self, found: Survey, settings: ReadingSettings) -> tuple[Survey, ReadingSettings]:
        return replace(found, **self.survey), replace(settings, **self.settings)

    def decision(self, gain: float) -> Decision:
        why = f"since left-out views are then predicted {gain:.0%} better"
        return Decision("Adopted", f"{self.what}, {why}; {self.off} turns that off")


def propose(
    found: Survey, evidence: Evidence, is_striped: bool, axis: RotationAxis, verdict: Verdict
) -> Iterator[Proposal]:
    """Yield what the signs call for, among the corrections that the flags leave open."""
    settings, geometry = evidence.settings, evidence.geometry.of_slice
    is_stored = settings.center is None and found.source.center is not None
    is_found = settings.center in (None, "auto") and not is_stored
    if is_stored and axis.sure and np.abs(axis.centers - evidence.centers).mean() > _SOME_LEAN:
        what = "the center that the data shows, and not the stored one"
        yield Proposal("center", what, "--center", {"center": "auto"})
    if found.is_verbatim:
        return
    if settings.rings is None and is_striped:
        yield Proposal("rings", "the removal of stripes", "--no-rings", {"rings": True})
    if settings.roll is None and is_found and abs(axis.slope) * evidence.height > _SOME_LEAN:
        yield Proposal("roll", "turning the frames upright", "--roll 0", {"roll": "auto"})
    may_have_moved = verdict.warning and not verdict.is_stalled
    if settings.shifts is None and found.shifts is None and may_have_moved:
        yield Proposal("shifts", "moving the views back", "--shifts none", {"shifts": "auto"})
    if settings.geometry is None and (bins := verdict.source_distance):
        fan = replace(
            found.geometry, beam="fan", bin_size=1, source_origin=bins, source_detector=bins
        )
        yield Proposal("fan", "", "", survey={"geometry": fan}, doubt=unstated_fan(bins))
    if settings.direction != "given" and (span := verdict.span):
        turns, stated = span / np.pi, _span(geometry.angles_rad)
        is_whole = abs(turns - round(turns)) < _NEARLY_WHOLE * turns
        span = np.pi * round(turns) if is_whole else span
        what = f"a span of {np.degrees(span):.4g} degrees, and not {np.degrees(stated):.4g}"
        angles = np.unwrap(found.angles_rad)
        scaled = found.geometry.with_angles(angles[0] + span / stated * (angles - angles[0]))
        guess = f"the span of {np.degrees(span):.4g} degrees is only an estimate; check --angles"
        changes, warning = {"geometry": scaled}, "" if is_whole else guess
        yield Proposal("span", what, "--direction given", survey=changes, warning=warning)


def find_wall(sinograms: Sinograms, evidence: Evidence) -> tuple[bool, float | None]:
    """Whether what looks like stripes is a round wall about the axis, and its centre of mass.

    No test can tell, since without the wall the views are easier to predict. But its stripes come
    in pairs, which mirror each other.
    """
    mean = np.mean(list(sinograms.values()), axis=0)
    mass = center_by_mass(with_air_zeroed(mean), np.array(evidence.geometry.angles_rad))
    mass = None if is_truncated(mean) else mass
    center = mass.position if mass else np.median(evidence.centers)
    stripes = scipy.ndimage.gaussian_filter1d((mean - remove_stripes(mean)).mean(axis=0), 1)
    bins = np.arange(len(stripes))
    mirrored = np.interp(2 * center - bins, bins, stripes, 0, 0)
    return stripes @ mirrored > _MIRRORED * stripes @ stripes, round(center, 2) if mass else None


def _span(angles_rad: Sequence[float]) -> float:
    """Return the angle that the views cover, with the step after the last."""
    angles = np.unwrap(angles_rad)
    return float(np.ptp(angles) + np.median(np.abs(np.diff(angles))))
