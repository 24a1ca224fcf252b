"""What a scan's values are, judged from a sample of its slices."""

import numpy as np

from .._corrections.edges import air_level, edge_band

# No camera counts so few photons in air, unless its values were scaled.
_FEWEST_COUNTS = 20


def judge_signal(samples: np.ndarray, is_from_electrons: bool = False) -> str | None:
    """Tell counts, transmission and attenuation apart by the air; None if that is unclear."""
    values = samples[:, :: samples.shape[1] // 400 + 1].astype(float)
    finite = values[np.isfinite(values)]
    if not finite.size or not finite.any():
        return "attenuation"
    values[~np.isfinite(values)] = np.median(finite)
    low, high = np.percentile(finite, [1, 99.9])
    profile = values.mean(axis=(0, 1))
    band = edge_band(len(profile))
    sides = sorted((values[..., :band], values[..., -band:]), key=np.median)
    darker, brighter = (float(np.median(side)) for side in sides)
    least, most = np.percentile(profile, [2, 98])
    middle = (least + most) / 2
    if abs(darker) < 0.02 * high and (brighter < middle or np.std(sides[0]) < np.std(sides[1])):
        return "attenuation"
    if low < -0.05 * high:
        return "attenuation"
    if most - least < 0.01 * abs(most):
        return None
    if brighter < middle:
        # Whole numbers this far above zero may be counts through a hollow object.
        may_be_counts = samples[0].dtype.kind in "ui" and darker > 0.25 * high
        # An electron microscope's dark field stands on a vacuum of any level.
        return None if may_be_counts and not is_from_electrons else "attenuation"
    if darker > middle or np.std(sides[1]) / brighter < 0.3 * np.std(sides[0]) / max(darker, 1e-30):
        if 0.5 <= brighter <= 1.5:
            return "transmission"
        if brighter >= _FEWEST_COUNTS or samples.dtype.kind in "ui":
            return "counts"
        # With no air in view, this may be the transmission of a thick object.
        logged = -np.log(np.maximum(values, 1e-6 * high))
        return "counts" if all(air_level(view) is not None for view in logged) else None
    return None
