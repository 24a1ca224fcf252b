"""The Fourier pair for a fan beam: a dense parallel beam, interpolated at the fan's rays.

The ray of view a with tilt g is the parallel ray at angle a - g and distance D sin(g). The data is
never resampled, so its noise stays as it was measured, and the transposes stay exact.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._geometry import Geometry, ParallelGeometry, bins_per_pixel, convergence, fan_angles
from ..jit import inlined, kernel
from ..pair import Operator, Vector
from .parallel import ParallelFourierPair
from .plan import FourierPlan, make_plan


class FanRays(NamedTuple):
    """Where a fan's rays lie in the parallel sinogram. Angles are counted in its steps."""

    views: np.ndarray
    tilts: np.ndarray
    # For each step of a full turn and three more: its row, and 1 if it sees that row from behind.
    rows: np.ndarray
    sides: np.ndarray
    # For each side and bin: the first of four columns, and their weights.
    columns: np.ndarray
    weights: np.ndarray


def dense_parallel_beam(geometry: Geometry) -> tuple[ParallelGeometry, FanRays]:
    """The parallel beam from which this fan's rays can be interpolated."""
    shadow, tilts = bins_per_pixel(geometry), fan_angles(geometry)
    # Bins much wider than pixels are divided, into whole parts so that the rays leave no moire.
    shadow *= math.ceil(0.9 / shadow)
    distances = np.sin(tilts) / convergence(geometry) * shadow
    reach = math.ceil(np.abs(distances).max()) + 3
    # From one view to the next, the rim of the image moves by a pixel.
    half_turn = math.ceil(np.pi * max(*geometry.shape, 32) / 2)
    step = np.pi / half_turn
    # Interpolation starts a step early.
    views, tilts = np.mod(np.array(geometry.angles_rad) / step - 1, 2 * half_turn), tilts / step
    sweep = np.arange(math.floor(-tilts.max()), math.ceil(-tilts.min()) + 5)
    used = np.zeros(half_turn, bool)
    for first in np.unique(views.astype(int)):
        used[(first + sweep) % half_turn] = True
    turn = np.arange(2 * half_turn + 3) % (2 * half_turn)
    places = reach + np.outer([1, -1], distances)
    rays = FanRays(
        views,
        tilts,
        (np.cumsum(used) - 1).clip(0)[turn % half_turn],
        turn // half_turn,
        places.astype(np.intp) - 1,
        _spline(places % 1),
    )
    parallel = ParallelGeometry(
        angles_rad=(np.flatnonzero(used) * step).tolist(),
        bins=2 * reach + 1,
        shape=geometry.shape,
        pixel_size=shadow,
    )
    return parallel, rays


def _spline(t: np.ndarray) -> np.ndarray:
    """The four weights of a cubic B-spline, whose transform is sinc^4."""
    s = 1 - t
    parts = [s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3]
    return (np.stack(parts, axis=-1) / 6).astype(np.float32)


class FanPlan(NamedTuple):
    """A fan's pair as numbers, for any back end to carry out."""

    plan: FourierPlan
    angles_rad: Sequence[float]
    # They undo the spline's blur.
    gains: np.ndarray
    rays: FanRays
    # For A and for B, which as in the direct kernels leaves out a slanted ray's longer way.
    slants: tuple[np.ndarray, np.ndarray]


def make_fan_plan(geometry: Geometry) -> FanPlan:
    """Plans a fan's pair: the dense parallel beam, and the interpolation from it."""
    parallel, rays = dense_parallel_beam(geometry)
    plan = make_plan(parallel)
    widening = plan.shadow / bins_per_pixel(geometry)
    blurs = (plan.blurs[0], plan.blurs[1] * widening)
    plan = replace(plan, blurs=blurs, terms=plan.period // 2 + 1)
    slants = np.ones(geometry.bins, "f"), np.cos(fan_angles(geometry)).astype("f")
    gains = np.sinc(np.fft.rfftfreq(plan.period)) ** -4
    return FanPlan(plan, parallel.angles_rad, gains, rays, slants)


class FanFourierPair:
    """The Fourier pair for a fan beam on the CPU."""

    def __init__(self, fan_plan: FanPlan) -> None:
        plan, self._rays, self._slants = fan_plan.plan, fan_plan.rays, fan_plan.slants
        self._pair = ParallelFourierPair(plan, fan_plan.gains, np.ones(len(plan.steps)))
        self._shapes = (
            (len(fan_plan.rays.views), len(fan_plan.rays.tilts)),
            (len(plan.steps), plan.bins),
        )

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        return [self._apply(operator, vector) for vector in batch]

    def _apply(self, operator: Operator, vector: Vector) -> Vector:
        slants = self._slants[operator.is_of_back]
        if operator.makes_sinogram:
            dense = self._pair(operator, [vector])[0].reshape(self._shapes[1])
            fan = np.empty(self._shapes[0], np.float32)
            _pick(fan, slants, self._rays, dense)
            return fan.reshape(-1)
        dense = np.zeros(self._shapes[1], np.float32)
        fan = np.require(vector, np.float32, ["C", "W"]).reshape(self._shapes[0])
        _deposit(fan, slants, self._rays, dense)
        return self._pair(operator, [dense])[0]


@inlined
def _across_views(rays: FanRays, view: int, at: int) -> tuple[int, tuple[np.float32, ...]]:
    """The first of the four steps round a ray, and Catmull and Rom's weights for them."""
    angle, turn = rays.views[view] - rays.tilts[at], len(rays.rows) - 3
    first = math.floor(angle)
    t, one, half = np.float32(angle - first), np.float32(1), np.float32(0.5)
    s = one - t
    before, after = -half * t * s * s, -half * s * t * t
    weights = (before, s - before - before + after, t - after - after + before, after)
    return first + turn * (first < 0) - turn * (first >= turn), weights


@kernel
def _pick(fan: np.ndarray, slants: np.ndarray, rays: FanRays, dense: np.ndarray) -> None:
    for view in range(len(fan)):
        for at in range(fan.shape[1]):
            first, shares = _across_views(rays, view, at)
            total = np.float32(0)
            for tap in range(4):
                step = np.uintp(first + tap)
                row, side = np.uintp(rays.rows[step]), np.uintp(rays.sides[step])
                part = np.float32(0)
                for column in range(4):
                    place = np.uintp(rays.columns[side, at] + column)
                    part += rays.weights[side, at, column] * dense[row, place]
                total += shares[tap] * part
            fan[view, at] = total * slants[at]


@kernel
def _deposit(fan: np.ndarray, slants: np.ndarray, rays: FanRays, dense: np.ndarray) -> None:
    """The transpose of `_pick`."""
    for view in range(len(fan)):
        for at in range(fan.shape[1]):
            first, shares = _across_views(rays, view, at)
            for tap in range(4):
                step = np.uintp(first + tap)
                row, side = np.uintp(rays.rows[step]), np.uintp(rays.sides[step])
                part = shares[tap] * fan[view, at] * slants[at]
                for column in range(4):
                    place = np.uintp(rays.columns[side, at] + column)
                    dense[row, place] += rays.weights[side, at, column] * part
