"""Frames that do not belong among their kind, and when the flats were taken.

Frames come as (frame, patch), from the rows of the sample. The limits are empirical. Too strict,
they drop sound views, which `make bench ONLY=harm` counts; too lax, they keep the faults of
`test_a_fault_is_mended_and_named`.
"""

import numpy as np
import scipy.ndimage

from .._common.cores import on_all_cores
from .._projectors.arrays import HOST

# A patch is a mean of at least 4 bins, which halves the noise. A frame has at most about so many,
# which bounds the running medians' cost.
_NARROWEST_PATCH, _MOST_PATCHES = 4, 1024
# Darks and flats are judged by this percentile of their patches too, which shows a fault that
# covers a tenth of the frame, and no zinger.
_PART_OF_A_FRAME = 90
# A frame with less of the usual beam than this saw none.
_NO_BEAM = 0.1

# Light can only brighten a dark, so the usual one is at a low quantile. Most may then be spoiled.
_USUAL_DARK = 0.3
# A dark is spoiled if it is brighter than that by this share of the beam. Where the projections are
# nearly dark too, the beam is taken as half the dark level, so that noise spoils none.
_BRIGHT_DARK, _LEAST_BEAM = 0.02, 0.5

# A lost beam can only dim a flat, so the usual beam is at a high quantile.
_USUAL_FLAT = 0.75
# A flat is spoiled if its logarithm's level is off by this, which is over a fifth of the beam.
_FLAT_LEVEL = 0.25
# So it is if its shape is off by 6 times the usual distance, and by a tenth of the beam.
_FLAT_SHAPE_FACTOR, _FLAT_SHAPE = 6, 0.1
# Flats are from before and after the scan if the change between their halves is 3 times the usual
# one from flat to flat, and 0.2% of the beam. A smaller drift is not worth halving the flats for.
_DRIFT_FACTOR, _LEAST_DRIFT = 3, 0.002

# As percentiles: a view's light is that of its brightest patches, and the usual light that of the
# brightest views. Neither is the maximum, which a zinger could set.
_BRIGHT_PATCHES, _BRIGHT_VIEWS = 95, 98
# Below this share of the usual light, a view is black. It had no beam, however it came to that.
_BLACK = 0.003
# A change is abrupt if it is five-fold: in the light, or against the change between earlier views.
_ABRUPT = 0.2
# Transmissions are raised to this share of the usual light, so that they have a logarithm.
_LEAST_TRANSMISSION = 1e-3
# A view is compared with the median of 7, which outvotes a run of 3 bad ones. Its distance from
# that is compared with the median of 15 such distances, so a scan must have more views than those.
_NEIGHBOURS, _NEIGHBOURING_DISTANCES = 7, 15
# A view is odd only if it differs from its neighbours by so many times the usual difference.
_ODD_FACTOR = 8
# Its logarithm's level must also be off by this, which is a third of the beam; flicker is less.
_VIEW_LEVEL = 0.4
# Or its shape must be off by this share of the object's contrast, and by 3% in transmission.
_VIEW_SHAPE, _LEAST_VIEW_SHAPE = 0.3, 0.03


def as_patches(sample: np.ndarray) -> np.ndarray:
    """Reduce (row, frame, bin) to (frame, patch) by means over a few bins.

    A patch that is not finite takes its mean over the other frames.
    """
    rows, _, bins = sample.shape
    width = max(_NARROWEST_PATCH, bins * rows // _MOST_PATCHES)
    runs = tuple((first, min(first + width, bins)) for first in range(0, bins, width))
    means = on_all_cores(lambda row: HOST.run_means(HOST.to_device(row), runs, 1), sample)
    patches = np.concatenate(means, axis=1, dtype=float)
    known = np.isfinite(patches)
    usual = np.where(known, patches, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, patches, usual)


def good_darks(darks: np.ndarray, beam: float) -> list[int]:
    """List the darks that light did not reach. `beam` is what the brightest frames read."""
    levels = np.median(darks, axis=1), np.percentile(darks, _PART_OF_A_FRAME, axis=1)
    lowest = [np.quantile(level, _USUAL_DARK, method="lower") for level in levels]
    excess = np.max([level - low for level, low in zip(levels, lowest, strict=True)], axis=0)
    return _where(excess <= _BRIGHT_DARK * max(beam - lowest[0], _LEAST_BEAM * abs(lowest[0])))


def flat_groups(flats: np.ndarray, places: np.ndarray | None, views: int) -> dict[float, list[int]]:
    """Group the flats, less their dark, by how many projections came before them."""
    if places is not None:
        return {float(place): _where(places == place) for place in np.unique(places)}
    # Files that hold the flats from before and after a scan as one array have as many of each.
    half = len(flats) // 2
    if half >= 2 and len(flats) == 2 * half and (flats.mean(axis=1) > 0).all():
        steps = np.median(np.abs(np.diff(flats, axis=0)), axis=1)
        if steps[half - 1] > max(_DRIFT_FACTOR * np.median(steps), _LEAST_DRIFT * np.median(flats)):
            return {0.0: list(range(half)), float(views): list(range(half, 2 * half))}
    return {0.0: list(range(len(flats)))}


def good_flats(flats: np.ndarray, group: list[int]) -> list[int]:
    """List the flats of a group that had the beam on and nothing in it."""
    levels = flats.mean(axis=1)
    lit = np.array(
        [k for k in group if levels[k] > _NO_BEAM * np.quantile(levels, _USUAL_FLAT)], int
    )
    if len(lit) < 2:
        return lit.tolist() if levels.max() > 0 else group
    # An object or a closing shutter can only dim a frame, so of two the brighter is right.
    level = np.quantile(levels[lit], 0.5, method="higher")
    shapes = flats[lit] / levels[lit, None]
    usual = np.median(shapes, axis=0) if len(lit) > 2 else shapes[np.argmax(levels[lit])]
    distances = np.percentile(np.abs(shapes - usual), _PART_OF_A_FRAME, axis=1)
    is_alike = distances <= max(
        _FLAT_SHAPE_FACTOR * np.median(distances) * (len(lit) > 2), _FLAT_SHAPE
    )
    return lit[is_alike & (np.abs(np.log(levels[lit] / level)) < _FLAT_LEVEL)].tolist() or group


def bad_views(transmissions: np.ndarray, angles_rad: np.ndarray) -> list[int]:
    """List the views that have no beam, or are unlike those at neighbouring angles."""
    brightest = np.percentile(transmissions, _BRIGHT_PATCHES, axis=1)
    usual_light = np.percentile(brightest, _BRIGHT_VIEWS)
    lost = _without_beam(brightest, usual_light)
    order = np.array([k for k in np.argsort(angles_rad, kind="stable") if not lost[k]], int)
    if len(order) <= _NEIGHBOURING_DISTANCES or usual_light <= 0:
        return _where(lost) if usual_light > 0 else []
    logged = np.log(np.maximum(transmissions[order], _LEAST_TRANSMISSION * usual_light))
    levels = logged.mean(axis=1)
    jumps = np.abs(levels - _running_median(levels, _NEIGHBOURS))
    # A thin plate makes a real peak when it is seen edge on, but leaves the air as bright.
    light = np.log(brightest[order])
    light_jumps = np.abs(light - _running_median(light, _NEIGHBOURS))
    is_off = np.minimum(jumps, light_jumps) > max(_VIEW_LEVEL, _ODD_FACTOR * np.median(jumps))
    shapes = logged - levels[:, None]
    usual = _running_median(shapes, _NEIGHBOURS)
    distances = np.median(np.abs(shapes - usual), axis=1)
    usual_distances = _running_median(distances, _NEIGHBOURING_DISTANCES)
    least = np.maximum(_ODD_FACTOR * usual_distances, _VIEW_SHAPE * usual.std(axis=1))
    is_odd = is_off | (distances > np.maximum(least, _LEAST_VIEW_SHAPE))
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
