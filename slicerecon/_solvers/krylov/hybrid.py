"""The hybrid loop: grow the Krylov space, choose lambda, solve the small problem, test for the end.

Rules do not change the space, so several monitors can follow one.
"""

import math
from collections.abc import Sequence

from ..._projectors.arrays import at_once
from ..._projectors.pair import Routine, Vector
from ..monitor import KeptStep, Monitor, Stopwatch
from ..problem import Status
from ..rules.dp import without_overshoot
from ..rules.step import Step
from ..slices import Slice
from .space import KrylovSpace


def hybrid(
    slice_: Slice,
    monitors: Sequence[Monitor],
    watch: Stopwatch,
    start: Vector | None,
    depth: int,
    restart: bool,
    residual: Vector | None = None,
) -> Routine[None]:
    """Run each monitor to its end, restarting from its latest image every `depth` steps.

    `residual` is that of `start`, if it is at hand.
    """
    latest = yield from _cycle(slice_, monitors, watch, start, depth, residual)
    for monitor in monitors:
        while restart and monitor.status is None:
            latest |= yield from _cycle(slice_, [monitor], watch, latest.pop(monitor), depth)


def _cycle(
    slice_: Slice,
    monitors: Sequence[Monitor],
    watch: Stopwatch,
    start: Vector | None,
    depth: int,
    residual: Vector | None = None,
) -> Routine[dict[Monitor, Vector]]:
    """Takes up to `depth` steps, and returns the latest image of each unfinished monitor."""
    arrays, truth = slice_.arrays, slice_.truth
    beyond = 0.0
    if truth is not None and slice_.band:
        truth = yield from slice_.band.of_image(truth)
        beyond = math.sqrt(max(slice_.truth_norm**2 - (yield from arrays.norm(truth)) ** 2, 0))
    if truth is not None and start is not None:
        truth = yield from arrays.mix((1, truth), (-1, start))
    space = KrylovSpace(
        arrays,
        monitors[0].algorithm.method,
        (yield from slice_.residual(start)) if residual is None else residual,
        truth,
        keep_residuals=any(monitor.needs_residual for monitor in monitors) or None,
        keep_images=any(monitor.algorithm.needs_images for monitor in monitors),
    )
    yield from space.start()

    def image(u: Vector) -> Routine[Vector]:
        change = yield from space.image(u)
        return change if start is None else (yield from arrays.add(change, (1, start)))

    def seen_by(monitor: Monitor) -> Step:
        def image_of(lam: float | None) -> Vector:
            latest = monitor.history.lambdas[-1] if monitor.history.steps else 0.0
            return at_once(image(space.projected.solve(latest if lam is None else lam)))

        return monitor.step(monitor.history.steps + 1, image_of, space, notes[keys[monitor]])

    # Monitors with one rule for lambda share its answer.
    keys = {monitor: (monitor.algorithm.param, monitor.targets.target) for monitor in monitors}
    notes: dict[object, list[object]] = {key: [] for key in keys.values()}
    going, latest = list(monitors), dict[Monitor, Vector]()
    while going and space.process.steps < depth and (yield from space.extend()):
        spectrum = space.projected.spectrum
        yield from watch.charge(going)
        for key in dict.fromkeys(keys[monitor] for monitor in going):
            alike = [monitor for monitor in going if keys[monitor] == key]
            chosen = alike[0].choose_lambda(seen_by(alike[0]))
            yield from watch.charge(alike)
            for monitor in alike:
                lam = without_overshoot(seen_by(monitor), chosen)
                u = space.projected.solve(lam)  # u = argmin |H u - beta e_1|^2 + lambda^2 |u|^2
                error = math.hypot(space.error_norm(u), beyond)
                figures = (float(space.residual_norm(lam)), lam, error)
                if monitor.algorithm.stop == "settled":
                    change = yield from space.change(latest.get(monitor, u[:0]), u)
                    monitor.history.changes.append(change)
                latest[monitor], step = u, seen_by(monitor)
                residual_of_u = (yield from space.residual(u)) if monitor.needs_residual else None
                if (yield from monitor.observe(step, *figures, residual_of_u)):
                    monitor.kept = KeptStep(step.number, None, u, spectrum, space.process.matrix)
                yield from watch.charge([monitor])
        going = [monitor for monitor in going if monitor.status is None]

    images = {}
    for monitor in monitors:
        kept = monitor.kept
        if kept.u is not None:
            kept.image, kept.u = (yield from image(kept.u)), None
        if monitor.status is None and space.process.exhausted:
            monitor.status = Status.BREAKDOWN
        elif monitor.status is None:
            is_latest = kept.step == monitor.history.steps
            images[monitor] = kept.image if is_latest else (yield from image(latest[monitor]))
        yield from watch.charge([monitor])
    return images
