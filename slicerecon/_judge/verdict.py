"""From a scan's residuals to a warning that names the views, the likely cause and a flag."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .._geometry import Geometry, convergence
from .._solvers.truncation import is_truncated
from . import residuals
from .detail import SIDE, SIGNIFICANT, Mismatch, Views

# The least displacements that are warned of, in bins. About twice as much doubles an image's
# error. They, and the least significance, were settled on the benchmarks `harm` and `faults`.
_JUMP, _OPPOSITE, _SWING, _SHAKE = 0.6, 0.7, 0.12, 0.5
# Where noise hides fine detail, they rise to this share of the scale of what is seen.
_OF_THE_SCALE = 0.15
# Views that are alike over this angle name the cause of a fault. Alone, they prove none.
_STALL = np.radians(5)
_FEWEST_VIEWS, _FEWEST_BINS = 24, 24


def judge(
    sinograms: Sequence[np.ndarray],
    geometry: Geometry,
    centers: Sequence[float] | None,
    numbers: Sequence[int],
) -> str:
    """A warning, or nothing.

    The sinograms have their air at zero. `centers` are theirs, if they are sure. `numbers` are
    what the file calls the views.
    """
    if not len(sinograms) or geometry.views < _FEWEST_VIEWS or geometry.bins < _FEWEST_BINS:
        return ""
    values, angles = np.array(sinograms, np.float32), np.unwrap(geometry.angles_rad)
    is_cut = [is_truncated(sinogram) for sinogram in values]
    direction = np.sign(angles[-1] - angles[0])
    if not (direction * np.diff(angles) > 0).all():
        # Views that follow each other are not neighbours, as in an interlaced scan.
        whole = values[np.logical_not(is_cut)]
        swing = residuals.swing(whole, angles) if len(whole) and not convergence(geometry) else None
        return _of_the_swing(swing)
    known = np.array([geometry.center] * len(values) if centers is None else centers)
    views = Views(values, direction * angles, known, any(is_cut))
    parallel = residuals.as_parallel(views, replace(geometry, angles_rad=angles.tolist()))
    is_enough = len(parallel.angles) >= _FEWEST_VIEWS

    jump = _worst(residuals.jumps(views), _JUMP)
    apart, swing = None, None
    if is_enough and centers is not None:
        apart = _worst(map(_over_runs, residuals.opposites(parallel)), _OPPOSITE)
    if is_enough and not all(is_cut):
        swing = residuals.swing(parallel.values[np.logical_not(is_cut)], parallel.angles)
    still, swung = residuals.standstill(views), _of_the_swing(swing)
    if (jump or apart or swung) and (len(still) - 1) * views.turn >= _STALL:
        first, last = numbers[still[0]], numbers[still[-1]]
        return (
            f"views {first}-{last} are all alike, as if the stage stalled; leave them out with "
            f"--skip-views {first + 1}:{last + 1}, or give the true --angles"
        )
    if jump:
        return _of_a_jump(views, SIDE + jump[0], jump[1], numbers)
    is_amiss = is_enough and (apart or swung or centers is None)
    if is_amiss and (span := _true_span(parallel, swing if swung else None, views)):
        return (
            f"views {numbers[0]}-{numbers[-1]} move as if the scan covered {span:.0f} degrees; "
            "check --angles"
        )
    if apart:
        first = int(np.searchsorted(views.angles, parallel.angles[apart[0]]))
        return _of_opposites(views, first, apart[1], numbers)
    return swung


def _worst(scales: Iterable[Mismatch], least: float) -> tuple[int, float] | None:
    """The place and size of the clearest mismatch that is both large and significant.

    A coarser scale is looked at only if noise could have hidden one at the last.
    """
    for displacement, significance, limit, scale in scales:
        clarity = np.where(displacement > max(least, _OF_THE_SCALE * scale), significance, 0)
        if clarity.max() > SIGNIFICANT:
            return int(np.argmax(clarity)), float(displacement[np.argmax(clarity)])
        if limit < max(least, _OF_THE_SCALE * scale):
            break
    return None


def _over_runs(found: Mismatch) -> Mismatch:
    """One odd view is no state of the sample."""
    width = min(2 * SIDE - 1, len(found.displacement))
    displacement, significance = (
        np.median(np.lib.stride_tricks.sliding_window_view(values, width), axis=1)
        for values in found[:2]
    )
    return found._replace(displacement=displacement, significance=significance)


def _true_span(parallel: Views, swing: residuals.Swing | None, views: Views) -> float | None:
    """In degrees, if the data shows another than is stated."""
    factor = swing.factor if swing else None
    if (mirror := residuals.mirror_of_the_first(parallel)) is not None:
        # The last view is a step short of the scan's end.
        is_last = mirror == len(parallel.angles) - 1
        stated = parallel.angles[mirror] - parallel.angles[0] + is_last * parallel.turn
        is_other = abs(stated - np.pi) > max(1.5 * parallel.turn, np.radians(1.5))
        if not is_last or stated > np.pi:
            factor = np.pi / stated if is_other else None
    return float(np.degrees(factor * (np.ptp(views.angles) + views.turn))) if factor else None


def _of_a_jump(views: Views, after: int, size: float, numbers: Sequence[int]) -> str:
    """`after` is the first view that follows the jump."""
    half_turns = (views.angles[after] - views.angles[0]) / np.pi
    if half_turns > 0.5 and abs(half_turns - round(half_turns)) * np.pi < 2.5 * views.turn:
        return _of_turns(views, size, numbers)
    first, last = numbers[after], numbers[-1]
    shorter = f"{first}:{last + 1}" if 2 * after >= len(numbers) else f"0:{first}"
    return (
        f"the picture jumps by about {size:.1f} bins from view {numbers[after - 1]} to {first}, as "
        f"if the sample moved or the stage skipped; --skip-views {shorter} keeps the longer part"
    )


def _of_turns(views: Views, size: float, numbers: Sequence[int]) -> str:
    second = numbers[min(_half_a_turn_after(views, 0), len(numbers) - 1)]
    return (
        f"views {numbers[0]}-{second - 1} and those of later half turns show different states, "
        f"about {size:.1f} bins apart, and the image averages them. The sample may have moved or "
        f"changed; --skip-views {second}: keeps the first half turn"
    )


def _of_opposites(views: Views, first: int, size: float, numbers: Sequence[int]) -> str:
    if np.ptp(views.angles) > 1.5 * np.pi:
        return f"{_of_turns(views, size, numbers)}. Or check --angles and the geometry"
    other = numbers[min(_half_a_turn_after(views, first), len(numbers) - 1)]
    return (
        f"views {numbers[first]} and {other} should be mirror images but are about {size:.1f} bins "
        "apart. The sample may have moved or changed, or the span is misstated; check --angles"
    )


def _half_a_turn_after(views: Views, view: int) -> int:
    return int(np.searchsorted(views.angles, views.angles[view] + np.pi - views.turn / 2))


def _of_the_swing(swing: residuals.Swing | None) -> str:
    if swing and swing.quick > max(_SHAKE, 2 * swing.quick_doubt):
        return (
            f"all views are displaced at random by about {swing.quick:.1f} bins, as if the stage "
            "shook or the angles were in another order; check --angles, or blur it with --bin"
        )
    if swing and swing.slow > max(_SWING, 2 * swing.slow_doubt):
        return (
            f"over all views, the centre of mass strays by {swing.slow:.1f} bins from the path of "
            "a still object. The sample may have moved or the angles are wrong; check --angles"
        )
    return ""
