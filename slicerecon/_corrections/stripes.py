"""Ring artefacts: measuring the stripes that cause them, and the step that removes those."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.arrays import HOST
from .._projectors.pair import Vector
from .._robust import TINY
from .step import Evidence, SinogramStep, Strip
from .stripe_filter import can_show_stripes, remove_from_block

# Stripes are strong from this multiple of what noise makes. The flats' own noise leaves stripes
# too, so a sound scan has well over 1.
STRONG = 5.0
# A stripe is what so many runs of views share. An object's trace lingers in one or two of them.
_RUNS = 5
# This percentile of the bins leaves out the few at the edge of a round object, which are shared
# too. For white noise it comes to about the second number.
_PERCENT, _OF_NOISE = 75, 1.5
# Noise counts as at least this share of the object's contrast, since fainter stripes do not show.
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class StripeRemoval(SinogramStep):
    """Sorting-based removal of the stripes that become rings."""

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        if not evidence.settings.rings:
            return None
        evidence.journal.record("Rings", "stripes are removed")
        return cls()

    def apply(self, block: Vector, strip: Strip) -> Vector:
        return remove_from_block(strip.arrays, block)


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Return a sinogram without its stripes."""
    return np.asarray(remove_from_block(HOST, sinogram[None].astype(np.float32, order="C"))[0])


def stripe_strength(sinograms: Iterable[np.ndarray]) -> float:
    """Measure fine stripes, as a multiple of what noise and the object leave in a bin's mean."""
    return float(np.median([*map(_strength, sinograms)] or [0]))


def _strength(sinogram: np.ndarray) -> float:
    if not (can_show_stripes(*sinogram.shape) and np.isfinite(sinogram).all()):
        return 0.0
    bends = np.array([np.diff(run.mean(axis=0), 2) for run in np.array_split(sinogram, _RUNS)])
    lasting, passing = np.median(bends, axis=0), bends.std(axis=0, ddof=1) / np.sqrt(len(bends))
    least = _LEAST_NOISE * float(np.ptp(sinogram.mean(axis=0))) + TINY
    return float(np.percentile(np.abs(lasting) / np.maximum(passing, least), _PERCENT) / _OF_NOISE)
