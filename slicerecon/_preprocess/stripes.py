"""Ring artefacts: measuring the stripes that cause them, and the step that removes those."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common.robust import TINY, deviation, stride
from .._projectors.arrays import HOST
from .._projectors.pair import Vector
from .._solvers.validation import ramp_norm
from .correction import CalibrationSample, SinogramCorrection, Strip
from .stripe_filter import can_show_stripes, remove_from_block
from .stripe_profiles import NARROW, running_median, soft_stripes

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
# A bad column is so many deviations out, in all but this share of a run. A grain's trace seldom
# lingers in one bin for so long. So many views are looked at.
_FAR_OUT, _SELDOM, _MOST_VIEWS = 8, 0.1, 200
# A stuck bin changes by less than this share of what its neighbours do, as no noise lets one.
_STUCK = 0.02
# Soft stripes count from this multiple of the fine ones, where the flats' noise alone has a half,
# and if their rings have this share of the image's norm.
_OVER_FINE, _FAINT_RINGS = 1.5, 0.05


@dataclass(frozen=True)
class StripeRemoval(SinogramCorrection):
    """Sorting-based removal of the stripes that become rings."""

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        if not sample.settings.rings:
            return None
        sample.journal.record("Rings", "stripes are removed")
        return cls()

    def apply(self, block: Vector, strip: Strip) -> Vector:
        return remove_from_block(strip.arrays, block)


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Return a sinogram without its stripes."""
    return np.asarray(remove_from_block(HOST, sinogram[None].astype(np.float32, order="C"))[0])


def kind_of_stripes(sinograms: Iterable[np.ndarray]) -> str:
    """Return `soft` or `sharp` if most sinograms have such stripes, or else ''.

    A bad column in any of them is `lone`, or `stuck`.
    """
    usable = [s for s in sinograms if can_show_stripes(*s.shape) and np.isfinite(s).all()]
    if 2 * sum(map(_has_soft_stripes, usable)) > len(usable):
        return "soft"
    if any(map(_ends_stuck, usable)):
        return "stuck"
    if any(map(_has_a_bad_column, usable)):
        return "lone"
    return "sharp" if stripe_strength(usable) > STRONG else ""


def _has_soft_stripes(sinogram: np.ndarray) -> bool:
    early, late = (half.mean(axis=0, dtype=float) for half in np.array_split(sinogram, 2))
    mean = (early + late) / 2
    stripes = soft_stripes(mean, early - mean)
    if stripes.std() <= _OVER_FINE * deviation(mean):
        return False
    # Under the ramp, a view has the norm of its image.
    return ramp_norm(stripes[None]) > _FAINT_RINGS * ramp_norm(mean[None] - mean.min())


def _ends_stuck(sinogram: np.ndarray) -> bool:
    last = np.array_split(sinogram[:: stride(len(sinogram), _MOST_VIEWS)], _RUNS)[-1]
    changes = np.abs(np.diff(last, axis=0)).mean(axis=0)
    return bool((changes < _STUCK * running_median(changes, 4 * NARROW + 1)).any())


def _has_a_bad_column(sinogram: np.ndarray) -> bool:
    """Whether a bin stands far out from those on both sides, throughout one run of the views."""
    some = sinogram[:: stride(len(sinogram), _MOST_VIEWS)]
    sides, middle = (some[:, : -2 * NARROW], some[:, 2 * NARROW :]), some[:, NARROW:-NARROW]
    excess = np.maximum(middle - np.maximum(*sides), np.minimum(*sides) - middle)
    runs = (np.sort(run, axis=0) for run in np.array_split(excess, _RUNS))
    lasting = max(run[int(_SELDOM * len(run))].max() for run in runs)
    return bool(lasting > _FAR_OUT * deviation(some[::_RUNS]) + _LEAST_NOISE * np.ptp(some))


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
