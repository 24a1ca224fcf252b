"""Views that were exposed for longer or shorter than their flats, or than each other."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip

# Times that differ by less than this share are left, as the jitter of the clock that took them.
# They would change a line integral by no more than that.
_JITTER = 0.005


@dataclass(frozen=True)
class Exposure(SinogramCorrection):
    """The correction that adds the logarithm of each view's relative exposure time."""

    # Each view's exposure time over that of its flat, or of the usual view if it has none.
    ratios: tuple[float, ...]

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        ratios = sample.exposures
        if sample.signal != "counts" or sample.settings.exposure == "none" or not ratios:
            return None
        least, most = min(ratios), max(ratios)
        if max(most - 1, 1 - least) < _JITTER:
            return None
        span = " to ".join(dict.fromkeys(f"{ratio:.3g}" for ratio in (least, most)))
        sample.journal.record(
            "Exposure",
            f"views took {span} times as long as {'the flats' if sample.has_flats else 'usual'}, "
            "and were scaled to match; --exposure none leaves them",
        )
        return cls(ratios)

    def apply(self, block: Vector, strip: Strip) -> Vector:
        block += strip.arrays.to_device(np.log(self.ratios)[:, None])
        return block
