"""Levelling air: bringing to zero what a missing or mismatched flat field leaves in it.

An object can dim the detector's edges too. So with a flat field, a level is taken off only where
no object could have made it: it is brighter than the flat, or it is flat where any shadow would
slope. A drift is taken off only where the whole view follows the edges, as a view's total does not
change while an object turns. With no flat field some level must be chosen, and that is the
brightest that the edges see.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage

from .step import Evidence, RowContext, SinogramStep

# Air that is off by less than this, in line integrals, is left as the flat field has it.
_NEGLIGIBLE = 0.02
# An edge may slope by this share of the object's contrast from one band of bins to the next.
_SLOPE_IN_AIR = 0.04
# The shadow of a rod of radius R slopes, over half a detector of width 2 w, by w^2 / (R^2 - w^2) of
# its level at the edge. Less than this would take a rod over 2.5 times as wide as the detector.
_LEAST_SLOPE_OF_A_SHADOW = 0.19
# The whole view must follow the edges' changes to within this share.
_FOLLOWS = 0.3
# A beam fades if its drift is this well correlated with time. An object reaches 0.8 at most.
_STEADILY = 0.9
# Air's profile is taken from this many parts of the detector, in rows whose edges absorb less.
_PARTS, _FAINT = 16, 0.1
# These put the left edge first, and then the right.
_SIDES = (slice(None), slice(None, None, -1))


@dataclass(frozen=True)
class Air(SinogramStep):
    """The correction that subtracts what air reads, in line integrals."""

    level: float = 0.0
    # Each view's addition to that.
    drift: tuple[float, ...] = ()
    # The addition at even places from one edge of the detector to the other.
    profile: tuple[float, ...] = ()
    # With no flat field, each row may have a brightness of its own, which its edges then give.
    is_by_slice: bool = False
    # For a row whose edges see no air: the places of rows whose edges do, and their levels.
    row_places: tuple[float, ...] = ()
    row_levels: tuple[float, ...] = ()

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        finite = {row: s for row, s in evidence.sinograms.items() if np.isfinite(s).all()}
        if evidence.signal == "attenuation" or evidence.settings.air == "none" or not finite:
            return None
        is_normalised = evidence.has_flats or evidence.signal == "transmission"
        drift = _drift(list(finite.values()), is_normalised)
        steady = finite if drift is None else {r: s - drift[:, None] for r, s in finite.items()}
        air = cls(drift=() if drift is None else tuple(drift.tolist()))
        if is_normalised:
            air = air._against_flats(list(steady.values()), evidence.may_repair)
        else:
            air = air._without_flats(steady, evidence)
        if is_normalised and air == cls():
            return None
        evidence.journal.record("Air", f"{air._describe()}; --air none leaves it")
        return air

    def apply(self, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
        if self.drift:
            sinogram -= np.array(self.drift, np.float32)[:, None]
        if self.profile:
            places, knots = (np.linspace(0, 1, n) for n in (sinogram.shape[1], len(self.profile)))
            sinogram -= np.interp(places, knots, self.profile).astype(np.float32)
        level = air_level(sinogram) if self.is_by_slice else None
        if level is None:
            level = np.interp(row.place, self.row_places or [0], self.row_levels or [self.level])
        sinogram -= np.float32(level)
        return sinogram

    def _against_flats(self, sinograms: list[np.ndarray], may_shape: bool) -> Self:
        level = _proven_level(sinograms, min(self.drift, default=0.0))
        if level is None:
            level = _background_level(sinograms)
        if level is None or (abs(level) <= _NEGLIGIBLE and not self.drift):
            # What a drifting beam had at its brightest is all that is known to be air.
            level = -min(self.drift, default=0.0)
        return replace(self, level=level, profile=_profile(sinograms, level) if may_shape else ())

    def _without_flats(self, sinograms: dict[int, np.ndarray], evidence: Evidence) -> Self:
        found = {row: air_level(sinogram) for row, sinogram in sinograms.items()}
        levels = {row: level for row, level in found.items() if level is not None}
        if not levels:
            evidence.journal.warn(
                "there is no flat field and no air is in view, so the brightest counts stand in "
                "for air and the image's values are too low; give --flat"
            )
            some = [sinogram[:: len(sinogram) // 200 + 1] for sinogram in sinograms.values()]
            return replace(self, level=float(np.percentile(some, 0.1)))
        values = np.array(list(levels.values()))
        level = float(np.median(values))
        # A few rows that are dimmer than the rest lie behind something wide.
        noise = np.median([_edge(sinograms[row], _SIDES[0]).noise for row in levels])
        if np.median(np.abs(values - level)) <= max(_NEGLIGIBLE / 4, noise / 2):
            return replace(self, level=level)
        places = tuple((row + 0.5) / evidence.height for row in levels)
        by_row = {"row_places": places, "row_levels": tuple(values.tolist())}
        return replace(self, level=level, is_by_slice=True, **by_row)

    def _describe(self) -> str:
        text = f"is at {np.exp(-self.level):.4g} and was brought to 1"
        text += ", row by row" * self.is_by_slice
        text += ", view by view, since the beam drifts" * bool(self.drift)
        if self.profile:
            rise = np.expm1(np.ptp(self.profile))
            text += f"; it varies by {rise:.0%} across the detector, and was levelled"
        return text


class _Edge(NamedTuple):
    """The outermost band of bins on one side of a sinogram."""

    # In each view.
    levels: np.ndarray
    # Over runs of views: the level, and by how much the next band exceeds it.
    smooth: np.ndarray
    slopes: np.ndarray
    # The standard error of those.
    noise: float


def edge_band(bins: int) -> int:
    """Return how many bins make an edge of the detector."""
    return max(min(3, bins), bins // 32)


def _edge(sinogram: np.ndarray, side: slice) -> _Edge:
    band, window = edge_band(sinogram.shape[1]), max(1, len(sinogram) // 12)
    outer, inner = (sinogram[:, side][:, k : k + band].astype(float) for k in (0, band))
    levels = outer.mean(axis=1)
    slopes = inner.mean(axis=1) - levels if inner.size else 0 * levels
    smooth, smooth_slopes = scipy.ndimage.uniform_filter1d(np.array([levels, slopes]), window)
    # The slope is free of the beam's flicker. Its second differences have 12 times the variance.
    noise = np.median(np.abs(np.diff(slopes, 2))) / 0.6745 / 12**0.5 if len(slopes) > 2 else 0.0
    return _Edge(levels, smooth, smooth_slopes, float(noise) / window**0.5)


def _tolerance(sinogram: np.ndarray) -> float:
    """How much air may change from band to band of bins, by the beam's shape or by stripes."""
    profile = sinogram.mean(axis=0, dtype=float)
    stripes = np.median(np.abs(np.diff(profile))) / np.sqrt(edge_band(len(profile)))
    return float(_SLOPE_IN_AIR * np.ptp(profile) + 3 * stripes + 1e-6)


def air_level(sinogram: np.ndarray) -> float | None:
    """Measure the edges in the views in which they are brightest; None unless that is air."""
    if sinogram.shape[1] < 4 * edge_band(sinogram.shape[1]) or not np.isfinite(sinogram).all():
        return None
    tolerance, found = _tolerance(sinogram), []
    lowest = np.percentile(sinogram.mean(axis=0, dtype=float), 5)
    for edge in (_edge(sinogram, side) for side in _SIDES):
        is_clear = edge.smooth <= edge.smooth.min() + 5 * edge.noise + _NEGLIGIBLE / 10
        level = float(np.median(edge.levels[is_clear]))
        is_flat = abs(np.median(edge.slopes[is_clear])) <= tolerance + 3 * edge.noise
        if is_flat and level <= lowest + 2 * tolerance:
            found.append((level, edge.noise))
    if not found:
        return None
    brightest, noise = min(found)
    near = 3 * noise + min(tolerance, _NEGLIGIBLE / 2)
    return float(np.mean([level for level, _ in found if level <= brightest + near]))


def _drift(sinograms: Sequence[np.ndarray], is_normalised: bool) -> np.ndarray | None:
    """Measure the beam's change from view to view about its mean; None unless it is clear."""
    if len(sinograms[0]) < 3:
        return None
    # Each edge that may be in air, with the mean of each view of its row.
    found = []
    for sinogram in sinograms:
        tolerance, mean = _tolerance(sinogram), sinogram.mean(axis=0, dtype=float)
        highest, totals = np.percentile(mean, 5) + 2 * tolerance, sinogram.mean(axis=1, dtype=float)
        for edge in (_edge(sinogram, side) for side in _SIDES):
            # A shadow that comes and goes changes the slope along with the level.
            is_still = np.ptp(edge.slopes) <= 0.15 * np.ptp(edge.levels) + 8 * edge.noise
            if is_still and abs(edge.slopes.mean()) <= tolerance and edge.levels.mean() <= highest:
                found.append((edge, totals))
    if not found:
        return None
    # The beam changes all edges alike, and an object adds to some.
    least = min(np.std(edge.smooth) + 3 * edge.noise for edge, _ in found)
    found = [(edge, totals) for edge, totals in found if np.std(edge.smooth) <= 1.3 * least]
    drift: np.ndarray = np.median([edge.levels - edge.levels.mean() for edge, _ in found], axis=0)
    if np.std(drift) <= _NEGLIGIBLE / 2:
        return None
    # The quick changes of the totals are free of the object's slow ones.
    total = np.mean([totals - totals.mean() for _, totals in found], axis=0)
    if np.var(np.diff(drift, 2)) > np.var(drift) and _follows(*np.diff([total, drift], 2)):
        return drift
    if not _follows(total, drift):
        return None
    # So does a view that lies wholly behind something wide, whose thickness changes as it turns.
    # But that comes back to where it began, which a fading beam does not.
    sees_the_beam = np.median([edge.smooth.min() for edge, _ in found]) <= _NEGLIGIBLE
    fades = abs(np.corrcoef(drift, np.arange(len(drift)))[0, 1]) > _STEADILY
    if is_normalised and not sees_the_beam and not fades:
        steady = [sinogram - drift[:, None] for sinogram in sinograms]
        return None if _proven_level(steady, 0.0) is None else drift
    return drift


def _follows(total: np.ndarray, edge: np.ndarray) -> bool:
    return bool(abs(total @ edge / (edge @ edge) - 1) < _FOLLOWS)


def _proven_level(sinograms: Sequence[np.ndarray], brightest_drift: float) -> float | None:
    """Return the edges' level in a steady beam, if no object can account for it."""
    views, bins = sinograms[0].shape
    edges = [[_edge(sinogram, side) for sinogram in sinograms] for side in _SIDES]
    levels = np.array([[np.median(edge.levels) for edge in side] for side in edges])
    stripes = np.median([np.median(np.abs(np.diff(s.mean(axis=0)))) for s in sinograms] or [0])
    # The chance error of one edge's level, by the noise of the views and of the flats.
    chance = np.hypot(stripes / edge_band(bins) ** 0.5, np.median([e.noise for e in edges[0]]) / 3)
    lowest = levels.min(axis=0)
    is_clear = levels <= np.quantile(lowest, 0.25, method="lower") + 4 * chance + _NEGLIGIBLE
    level = float(np.median(levels[is_clear]))
    if abs(level) <= 3 * chance / is_clear.sum() ** 0.5 and not brightest_drift:
        return 0.0
    if level + brightest_drift <= _NEGLIGIBLE:
        return level
    # A dim beam is dim in every row, and has no shadows passing through it.
    clear = [(side, row) for side, row in zip(*np.nonzero(is_clear), strict=True)]
    passing = [np.ptp(edges[side][row].smooth) - 8 * edges[side][row].noise for side, row in clear]
    if is_clear.any(axis=0).mean() < 0.5 or np.median(passing) > _NEGLIGIBLE or views < 3:
        return None
    profile = np.mean([sinograms[row].mean(axis=0)[_SIDES[side]] for side, row in clear], axis=0)
    return level if _is_plateau(profile - level, level, bool(brightest_drift)) else None


def _is_plateau(profile: np.ndarray, level: float, drifts: bool) -> bool:
    """Whether a mean view, from an edge at 0 inwards, is flatter than a shadow of this level."""
    bins, band = len(profile), edge_band(len(profile))
    smooth = scipy.ndimage.uniform_filter1d(profile, band)
    # A quarter of a normal variable's absolute values lie below 0.3186 deviations.
    noise = np.percentile(np.abs(np.diff(profile, 2)), 25) / 0.3186 / 6**0.5
    # With nothing that stands on it, a level may as well be the inside of something wide.
    if smooth.max() < 0.1 * level or smooth.min() < -_NEGLIGIBLE - 4 * noise / band**0.5:
        return False
    # The object begins where the profile has risen well clear of the level.
    risen = np.flatnonzero(smooth[: bins // 2] > 0.1 * level + 4 * noise / band**0.5)
    free = risen[0] if risen.size else bins // 2
    for count in {int(0.7 * free), int(0.35 * free)}:
        if count >= max(band, 3):
            slope = np.polyfit(np.arange(count), profile[:count], 1)[0]
            doubt = noise * (12 / count**3) ** 0.5
            # A beam that is known to drift gets the benefit of the doubt.
            if (
                abs(slope) + (-doubt if drifts else doubt)
            ) * bins / 2 < _LEAST_SLOPE_OF_A_SHADOW * level:
                return True
    return False


def _background_level(sinograms: Sequence[np.ndarray]) -> float | None:
    """Return the edges' level, if bare rows show the shallow bowl that the object stands on.

    That is a flat field's error, or the wall of a cell around the whole field. The wall has no
    part within the field, so taking off its shadow leaves the object as it is.
    """
    if len(sinograms) < 4 or sinograms[0].shape[1] < 4 * _PARTS:
        return None
    parts = np.array([_by_parts(sinogram) for sinogram in sinograms])
    ends = parts[:, [0, -1]].mean(axis=1)
    level = float(np.median(ends))
    excess = np.array([np.max(row - _convex_below(row)) for row in parts])
    is_bare = (excess < _NEGLIGIBLE) & (parts.max(axis=1) < ends + _NEGLIGIBLE * 2)
    is_one_bowl = np.ptp(ends) < 2 * _NEGLIGIBLE and level - parts.min() < min(_FAINT * 1.5, level)
    has_object = excess.max() > level
    return level if is_bare.sum() >= 2 and is_one_bowl and has_object else None


def _profile(sinograms: Sequence[np.ndarray], level: float) -> tuple[float, ...]:
    """Return air's profile if parts of it are brighter than its `level`, or else ().

    No object makes a ray brighter, so such a flat field has the wrong shape. An object only adds
    to the air, which is therefore the convex curve below a row's mean.
    """
    if sinograms[0].shape[1] < 4 * _PARTS:
        return ()
    hulls, sags, noises = [], [], []
    for sinogram in sinograms:
        mean, parts = sinogram.mean(axis=0, dtype=float), _by_parts(sinogram) - level
        if np.abs(parts[[0, -1]]).max() < _FAINT:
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


def _by_parts(sinogram: np.ndarray) -> np.ndarray:
    mean = sinogram.mean(axis=0, dtype=float)
    return np.array([np.median(part) for part in np.array_split(mean, _PARTS)])


def _convex_below(values: np.ndarray) -> np.ndarray:
    """Returns the lower convex hull: at each place, the lowest of all the chords across it."""
    first, last, at = np.ogrid[: len(values), : len(values), : len(values)]
    share = (at - first) / np.maximum(last - first, 1)
    chords = values[first] + share * (values[last] - values[first])
    hull = np.where((first <= at) & (at <= last), chords, np.inf).min(axis=(0, 1))
    return np.asarray(hull, values.dtype)
