"""What the values are, and what air reads. Both are judged from a sample of the slices."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._corrections.air import Air, air_by_view, columns_in_air, edge_band

# Air that is off by less than this, in line integrals, is left as the flat field has it.
_NEGLIGIBLE = 0.02
# No camera counts so few photons in air, unless its values were scaled.
_FEWEST_COUNTS = 20
# Air's profile is taken from this many parts of the detector, in rows whose edges absorb less.
_PARTS, _FAINT = 16, 0.1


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
    edges = [air for sinogram in sinograms if (air := columns_in_air(sinogram)) is not None]
    found = [np.median(columns, axis=1) for columns in edges]
    if not found:
        finite = np.concatenate([sinogram[np.isfinite(sinogram)] for sinogram in sinograms])
        if is_normalised or not finite.size:
            return Air(), ""
        text = "none is in view, so the brightest counts stand in for it; give --flat"
        return Air(float(np.percentile(finite, 0.1))), text
    level, changes = float(np.median([air.mean() for air in found])), [a - a.mean() for a in found]
    drift = np.median(changes, axis=0)
    # Two halves of the evidence share the beam's changes, however quick, but not their noise.
    halves = [np.mean(changes[first::2] or [0 * drift], axis=0) for first in (0, 1)]
    if len(found) == 1:
        halves = [np.median(part, axis=1) for part in np.array_split(edges[0], 2, axis=1)]
    noise = np.std(halves[0] - halves[1]) / 2
    drifts = len(drift) > 2 and np.std(drift) > max(_NEGLIGIBLE / 2, 2 * noise)
    if abs(level) <= _NEGLIGIBLE and is_normalised and not drifts:
        return Air(), ""
    text = f"is at {np.exp(-level):.4g} and was brought to 1"
    text += ", view by view, since the beam drifts" if drifts else ""
    return Air(level, tuple(drift.tolist()) if drifts else (), not is_normalised), text


def air_profile(sinograms: Sequence[np.ndarray], level: float) -> tuple[float, ...]:
    """Air's profile, where parts of it are brighter than the edges' level. Otherwise nothing.

    No object makes a ray brighter, so such a flat field has the wrong shape. An object only adds
    to the air, which is therefore the convex curve below a row's mean.
    """
    if not sinograms or sinograms[0].shape[1] < 4 * _PARTS:
        return ()
    hulls, sags, noises = [], [], []
    for sinogram in sinograms:
        mean = sinogram.mean(axis=0, dtype=float) - level
        parts = np.array([np.median(part) for part in np.array_split(mean, _PARTS)])
        if np.isfinite(mean).all() and np.abs(parts[[0, -1]]).max() < _FAINT:
            hulls.append(_convex_below(parts))
            sags.append(min(parts[[0, -1]].mean(), 0) - parts.min())
            noises.append(np.median(np.abs(np.diff(mean, 2))) / np.sqrt(3 * len(mean) / _PARTS))
    if not hulls or np.percentile(sags, 75) <= _NEGLIGIBLE + 4 * np.median(noises):
        return ()
    # The row with the least in its way has the shape, and all rows have the ends.
    ends = np.mean(np.array(hulls)[:, [0, -1]], axis=1)
    shape = min((hull - end for hull, end in zip(hulls, ends, strict=True)), key=np.sum)
    # From the parts' middles to their borders.
    padded = np.pad(shape + np.median(ends), 1, "reflect", reflect_type="odd")
    return tuple(((padded[:-1] + padded[1:]) / 2).tolist())


def _convex_below(values: np.ndarray) -> np.ndarray:
    hull = values.copy()
    for first, last in combinations(range(len(values)), 2):
        chord = np.linspace(values[first], values[last], last - first + 1)
        hull[first : last + 1] = np.minimum(hull[first : last + 1], chord)
    return hull
