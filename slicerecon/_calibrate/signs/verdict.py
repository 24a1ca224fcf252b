"""Weighing the signs of a spoiled scan, to warn of the likeliest cause of them all."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from ..._common.cores import on_all_cores
from ..._geometry import Geometry, convergence
from ..._solvers.truncation import is_truncated
from . import messages, other_angles
from .detail import SIDE, SIGNIFICANT, Mismatch, SortedViews
from .jumps import find_jumps
from .moments import FEWEST_VIEWS, CentroidResidual, centroid_residual, mass_change
from .opposites import as_parallel, compare_opposites, mirror_of_the_first, unstated_source_distance
from .other_angles import OtherAngles
from .seam import true_gap
from .stalls import find_standstill
from .true_angles import true_angles

# A narrower detector shows too little of an object to judge it by.
_FEWEST_BINS = 24
# Values in an odd unit are scaled down to this, so that their squares stay finite in float32.
_LARGEST_VALUE = 1e3

# The least displacements that are warned of, in bins: of a jump, between opposite views, and of
# the centre of mass, slowly and from view to view. About twice as much doubles an image's error.
# They, and the least significance, were settled on the benchmarks `harm` and `faults`.
_LEAST_JUMP, _LEAST_OPPOSITE, _LEAST_STRAY, _LEAST_JITTER = 0.6, 0.7, 0.12, 0.5
# Where noise hides fine detail, the first two rise to this share of the scale of what is seen.
_SHARE_OF_THE_SCALE = 0.15
# A jump is looked for in every gap between views, so chance makes more of the clearest.
_SIGNIFICANT_JUMP = 2.5 * SIGNIFICANT
# The centre of mass must be off by this multiple of its error, which is a bound rather than a
# standard deviation. A large stray, of so many bins, needs only the smaller multiple.
_CENTROID_ERRORS, _LARGE_STRAY, _ERRORS_IF_LARGE = 2, 3 * _LEAST_STRAY, 1.4
# The least change in the object's mass, as a share. An unstated fan beam makes a twentieth.
_LEAST_MASS_CHANGE = 0.18
# In radians. Views that are alike over a smaller angle may be an object's turning point.
_LEAST_STALL = np.radians(12)
# A jump ends a standstill if it is within this angle of its end, which blocks of views blur.
_END_OF_A_STALL = _LEAST_STALL / 2
# In radians. A scan of this span sees nearly all twice, even if it lacks its last few views.
_FULL_TURN = 1.9 * np.pi
# Opposite views rule out a displacement of this many bins, if noise lets them see one.
_RULED_OUT = 2 * _LEAST_OPPOSITE
# In widths of the detector. From farther away the outermost ray slants by under 0.01 radians.
_FARTHEST_SOURCE = 50
# A mirror image may be so many steps, or radians, from half a turn. It is found only to the
# nearest view, and a span may or may not include its end.
_STEPS_OF_SLACK, _ANGLE_OF_SLACK = 1.5, np.radians(1.5)
# Where a truncated object gives the only sign, the span must be wrong by this share.
_LEAST_SPAN_ERROR = 0.1


class _Finding(NamedTuple):
    """The clearest mismatch of one kind: its index in a `Mismatch`, and its size in bins."""

    at: int
    size: float


class Verdict(NamedTuple):
    """What is wrong with a scan. It is empty if the scan is sound."""

    warning: str = ""
    # Other angles that would explain it.
    other_angles: tuple[OtherAngles, ...] = ()
    # In bins, where a beam that is said to be parallel is a fan.
    source_distance: float | None = None
    # Whether views repeat each other, which no shift of them mends.
    is_stalled: bool = False
    # Whether what never changes could have caused it, as a detector's own pattern can.
    may_be_static: bool = False


def judge(
    sinograms: Sequence[np.ndarray],
    geometry: Geometry,
    centers: Sequence[float] | None,
    numbers: Sequence[int],
) -> Verdict:
    """Check whether a scan's views fit one still object.

    The sinograms have their air at zero. `centers` are theirs, if they are sure. `numbers` are
    what the file calls the views.
    """
    if not len(sinograms) or geometry.views < FEWEST_VIEWS or geometry.bins < _FEWEST_BINS:
        return Verdict()
    values, angles = np.array(sinograms, np.float32), np.unwrap(geometry.angles_rad)
    values /= max(float(np.abs(values).max()) / _LARGEST_VALUE, 1)
    is_whole = np.array([not is_truncated(sinogram) for sinogram in values])
    is_parallel, direction = not convergence(geometry), np.sign(angles[-1] - angles[0])
    if not (direction * np.diff(angles) > 0).all():
        # Views that follow each other are not neighbours, as in an interlaced scan.
        has_centroid = is_parallel and is_whole.any()
        centroid = centroid_residual(values[is_whole], angles) if has_centroid else None
        return Verdict(_centroid_warning(centroid))
    known = np.array([geometry.center] * len(values) if centers is None else centers)
    views = SortedViews(values, direction * angles, known, not is_whole.all())
    parallel = as_parallel(views, replace(geometry, angles_rad=angles.tolist()))
    distance = unstated_source_distance(views) if is_parallel and centers is not None else None
    # With a stated geometry that is wrong, only neighbouring views can be compared.
    can_mirror = centers is not None and not distance
    has_moments = is_whole.any() and len(parallel.angles) >= FEWEST_VIEWS
    fitted = true_angles(parallel.values[is_whole], parallel.angles) if has_moments else None
    factor = 1 + fitted.later[-1] / np.ptp(parallel.angles) if fitted and fitted.is_even else None
    verdict = _likeliest_cause(views, parallel, can_mirror, is_whole, factor, numbers)
    is_near = distance and distance < _FARTHEST_SOURCE * geometry.bins
    slices = [(v, replace(geometry, center=c)) for v, c in zip(values, known, strict=True)]
    others = verdict.other_angles
    if factor:
        span = factor * (np.ptp(angles) + views.angle_step)
        others += (other_angles.with_span(views, span, other_angles.BORNE_OUT),)
    elif fitted and is_parallel:
        others += (other_angles.as_fitted(fitted.later),)
    if can_mirror and (gap := true_gap(slices)) is not None:
        others += (other_angles.with_gap(views, gap),)
    return verdict._replace(other_angles=others, source_distance=distance if is_near else None)


def _likeliest_cause(
    views: SortedViews,
    parallel: SortedViews,
    can_mirror: bool,
    is_whole: np.ndarray,
    factor: float | None,
    numbers: Sequence[int],
) -> Verdict:
    """Name the likeliest cause of all that is found.

    `parallel` are the views as a parallel beam has them. `is_whole` marks the rows whose object
    lies within the detector. Their moments would multiply the angles by `factor`.
    """
    has_enough, centroid = len(parallel.angles) >= FEWEST_VIEWS, None
    if has_enough and is_whole.any():
        centroid = centroid_residual(parallel.values[is_whole], parallel.angles)
    of_centroid = _centroid_warning(centroid)
    if centroid and _jitters(centroid):
        return Verdict(of_centroid)

    looks: list[Callable[[], list[Mismatch]]] = [partial(find_jumps, views)]
    looks.append(partial(compare_opposites, parallel) if has_enough and can_mirror else list)
    jumps, opposites = on_all_cores(call, looks)
    jump = _clearest(jumps, _LEAST_JUMP, _SIGNIFICANT_JUMP)
    unlike = _clearest(map(_running_medians, opposites), _LEAST_OPPOSITE, SIGNIFICANT)
    is_inconsistent = bool(unlike or of_centroid)
    still, is_certain = find_standstill(views)
    # A full turn sees all twice. If it agrees with itself, the object made these signs.
    is_sensitive = any(found.limit < _RULED_OUT for found in opposites)
    if is_sensitive and not unlike and np.ptp(parallel.angles) > _FULL_TURN:
        is_certain = False
        if jump and jump.size >= _RULED_OUT:
            jump = None

    if jump:
        # A stage that catches up with its angles ends its standstill with a jump.
        is_stall = abs(SIDE + jump.at - still.stop) * views.angle_step < _END_OF_A_STALL
    else:
        is_stall = is_certain or is_inconsistent
    if is_stall and len(still) * views.angle_step >= _LEAST_STALL:
        others = other_angles.of_a_stall(views, still, numbers)
        return Verdict(messages.stall(still, numbers), others, is_stalled=True)
    if jump:
        others = other_angles.of_lost_views(views, SIDE + jump.at, numbers)
        return Verdict(messages.jump(views, SIDE + jump.at, jump.size, numbers), others)

    if has_enough and (is_inconsistent or not can_mirror):
        span = _true_span(views, parallel, factor if of_centroid else None)
        # With no other sign, the part of an object that is in view must tell of a large error.
        least = _LEAST_SPAN_ERROR if views.is_truncated and not is_inconsistent else 0
        if span and abs(span / np.ptp(views.angles) - 1) >= least:
            bar = None if is_whole.all() else other_angles.DOUBTFUL
            others = () if factor else (other_angles.with_span(views, span, bar),)
            return Verdict(messages.wrong_span(np.degrees(span), numbers), others)
    view, share = mass_change(parallel) if has_enough and is_whole.all() else (0, 0.0)
    if share > _LEAST_MASS_CHANGE:
        later = int(np.searchsorted(views.angles, parallel.angles[view]))
        return Verdict(messages.changed_mass(views, later, share, numbers))
    if unlike:
        first = int(np.searchsorted(views.angles, parallel.angles[unlike.at]))
        warning = messages.unlike_opposites(views, first, unlike.size, numbers)
        return Verdict(warning, may_be_static=True)
    return Verdict(of_centroid, may_be_static=bool(of_centroid))


def _clearest(scales: Iterable[Mismatch], least: float, significant: float) -> _Finding | None:
    """Find the clearest mismatch that is both large and significant.

    A coarser scale is looked at only if noise could have hidden one at the last.
    """
    for displacement, significance, limit, scale in scales:
        large = max(least, _SHARE_OF_THE_SCALE * scale)
        clarity = np.where(displacement > large, significance, 0)
        if clarity.max() > significant:
            return _Finding(int(np.argmax(clarity)), float(displacement[np.argmax(clarity)]))
        if limit < large:
            break
    return None


def _running_medians(found: Mismatch) -> Mismatch:
    """Take running medians over views, since one odd view is no state of the sample."""
    width = min(2 * SIDE - 1, len(found.displacement))
    displacement, significance = (
        np.median(np.lib.stride_tricks.sliding_window_view(values, width), axis=1)
        for values in (found.displacement, found.significance)
    )
    return found._replace(displacement=displacement, significance=significance)


def _true_span(views: SortedViews, parallel: SortedViews, factor: float | None) -> float | None:
    """Return the scan's span in radians, if the data shows another than is stated.

    `factor` is what the moments would multiply the angles by. A mirror image overrules it.
    """
    if (mirror := mirror_of_the_first(parallel)) is not None:
        # The last view is a step short of the scan's end.
        is_last, step = mirror == len(parallel.angles) - 1, parallel.angle_step
        stated = parallel.angles[mirror] - parallel.angles[0] + is_last * step
        is_other = abs(stated - np.pi) > max(_STEPS_OF_SLACK * step, _ANGLE_OF_SLACK)
        if not is_last or stated > np.pi:
            factor = np.pi / stated if is_other else None
    return float(factor * (np.ptp(views.angles) + views.angle_step)) if factor else None


def _jitters(centroid: CentroidResidual) -> bool:
    return centroid.quick > max(_LEAST_JITTER, _CENTROID_ERRORS * centroid.quick_error)


def _centroid_warning(centroid: CentroidResidual | None) -> str:
    """Return the warning that the centre of mass gives by itself, or ''."""
    if centroid is None:
        return ""
    if _jitters(centroid):
        return messages.jitter(centroid.quick)
    errors = _ERRORS_IF_LARGE if centroid.slow > _LARGE_STRAY else _CENTROID_ERRORS
    if centroid.slow > max(_LEAST_STRAY, errors * centroid.slow_error):
        return messages.stray_centroid(centroid.slow)
    return ""
