"""From what a detector measured to line integrals, one sinogram at a time."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

# Air that is off by less than this, in line integrals, is left as the flat field has it.
_NEGLIGIBLE = 0.02


def judge_signal(samples: Sequence[np.ndarray]) -> str | None:
    """What the values are, from where the air is; None where the sinograms do not show it."""
    values = np.array(samples, dtype=float)
    finite = values[np.isfinite(values)]
    if not finite.size or not finite.any():
        return "attenuation"
    values[~np.isfinite(values)] = np.median(finite)
    low, high = np.percentile(finite, [1, 99.9])
    profile = values.mean(axis=(0, 1))
    band = _band(len(profile))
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
        return "transmission" if 0.5 <= brighter <= 1.5 else "counts"
    return None


def line_integrals(
    measured: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None
) -> np.ndarray:
    """-log((measured - dark) / (flat - dark)), or NaN where a pixel is dead or below the dark."""
    level = np.float32(0) if dark is None else dark
    with np.errstate(all="ignore"):
        ratio = measured.astype(np.float32) - level
        if flat is not None:
            gain = flat - level
            typical = np.median(gain[np.isfinite(gain)]) if np.isfinite(gain).any() else np.inf
            ratio /= np.where(gain > max(0.01 * typical, 0), gain, np.float32(np.nan))
        return -np.log(ratio, out=ratio)


def repair(sinogram: np.ndarray) -> int:
    """Fill values that are not finite from their neighbours, in place. Returns how many.

    A sinogram with no finite value is left as it is, and its slice will fail.
    """
    good = np.isfinite(sinogram)
    if good.all() or not good.any():
        return 0
    usable = good.any(axis=1)
    bins, views = np.arange(sinogram.shape[1]), np.arange(len(sinogram))
    for view in np.flatnonzero(usable & ~good.all(axis=1)):
        own = good[view]
        sinogram[view, ~own] = np.interp(bins[~own], bins[own], sinogram[view, own])
    for column in sinogram.T if not usable.all() else ():
        column[~usable] = np.interp(views[~usable], views[usable], column[usable])
    return int(good.size - good.sum())


def air_by_view(sinogram: np.ndarray) -> np.ndarray | None:
    """Each view's level at the detector's edges, or None if neither edge is in air."""
    band = _band(sinogram.shape[1])
    if sinogram.shape[1] < 4 * band or not np.isfinite(sinogram).all():
        return None
    centred = sinogram - np.median(sinogram[:, [0, -1]].min(axis=1))
    profile = centred.mean(axis=0)
    tolerance = (
        0.04 * np.ptp(profile)
        + 3 * np.median(np.abs(np.diff(profile))) / np.sqrt(band) * 0.3
        + 1e-6
    )
    edges = []
    for side in (slice(None), slice(None, None, -1)):
        outer, inner = profile[side][:band].mean(), profile[side][band : 2 * band].mean()
        level = (
            abs(inner - outer) <= tolerance and outer <= np.percentile(profile, 5) + 2 * tolerance
        )
        if level:
            edges.append(sinogram[:, side][:, :band])
    return np.median(np.hstack(edges), axis=1) if edges else None


def reaches_edge(*edges: np.ndarray, within: np.ndarray) -> bool:
    """Whether these columns of a sinogram absorb, beyond their noise, in more than a few views."""
    window = max(1, len(within) // 8)
    columns = np.hstack(edges).astype(float)
    levels = [
        scipy.ndimage.uniform_filter1d(edge.mean(axis=1, dtype=float), window) for edge in edges
    ]
    noise = np.std(np.diff(columns, axis=0)) if len(columns) > 1 else 0
    least = 0.15 * within.mean(axis=0, dtype=float).max() + 3 * noise / np.sqrt(6 * window)
    return bool(np.max(levels) > least > 0)


class Air:
    """Brings air to zero, where a flat field is missing or does not match the beam.

    It is judged once, from a sample of the slices. An object that fills the detector hides the
    air; then a flat field is trusted, and counts with none are taken relative to the brightest.
    """

    def __init__(self, samples: Sequence[np.ndarray], normalised: bool) -> None:
        found = [air for sinogram in samples if (air := air_by_view(sinogram)) is not None]
        self._own_level = False
        self._level, self._drift = 0.0, np.zeros((1, 1), np.float32)
        self.note: str | None = None
        if not found:
            finite = np.concatenate([sinogram[np.isfinite(sinogram)] for sinogram in samples])
            if not normalised and finite.size:
                self._level = float(np.percentile(finite, 0.1))
                self.note = "none is in view, so the brightest counts stand in for it; give --flat"
            return
        level = float(np.median([air.mean() for air in found]))
        drift = np.median([air - air.mean() for air in found], axis=0)
        halves = [
            np.mean([air - air.mean() for air in found[i::2]] or [0 * drift], axis=0)
            for i in (0, 1)
        ]
        noise = (
            np.std(halves[0] - halves[1]) / 2 if len(found) > 1 else np.std(np.diff(drift)) / 1.4
        )
        drifts = len(drift) > 2 and np.std(drift) > max(_NEGLIGIBLE / 2, 2 * noise)
        if abs(level) > _NEGLIGIBLE or not normalised or drifts:
            self._own_level, self._level = not normalised, level
            self._drift = drift[:, None].astype(np.float32) if drifts else self._drift
            self.note = f"is at {np.exp(-level):.4g} and was brought to 1"
            self.note += ", view by view, since the beam drifts" if drifts else ""

    @property
    def counts(self) -> float:
        """What the detector reads in air."""
        return float(np.exp(-self._level))

    def remove(self, sinogram: np.ndarray) -> None:
        sinogram -= self._drift
        # With no flat field, each detector row has its own brightness.
        own = air_by_view(sinogram) if self._own_level else None
        sinogram -= np.float32(self._level if own is None else own.mean())


def _band(bins: int) -> int:
    return max(min(3, bins), bins // 32)
