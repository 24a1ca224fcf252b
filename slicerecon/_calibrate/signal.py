"""What a scan's values are, judged from a sample of its slices.

Air lies at the detector's edges. It is the darkest part of line integrals, where it is 0, and the
brightest of counts and of transmission, where it is 1. The limits are empirical; wider ones would
guess where the user is now asked for `--signal`.
"""

import numpy as np

from .._common.robust import stride
from .._preprocess.edges import air_level, edge_band

# No camera counts so few photons in air, unless its values were scaled.
FEWEST_COUNTS = 20
# The views that are looked at. This bounds the time.
_MOST_VIEWS = 400
# The range of the values, and of the mean view, in percentiles that leave out stray pixels.
_VALUE_RANGE, _PROFILE_RANGE = (1, 99.9), (2, 98)
# As shares of the highest value: an edge this near to 0 may be the air of line integrals, and
# values this far below 0 are neither counts nor transmission.
_NEARLY_ZERO, _CLEARLY_NEGATIVE = 0.02, -0.05
# A mean view that varies by less than this share shows no object to tell the air from.
_FEATURELESS = 0.01
# Whole numbers whose edges have this share of the highest may be counts through a hollow object.
_HOLLOW = 0.25
# If only one edge is bright, it is air if its relative spread is below this share of the other's.
_STEADIER = 0.3
# Air that a flat field was meant to bring to 1 lies between these, even if the beam has changed.
_TRANSMISSION_OF_AIR = (0.5, 1.5)


def judge_signal(samples: np.ndarray, is_from_electrons: bool = False) -> str | None:
    """Tell counts, transmission and attenuation apart by the air; None if that is unclear."""
    values = samples[:, :: stride(samples.shape[1], _MOST_VIEWS)].astype(float)
    finite = values[np.isfinite(values)]
    if not finite.size or not finite.any():
        return "attenuation"
    values[~np.isfinite(values)] = np.median(finite)
    low, high = np.percentile(finite, _VALUE_RANGE)
    profile = values.mean(axis=(0, 1))
    band = edge_band(len(profile))
    sides = sorted((values[..., :band], values[..., -band:]), key=np.median)
    darker, brighter = (float(np.median(side)) for side in sides)
    least, most = np.percentile(profile, _PROFILE_RANGE)
    middle = (least + most) / 2
    dark_spread, bright_spread = (np.std(side) for side in sides)
    if abs(darker) < _NEARLY_ZERO * high and (brighter < middle or dark_spread < bright_spread):
        return "attenuation"
    if low < _CLEARLY_NEGATIVE * high:
        return "attenuation"
    if most - least < _FEATURELESS * abs(most):
        return None
    if brighter < middle:
        may_be_counts = samples[0].dtype.kind in "ui" and darker > _HOLLOW * high
        # An electron microscope's dark field stands on a vacuum of any level.
        return None if may_be_counts and not is_from_electrons else "attenuation"
    if darker > middle or bright_spread / brighter < _STEADIER * dark_spread / max(darker, 1e-30):
        if _TRANSMISSION_OF_AIR[0] <= brighter <= _TRANSMISSION_OF_AIR[1]:
            return "transmission"
        if brighter >= FEWEST_COUNTS or samples.dtype.kind in "ui":
            return "counts"
        # With no air in view, this may be the transmission of a thick object.
        logged = -np.log(np.maximum(values, 1e-6 * high))
        return "counts" if all(air_level(view) is not None for view in logged) else None
    return None
