"""Levelling air: bringing to zero what a missing or mismatched flat field leaves in it.

An object can dim the detector's edges too. So with a flat field, a level is taken off only where
no object could have made it: it is brighter than the flat, or it is flat where any shadow would
slope. A drift is taken off only where the whole view follows the edges, as a view's total does not
change while an object turns. With no flat field some level must be chosen, and that is the
brightest that the edges see.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._common.robust import stride
from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip
from .drift import find_drift
from .edges import NEGLIGIBLE, SIDES, air_level, air_levels, measure_edge
from .flat_errors import air_profile, bowl_level, proven_level

# With no air in view, this percentile of so many views of each row stands for it. The very
# brightest value would be noise.
_BRIGHTEST_PERCENT, _MOST_VIEWS = 0.1, 200
# Rows share one level unless most are further from it than this, and than this share of the error
# of one run of views. A row's level comes from many runs, so its own error is smaller than that.
_SAME_LEVEL, _SHARE_OF_THE_NOISE = NEGLIGIBLE / 4, 0.5


@dataclass(frozen=True)
class Air(SinogramCorrection):
    """The correction that subtracts what air reads, in line integrals."""

    level: float = 0.0
    # What each view adds to the level.
    drift: tuple[float, ...] = ()
    # What is added at evenly spaced places, from one edge of the detector to the other.
    profile: tuple[float, ...] = ()
    # With no flat field, each row may have a brightness of its own, which its edges then give.
    is_by_slice: bool = False
    # For a row whose edges see no air: the share of the height, and the level, of rows that do.
    row_places: tuple[float, ...] = ()
    row_levels: tuple[float, ...] = ()

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        finite = {row: s for row, s in sample.sinograms.items() if np.isfinite(s).all()}
        if sample.signal == "attenuation" or sample.settings.air == "none" or not finite:
            return None
        is_normalised = sample.has_flats or sample.signal == "transmission"
        drift = find_drift(list(finite.values()), is_normalised)
        steady = finite if drift is None else {r: s - drift[:, None] for r, s in finite.items()}
        air = cls(drift=() if drift is None else tuple(drift.tolist()))
        if is_normalised:
            air = air._against_flats(list(steady.values()), sample.may_repair)
        else:
            air = air._without_flats(steady, sample)
        if is_normalised and air == cls():
            return None
        sample.journal.record("Air", f"{air._describe()}; --air none leaves it")
        return air

    def apply(self, block: Vector, strip: Strip) -> Vector:
        arrays = strip.arrays
        if self.drift:
            block -= arrays.to_device(np.array(self.drift)[:, None])
        if self.profile:
            places, knots = (np.linspace(0, 1, n) for n in (block.shape[2], len(self.profile)))
            block -= arrays.to_device(np.interp(places, knots, self.profile))
        places = (np.array(strip.rows) + 0.5) / strip.height
        levels = np.interp(places, self.row_places or [0], self.row_levels or [self.level])
        for row, own in enumerate(air_levels(arrays, block) if self.is_by_slice else ()):
            levels[row] = levels[row] if own is None else own
        block -= arrays.to_device(levels[:, None, None])
        return block

    def _against_flats(self, sinograms: list[np.ndarray], may_shape: bool) -> Self:
        """Add the level that a flat field leaves in air and, if it `may_shape`, the profile."""
        level = proven_level(sinograms, min(self.drift, default=0.0))
        if level is None:
            level = bowl_level(sinograms)
        if level is None or (abs(level) <= NEGLIGIBLE and not self.drift):
            # What a drifting beam had at its brightest is all that is known to be air.
            level = -min(self.drift, default=0.0)
        return replace(
            self, level=level, profile=air_profile(sinograms, level) if may_shape else ()
        )

    def _without_flats(self, sinograms: dict[int, np.ndarray], sample: CalibrationSample) -> Self:
        """Add the level of the open beam, for all rows or for each."""
        found = {row: air_level(sinogram) for row, sinogram in sinograms.items()}
        levels = {row: level for row, level in found.items() if level is not None}
        if not levels:
            sample.journal.warn(
                "there is no flat field and no air is in view, so the brightest counts stand in "
                "for air and the image's values are too low; give --flat"
            )
            some = [
                sinogram[:: stride(len(sinogram), _MOST_VIEWS)] for sinogram in sinograms.values()
            ]
            return replace(self, level=float(np.percentile(some, _BRIGHTEST_PERCENT)))
        values = np.array(list(levels.values()))
        level = float(np.median(values))
        # A few rows that are dimmer than the rest lie behind something wide.
        noise = np.median([measure_edge(sinograms[row], SIDES[0]).noise for row in levels])
        if np.median(np.abs(values - level)) <= max(_SAME_LEVEL, _SHARE_OF_THE_NOISE * noise):
            return replace(self, level=level)
        places = tuple((row + 0.5) / sample.height for row in levels)
        by_row = {"row_places": places, "row_levels": tuple(values.tolist())}
        return replace(self, level=level, is_by_slice=True, **by_row)

    def _describe(self) -> str:
        brightness = f"{np.exp(-self.level):.4g}"
        text = f"reads {brightness}, and was rescaled to a transmission of 1"
        if self.is_by_slice:
            text += ", row by row"
        if self.drift:
            text += ", view by view, since the beam drifts"
        if self.profile:
            rise = np.expm1(np.ptp(self.profile))
            shape = f"varies by {rise:.0%} across the detector, and was levelled"
            return f"{text}; it {shape}" if self.drift or brightness != "1" else shape
        return text
