"""Frames that do not belong among their kind, and when the flats were taken.

Frames come as (frame, pixel), from the rows of the sample.
"""

import numpy as np
import scipy.ndimage

# A frame's level is wrong beyond these: a share of the beam, and logarithms of ratios.
_BRIGHT_DARK, _OFF_FLAT, _OFF_VIEW = 0.02, 0.25, 0.4
# A frame with less of the usual beam than this saw none.
_NO_BEAM = 0.1
# Unless it is black, it must also have less than this share of the light of a view nearby.
_BLACK, _ABRUPT = 0.003, 0.2
# A frame becomes at most about four times so many patches, which bounds the running medians' cost.
_PATCHES = 256


def as_patches(sample: np.ndarray) -> np.ndarray:
    """Reduce (row, frame, bin) to (frame, patch) by means over a few bins.

    A patch that is not finite takes its mean over the other frames.
    """
    rows, frames, bins = sample.shape
    starts = np.arange(0, bins, max(4, bins * rows // (4 * _PATCHES)))
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(sample, starts, axis=2, dtype=float) / np.diff(starts, append=bins)
    patches = sums.transpose(1, 0, 2).reshape(frames, -1)
    known = np.isfinite(patches)
    usual = np.where(known, patches, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, patches, usual)


def good_darks(darks: np.ndarray, beam: float) -> list[int]:
    """List the darks that light did not reach. `beam` is what the brightest frames read."""
    levels = np.median(darks, axis=1), np.percentile(darks, 90, axis=1)
    lowest = [np.quantile(level, 0.3, method="lower") for level in levels]
    excess = np.max([level - low for level, low in zip(levels, lowest, strict=True)], axis=0)
    return _where(excess <= _BRIGHT_DARK * max(beam - lowest[0], 0.5 * abs(lowest[0])))


def flat_groups(flats: np.ndarray, places: np.ndarray | None, views: int) -> dict[float, list[int]]:
    """Group the flats, less their dark, by how many projections came before them."""
    if places is not None:
        return {float(place): _where(places == place) for place in np.unique(places)}
    # Files that hold the flats from before and after a scan as one array have as many of each.
    half = len(flats) // 2
    if half >= 2 and len(flats) == 2 * half and (flats.mean(axis=1) > 0).all():
        steps = np.median(np.abs(np.diff(flats, axis=0)), axis=1)
        if steps[half - 1] > max(3 * np.median(steps), 0.002 * np.median(flats)):
            return {0.0: list(range(half)), float(views): list(range(half, 2 * half))}
    return {0.0: list(range(len(flats)))}


def good_flats(flats: np.ndarray, group: list[int]) -> list[int]:
    """List the flats of a group that had the beam on and nothing in it."""
    levels = flats.mean(axis=1)
    lit = np.array([k for k in group if levels[k] > _NO_BEAM * np.quantile(levels, 0.75)], int)
    if len(lit) < 2:
        return lit.tolist() if levels.max() > 0 else group
    # An object or a closing shutter can only dim a frame, so of two the brighter is right.
    level = np.quantile(levels[lit], 0.5, method="higher")
    shapes = flats[lit] / levels[lit, None]
    usual = np.median(shapes, axis=0) if len(lit) > 2 else shapes[np.argmax(levels[lit])]
    distances = np.percentile(np.abs(shapes - usual), 90, axis=1)
    is_alike = distances <= max(6 * np.median(distances) * (len(lit) > 2), 0.1)
    return lit[is_alike & (np.abs(np.log(levels[lit] / level)) < _OFF_FLAT)].tolist() or group


def bad_views(transmissions: np.ndarray, angles_rad: np.ndarray) -> list[int]:
    """List the views that have no beam, or are unlike those at neighbouring angles."""
    brightest = np.percentile(transmissions, 95, axis=1)
    usual_light = np.percentile(brightest, 98)
    lost = _without_beam(brightest, usual_light)
    order = np.array([k for k in np.argsort(angles_rad, kind="stable") if not lost[k]], int)
    if len(order) < 16 or usual_light <= 0:
        return _where(lost) if usual_light > 0 else []
    logged = np.log(np.maximum(transmissions[order], 1e-3 * usual_light))
    levels = logged.mean(axis=1)
    jumps = np.abs(levels - _running_median(levels, 7))
    # A thin plate makes a real peak when it is seen edge on, but leaves the air as bright.
    light = np.log(brightest[order])
    is_off = np.minimum(jumps, np.abs(light - _running_median(light, 7))) > max(
        _OFF_VIEW, 8 * np.median(jumps)
    )
    shapes = logged - levels[:, None]
    usual = _running_median(shapes, 7)
    distances = np.median(np.abs(shapes - usual), axis=1)
    least = np.maximum(8 * _running_median(distances, 15), 0.3 * usual.std(axis=1))
    is_odd = is_off | (distances > np.maximum(least, 0.03))
    # A plate that is seen edge on is odd too, but the views before it lead up to that.
    changes = np.abs(np.diff(logged, axis=0)).mean(axis=1)
    for first, stop in _runs(is_odd):
        into, before = (
            changes[[k for k in ends if 0 <= k < len(changes)]]
            for ends in ((first - 1, stop - 1), (first - 2, stop))
        )
        lost[order[first:stop]] = _ABRUPT * into.max(initial=0) > before.min(initial=np.inf)
    return _where(lost)


def _without_beam(brightest: np.ndarray, usual: float) -> np.ndarray:
    """Mark runs of dark views that are black or begin abruptly. A thick object dims gradually."""
    lost = brightest < _NO_BEAM * usual
    for first, stop in _runs(lost):
        beside = np.r_[brightest[max(first - 2, 0) : first], brightest[stop : stop + 2]]
        level = np.median(brightest[first:stop])
        lost[first:stop] = level < max(_BLACK * usual, _ABRUPT * beside.max(initial=0))
    return np.asarray(lost)


def _runs(marks: np.ndarray) -> list[list[int]]:
    """Return the start and the stop of each run of marks."""
    return list(np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).tolist())


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    size = (width, *[1] * (values.ndim - 1))
    return np.asarray(scipy.ndimage.median_filter(values, size, mode="mirror"))


def _where(marks: np.ndarray) -> list[int]:
    return [int(index) for index in np.flatnonzero(marks)]
