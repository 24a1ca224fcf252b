"""What the values are, and what air reads. Both are judged from a sample of the slices."""

from collections.abc import Sequence

import numpy as np

from .._corrections.air import Air, air_by_view, edge_band

# Air that is off by less than this, in line integrals, is left as the flat field has it.
_NEGLIGIBLE = 0.02
# No camera counts so few photons in air, unless its values were scaled.
_FEWEST_COUNTS = 20


def judge_signal(samples: np.ndarray) -> str | None:
    """What the values are, from where the air is; None where the sinograms do not show it."""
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
        return None if samples[0].dtype.kind in "ui" and darker > 0.25 * high else "attenuation"
    if darker > middle or np.std(sides[1]) / brighter < 0.3 * np.std(sides[0]) / max(darker, 1e-30):
        if 0.5 <= brighter <= 1.5:
            return "transmission"
        if brighter >= _FEWEST_COUNTS or samples.dtype.kind in "ui":
            return "counts"
        # With no air in view, this may be the transmission of a thick object.
        logged = -np.log(np.maximum(values, 1e-6 * high))
        return "counts" if all(air_by_view(view) is not None for view in logged) else None
    return None


def judge_air(sinograms: Sequence[np.ndarray], is_normalised: bool) -> tuple[Air, str]:
    """And a line on it, if there is anything to do.

    An object that fills the detector hides the air. Then a flat field is trusted, and counts with
    none are taken relative to the brightest.
    """
    found = [air for sinogram in sinograms if (air := air_by_view(sinogram)) is not None]
    if not found:
        finite = np.concatenate([sinogram[np.isfinite(sinogram)] for sinogram in sinograms])
        if is_normalised or not finite.size:
            return Air(), ""
        text = "none is in view, so the brightest counts stand in for it; give --flat"
        return Air(float(np.percentile(finite, 0.1))), text
    level, changes = float(np.median([air.mean() for air in found])), [a - a.mean() for a in found]
    drift = np.median(changes, axis=0)
    halves = [np.mean(changes[first::2] or [0 * drift], axis=0) for first in (0, 1)]
    noise = np.std(halves[0] - halves[1]) / 2 if len(found) > 1 else np.std(np.diff(drift)) / 1.4
    drifts = len(drift) > 2 and np.std(drift) > max(_NEGLIGIBLE / 2, 2 * noise)
    if abs(level) <= _NEGLIGIBLE and is_normalised and not drifts:
        return Air(), ""
    text = f"is at {np.exp(-level):.4g} and was brought to 1"
    text += ", view by view, since the beam drifts" if drifts else ""
    return Air(level, tuple(drift.tolist()) if drifts else (), not is_normalised), text
