"""What a mismatched flat field leaves in air: a level, a shallow bowl or a profile.

Each is reported only where no object within the field could have made it.
"""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from .edges import (
    FEWEST_VALUES,
    NEGLIGIBLE,
    RANGE_SIGMAS,
    SEARCH_SIGMAS,
    SIDES,
    SIGMAS,
    edge_band,
    has_slopes,
    measure_edge,
    stripes_in_a_band,
)

# The median of an edge over its 12 runs of views has 1.25 / sqrt(12) of the error of one run.
_GAIN_OF_ALL_RUNS = 3
# Air's level is sought in the brightest quarter of the rows, since an object may dim the others.
_CLEAR_QUANTILE = 0.25
# A dim beam is dim in every row, so at least this share of them must have an edge at its level.
_LEAST_CLEAR_ROWS = 0.5
# The shadow of a rod of radius R slopes, over half a detector of width 2 w, by w^2 / (R^2 - w^2) of
# its level at the edge. Less than this would take a rod over 2.5 times as wide as the detector.
_LEAST_SLOPE_OF_A_SHADOW = 0.19
# An object begins where the mean view has risen by this share of the edge's level.
_RISE_OF_AN_OBJECT = 0.1
# A slope is fitted to these shares of the bins before that. The longer part has less noise, and
# the shorter keeps clear of an object that begins gently.
_FITTED_SHARES = (0.7, 0.35)
# An object may roughen most of a view, so noise is taken from the quietest quarter of the bins.
# A quarter of a normal variable's absolute values lie below 0.3186 deviations.
_QUIET_PERCENT, _NORMAL_QUARTILE = 25, 0.3186

# Air's shape is the median of each of so many parts of the detector, which follow a bowl but no
# stripe. With fewer bins to a part, one stripe would move its median.
_PARTS, _FEWEST_BINS_OF_A_PART = 16, 4
# A row whose ends are further than this from air's level lies behind an object.
_MOST_AT_THE_ENDS = 0.1
# A quarter of the rows must be brighter inside than at their ends. An object may fill the others.
_SAG_PERCENT = 75
# A bowl is believed from so many rows, of which so many show nothing else.
_FEWEST_ROWS, _FEWEST_BARE_ROWS = 4, 2
# Two levels are alike if each may be negligibly far from a third.
_ALIKE = 2 * NEGLIGIBLE
# A deeper bowl is taken for a part of the object, such as a tube that is wider than the detector.
_DEEPEST_BOWL = 0.15


def proven_level(sinograms: Sequence[np.ndarray], brightest_drift: float) -> float | None:
    """Return the edges' level in a steady beam, if no object can account for it.

    `brightest_drift` is the least value of a drift that was taken off the sinograms, or 0.
    """
    edges = [[measure_edge(sinogram, side) for sinogram in sinograms] for side in SIDES]
    # As (side, row).
    levels = np.array([[np.median(edge.levels) for edge in side] for side in edges])
    # The standard error of one of those, by the noise of the flats and of the views.
    error = np.hypot(
        np.median([stripes_in_a_band(sinogram.mean(axis=0)) for sinogram in sinograms]),
        np.median([edge.noise for edge in edges[0]]) / _GAIN_OF_ALL_RUNS,
    )
    brightest = np.quantile(levels.min(axis=0), _CLEAR_QUANTILE, method="lower")
    is_clear = levels <= brightest + SEARCH_SIGMAS * error + NEGLIGIBLE
    level = float(np.median(levels[is_clear]))
    if abs(level) <= SIGMAS * error / is_clear.sum() ** 0.5 and not brightest_drift:
        return 0.0
    # No object makes the edges brighter than the flat.
    if level + brightest_drift <= NEGLIGIBLE:
        return level
    views, bins = sinograms[0].shape
    if views < FEWEST_VALUES or not has_slopes(bins):
        return None
    if is_clear.any(axis=0).mean() < _LEAST_CLEAR_ROWS:
        return None
    # A dim beam has no shadows passing through it.
    clear = list(zip(*np.nonzero(is_clear), strict=True))
    clear_edges = (edges[side][row] for side, row in clear)
    passing = [np.ptp(edge.smooth_levels) - RANGE_SIGMAS * edge.noise for edge in clear_edges]
    if np.median(passing) > NEGLIGIBLE:
        return None
    inwards = np.mean([sinograms[row].mean(axis=0)[SIDES[side]] for side, row in clear], axis=0)
    return level if _is_plateau(inwards - level, level, bool(brightest_drift)) else None


def _is_plateau(inwards: np.ndarray, level: float, drifts: bool) -> bool:
    """Whether a mean view, from an edge at 0 inwards, is flatter than a shadow of this level."""
    bins, band = len(inwards), edge_band(len(inwards))
    smooth = scipy.ndimage.uniform_filter1d(inwards, band)
    # Second differences have 6 times the variance of the noise.
    noise = np.percentile(np.abs(np.diff(inwards, 2)), _QUIET_PERCENT) / _NORMAL_QUARTILE / 6**0.5
    rise, by_noise = _RISE_OF_AN_OBJECT * level, SEARCH_SIGMAS * noise / band**0.5
    # With nothing that stands on it, a level may as well be the inside of something wide.
    if smooth.max() < rise or smooth.min() < -NEGLIGIBLE - by_noise:
        return False
    risen = np.flatnonzero(smooth[: bins // 2] > rise + by_noise)
    free = risen[0] if risen.size else bins // 2
    for count in (int(share * free) for share in _FITTED_SHARES):
        if count >= max(band, FEWEST_VALUES):
            slope = abs(np.polyfit(np.arange(count), inwards[:count], 1)[0])
            # The standard error of a fitted slope. A beam that drifts gets the benefit of it.
            error = noise * (12 / count**3) ** 0.5
            slope += -error if drifts else error
            if slope * bins / 2 < _LEAST_SLOPE_OF_A_SHADOW * level:
                return True
    return False


def bowl_level(sinograms: Sequence[np.ndarray]) -> float | None:
    """Return the edges' level, if bare rows show the shallow bowl that the object stands on.

    That is a flat field's error, or the wall of a cell around the whole field. The wall has no
    part within the field, so taking off its shadow leaves the object as it is.
    """
    if len(sinograms) < _FEWEST_ROWS or sinograms[0].shape[1] < _FEWEST_BINS_OF_A_PART * _PARTS:
        return None
    parts = np.array([_medians_of_parts(sinogram) for sinogram in sinograms])
    ends = parts[:, [0, -1]].mean(axis=1)
    level = float(np.median(ends))
    excess = np.array([np.max(row - _lower_convex_hull(row)) for row in parts])
    is_bare = (excess < NEGLIGIBLE) & (parts.max(axis=1) < ends + _ALIKE)
    is_one_bowl = np.ptp(ends) < _ALIKE and level - parts.min() < min(_DEEPEST_BOWL, level)
    has_object = excess.max() > level
    return level if is_bare.sum() >= _FEWEST_BARE_ROWS and is_one_bowl and has_object else None


def air_profile(sinograms: Sequence[np.ndarray], level: float) -> tuple[float, ...]:
    """Return air's profile if parts of it are brighter than its `level`, or else ().

    No object makes a ray brighter, so such a flat field has the wrong shape. An object only adds
    to the air, which is therefore the convex curve below a row's mean.
    """
    bins = sinograms[0].shape[1]
    if bins < _FEWEST_BINS_OF_A_PART * _PARTS:
        return ()
    hulls, sags, errors = [], [], []
    for sinogram in sinograms:
        parts = _medians_of_parts(sinogram) - level
        if np.abs(parts[[0, -1]]).max() < _MOST_AT_THE_ENDS:
            hulls.append(_lower_convex_hull(parts))
            sags.append(min(parts[[0, -1]].mean(), 0) - parts.min())
            # The median second difference of noise is about sqrt(3) of its deviation.
            bends = np.abs(np.diff(sinogram.mean(axis=0, dtype=float), 2))
            errors.append(np.median(bends) / np.sqrt(3 * bins / _PARTS))
    if not hulls:
        return ()
    if np.percentile(sags, _SAG_PERCENT) <= NEGLIGIBLE + SEARCH_SIGMAS * np.median(errors):
        return ()
    # The row with the least in its way has the shape, and all rows have the ends.
    ends = np.mean(np.array(hulls)[:, [0, -1]], axis=1)
    shape = min((hull - end for hull, end in zip(hulls, ends, strict=True)), key=np.sum)
    # From the parts' middles to their borders.
    padded = np.pad(shape + np.median(ends), 1, "reflect", reflect_type="odd")
    return tuple(((padded[:-1] + padded[1:]) / 2).tolist())


def _medians_of_parts(sinogram: np.ndarray) -> np.ndarray:
    mean_view = sinogram.mean(axis=0, dtype=float)
    return np.array([np.median(part) for part in np.array_split(mean_view, _PARTS)])


def _lower_convex_hull(values: np.ndarray) -> np.ndarray:
    """Return, at each place, the lowest of all the chords across it."""
    first, last, at = np.ogrid[: len(values), : len(values), : len(values)]
    share = (at - first) / np.maximum(last - first, 1)
    chords = values[first] + share * (values[last] - values[first])
    hull = np.where((first <= at) & (at <= last), chords, np.inf).min(axis=(0, 1))
    return np.asarray(hull, values.dtype)
