"""Beam hardening: a tube's soft photons are stopped first, so long paths absorb too little."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip
from .cupping import find_curve, why_unmeasurable

# Each row that is fitted costs a small FBP. Every scan pays for the hint, so that takes one.
_MOST_ROWS, _ROWS_FOR_A_HINT = 6, 1
# A curve that adds this share to the longest path leaves the middle some 5% darker than the rim.
_WORTH_A_HINT = 0.1


@dataclass(frozen=True)
class Hardening(SinogramCorrection):
    """The beam hardening correction, which makes line integrals b + square b^2 + cube b^3."""

    needs_axis: ClassVar[bool] = True
    square: float
    cube: float = 0.0
    # Beyond this line integral the cubic term follows its tangent, as nothing was fitted there.
    reach: float = 0.0

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        given, journal = sample.settings.hardening, sample.journal
        if isinstance(given, float):
            step = cls(given)
            journal.record("Hardening", f"line integrals become {step}, from --hardening")
            return step if given else None
        if given is None and (not sample.is_judged or sample.is_from_electrons):
            return None
        rows = sample.representative_rows(_MOST_ROWS if given else _ROWS_FOR_A_HINT)
        sinograms, geometry = [sample.sinograms[row] for row in rows], sample.geometry.of_slice
        centers = sample.centers[rows].tolist()
        curve = find_curve(sinograms, geometry, centers)
        if given is None:
            if curve and curve.bend > _WORTH_A_HINT:
                journal.record(
                    "Hint",
                    "the image is darker in the middle than at the rim, as from beam hardening; "
                    "--hardening auto evens it",
                )
            return None
        if curve is None:
            why = "the data shows none clearly"
            if obstacle := why_unmeasurable(sinograms, geometry, centers):
                why = f"it cannot be measured {obstacle}"
            journal.record("Hardening", f"{why}, so none is corrected; --hardening C gives a curve")
            return None
        step = cls(*curve)
        journal.record("Hardening", f"line integrals become {step}, found from the data")
        return step

    def __str__(self) -> str:
        terms = ((self.square, "b^2"), (self.cube, "b^3"))
        signed = (f" {'+-'[math.copysign(1, c) < 0]} {abs(c):g} {name}" for c, name in terms if c)
        return "b" + "".join(signed)

    def apply(self, block: Vector, strip: Strip) -> Vector:
        added = block * block * self.square
        if self.cube:
            within = strip.arrays.xp.minimum(block, np.float32(self.reach))
            added += within * within * self.cube * (3 * block - 2 * within)
        block += added
        return block
