"""From a scan's residuals to a warning that names the views, the likely cause and a flag."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .._geometry import Geometry, convergence
from .._listener import WARNING, Decision
from .._solvers.truncation import is_truncated
from . import residuals
from .detail import SIDE, SIGNIFICANT, Mismatch, SortedViews
from .stalls import standstill

# The least displacements that are warned of, in bins. About twice as much doubles an image's
# error. They, and the least significance, were settled on the benchmarks `harm` and `faults`.
_JUMP, _OPPOSITE, _SWING, _SHAKE = 0.6, 0.7, 0.12, 0.5
# A jump is looked for in every gap between views, so chance makes more of the clearest.
_FOR_A_JUMP = 2.5 * SIGNIFICANT
# The least change in the object's mass, as a share. An unstated fan beam makes a twentieth.
_MASS = 0.18
# Where noise hides fine detail, they rise to this share of the scale of what is seen.
_OF_THE_SCALE = 0.15
# A stage has stalled if views are alike over this angle.
_STALL = np.radians(12)
# In widths of the detector. A source that is farther away gives as good as a parallel beam.
_FARTHEST_SOURCE = 50
# Where a truncated object gives the only sign, the span must be wrong by this share.
_OTHER_SPAN = 0.1
# A smaller scan is not judged. The centre of mass needs two views in each of 12 runs.
_FEWEST_VIEWS, _FEWEST_BINS = 24, 24


def judge(
    sinograms: Sequence[np.ndarray],
    geometry: Geometry,
    centers: Sequence[float] | None,
    numbers: Sequence[int],
) -> Decision:
    """Check a scan's consistency, and return a warning or hint whose text is empty if it is sound.

    The sinograms have their air at zero. `centers` are theirs, if they are sure. `numbers` are
    what the file calls the views.
    """
    if not len(sinograms) or geometry.views < _FEWEST_VIEWS or geometry.bins < _FEWEST_BINS:
        return Decision(WARNING, "")
    values, angles = np.array(sinograms, np.float32), np.unwrap(geometry.angles_rad)
    # Squares of values in an odd unit would overflow.
    values /= max(float(np.abs(values).max()) / 1e3, 1)
    is_cut = [is_truncated(sinogram) for sinogram in values]
    direction = np.sign(angles[-1] - angles[0])
    if not (direction * np.diff(angles) > 0).all():
        # Views that follow each other are not neighbours, as in an interlaced scan.
        whole = values[np.logical_not(is_cut)]
        swing = (
            residuals.centroid_residual(whole, angles)
            if len(whole) and not convergence(geometry)
            else None
        )
        return Decision(WARNING, _of_the_swing(swing))
    known = np.array([geometry.center] * len(values) if centers is None else centers)
    views = SortedViews(values, direction * angles, known, any(is_cut))
    parallel = residuals.as_parallel(views, replace(geometry, angles_rad=angles.tolist()))
    distance = None if convergence(geometry) or centers is None else residuals.unstated_fan(views)
    # With a stated geometry that is wrong, only neighbouring views can be compared.
    is_mirrored = centers is not None and not distance
    warning = _of_a_fault(views, parallel, is_mirrored, is_cut, numbers)
    if distance and not warning and distance < _FARTHEST_SOURCE * geometry.bins:
        return Decision(
            "Hint",
            f"opposite views differ as in a fan beam whose source is about {distance:.0f} bins "
            "from the axis; --geometry fan with the scanner's distances gives a sharper image",
        )
    return Decision(WARNING, warning)


def _of_a_fault(
    views: SortedViews,
    parallel: SortedViews,
    is_mirrored: bool,
    is_cut: list[bool],
    numbers: Sequence[int],
) -> str:
    """Word a warning that names the likeliest cause of all that is found, or return ''."""
    is_enough = len(parallel.angles) >= _FEWEST_VIEWS

    jump = _worst(residuals.jumps(views), _JUMP, _FOR_A_JUMP)
    opposites = list(residuals.opposites(parallel)) if is_enough and is_mirrored else []
    apart, swing = _worst(map(_over_runs, opposites), _OPPOSITE, SIGNIFICANT), None
    if is_enough and not all(is_cut):
        swing = residuals.centroid_residual(
            parallel.values[np.logical_not(is_cut)], parallel.angles
        )
    (still, is_plain), swung = standstill(views), _of_the_swing(swing)
    if swing and _shakes(swing):
        return swung
    # A full turn sees all twice. If it agrees with itself, the object made these signs.
    is_keen = any(found.limit < 2 * _OPPOSITE for found in opposites)
    if is_keen and not apart and np.ptp(parallel.angles) > 1.9 * np.pi:
        is_plain, jump = False, jump if jump and jump[1] < 2 * _OPPOSITE else None
    # A stage that catches up with its angles ends its standstill with a jump.
    is_borne_out = (
        abs(SIDE + jump[0] - still.stop) * views.turn < _STALL / 2 if jump else apart or swung
    )
    if len(still) * views.turn >= _STALL and (is_borne_out or (is_plain and not jump)):
        first, last = numbers[still[0]], numbers[still[-1]]
        return (
            f"views {first}-{last} are all alike, as if the stage stalled; leave them out with "
            f"--skip-views {first + 1}:{last + 1}, or give the true --angles"
        )
    if jump:
        return _of_a_jump(views, SIDE + jump[0], jump[1], numbers)
    is_amiss = apart or swung or not is_mirrored
    span = _true_span(parallel, swing if swung else None, views) if is_enough and is_amiss else None
    # With no other sign, the part of an object that is in view must tell of a large error.
    is_faint = views.is_truncated and not (apart or swung)
    if span and not (is_faint and abs(np.radians(span) / np.ptp(views.angles) - 1) < _OTHER_SPAN):
        return (
            f"views {numbers[0]}-{numbers[-1]} move as if the scan covered {span:.0f} degrees; "
            "check --angles, or else the sample drifted and --shifts auto follows it"
        )
    view, share = residuals.mass_change(parallel) if is_enough and not any(is_cut) else (0, 0.0)
    if share > _MASS:
        later = int(np.searchsorted(views.angles, parallel.angles[view]))
        earlier = int(np.searchsorted(views.angles, views.angles[later] - np.pi))
        return (
            f"views {numbers[earlier]} and {numbers[later]} look through the same material, but "
            f"their totals differ by over {share:.0%}. The sample may have changed, or moved along "
            "the axis; --shifts auto follows a move, and --skip-views leaves out views"
        )
    if apart:
        first = int(np.searchsorted(views.angles, parallel.angles[apart[0]]))
        return _of_opposites(views, first, apart[1], numbers)
    return swung


def _worst(
    scales: Iterable[Mismatch], least: float, significant: float
) -> tuple[int, float] | None:
    """Find the place and size of the clearest mismatch that is both large and significant.

    A coarser scale is looked at only if noise could have hidden one at the last.
    """
    for displacement, significance, limit, scale in scales:
        clarity = np.where(displacement > max(least, _OF_THE_SCALE * scale), significance, 0)
        if clarity.max() > significant:
            return int(np.argmax(clarity)), float(displacement[np.argmax(clarity)])
        if limit < max(least, _OF_THE_SCALE * scale):
            break
    return None


def _over_runs(found: Mismatch) -> Mismatch:
    """Take running medians over views, since one odd view is no state of the sample."""
    width = min(2 * SIDE - 1, len(found.displacement))
    displacement, significance = (
        np.median(np.lib.stride_tricks.sliding_window_view(values, width), axis=1)
        for values in found[:2]
    )
    return found._replace(displacement=displacement, significance=significance)


def _true_span(
    parallel: SortedViews, swing: residuals.CentroidResidual | None, views: SortedViews
) -> float | None:
    """Return the scan's span in degrees, if the data shows another than is stated."""
    factor = swing.factor if swing else None
    if (mirror := residuals.mirror_of_the_first(parallel)) is not None:
        # The last view is a step short of the scan's end.
        is_last = mirror == len(parallel.angles) - 1
        stated = parallel.angles[mirror] - parallel.angles[0] + is_last * parallel.turn
        is_other = abs(stated - np.pi) > max(1.5 * parallel.turn, np.radians(1.5))
        if not is_last or stated > np.pi:
            factor = np.pi / stated if is_other else None
    return float(np.degrees(factor * (np.ptp(views.angles) + views.turn))) if factor else None


def _of_a_jump(views: SortedViews, after: int, size: float, numbers: Sequence[int]) -> str:
    """Word the warning of a jump, which the view `after` is the first to follow."""
    half_turns = (views.angles[after] - views.angles[0]) / np.pi
    if half_turns > 0.5 and abs(half_turns - round(half_turns)) * np.pi < 2.5 * views.turn:
        return _of_turns(views, size, numbers)
    first, last = numbers[after], numbers[-1]
    shorter = f"{first}:{last + 1}" if 2 * after >= len(numbers) else f"0:{first}"
    return (
        f"the picture jumps by about {size:.1f} bins from view {numbers[after - 1]} to {first}, as "
        f"if the sample moved or the stage skipped; --skip-views {shorter} keeps the longer part, "
        "and --shifts auto follows a move"
    )


def _of_turns(views: SortedViews, size: float, numbers: Sequence[int]) -> str:
    second = numbers[min(_half_a_turn_after(views, 0), len(numbers) - 1)]
    return (
        f"views {numbers[0]}-{second - 1} and those of later half turns show different states, "
        f"about {size:.1f} bins apart, and the image averages them. The sample may have moved or "
        f"changed; --skip-views {second}: keeps the first half turn, and --shifts auto follows a "
        "move"
    )


def _of_opposites(views: SortedViews, first: int, size: float, numbers: Sequence[int]) -> str:
    if np.ptp(views.angles) > 1.5 * np.pi:
        return f"{_of_turns(views, size, numbers)}. Or check --angles and the geometry"
    other = numbers[min(_half_a_turn_after(views, first), len(numbers) - 1)]
    return (
        f"views {numbers[first]} and {other} should be mirror images but are about {size:.1f} bins "
        "apart. The sample may have moved or changed, or the span is misstated; check --angles, or "
        "try --shifts auto"
    )


def _half_a_turn_after(views: SortedViews, view: int) -> int:
    return int(np.searchsorted(views.angles, views.angles[view] + np.pi - views.turn / 2))


def _shakes(swing: residuals.CentroidResidual) -> bool:
    return swing.quick > max(_SHAKE, 2 * swing.quick_doubt)


def _of_the_swing(swing: residuals.CentroidResidual | None) -> str:
    if swing and _shakes(swing):
        return (
            f"all views are displaced at random by about {swing.quick:.1f} bins, as if the stage "
            "shook or the angles were in another order; try --shifts auto, or check --angles"
        )
    # A large swing needs less proof.
    if swing and swing.slow > max(
        _SWING, (1.4 if swing.slow > 3 * _SWING else 2) * swing.slow_doubt
    ):
        return (
            f"over all views, the centre of mass strays by {swing.slow:.1f} bins from the path of "
            "a still object. The sample may have moved or the angles are wrong; check --angles, "
            "or try --shifts auto"
        )
    return ""
