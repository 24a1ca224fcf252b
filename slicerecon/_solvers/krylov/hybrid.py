"""The hybrid loop: grow the Krylov space, choose lambda, solve the small problem, test for the end.

Rules do not change the space, so several monitors can follow one.
"""

from collections.abc import Sequence

from ..._projectors.pair import Steps, Vector
from ..monitor import Kept, Monitor
from ..problem import Status
from ..slices import Slice
from .parameters import parameter_rule
from .space import KrylovSpace


def hybrid(
    slice_: Slice,
    monitors: Sequence[Monitor],
    start: Vector | None,
    depth: int,
    restart: bool,
    residual: Vector | None = None,
) -> Steps[None]:
    """Run each monitor to its end, restarting from its latest image every `depth` steps.

    `residual` is that of `start`, if it is at hand.
    """
    latest = yield from _cycle(slice_, monitors, start, depth, residual)
    for monitor in monitors:
        while restart and monitor.status is None:
            latest |= yield from _cycle(slice_, [monitor], latest.pop(monitor), depth)


def _cycle(
    slice_: Slice,
    monitors: Sequence[Monitor],
    start: Vector | None,
    depth: int,
    residual: Vector | None = None,
) -> Steps[dict[Monitor, Vector]]:
    """Up to `depth` steps from `start`. Returns the latest image of each monitor that goes on."""
    arrays, truth = slice_.arrays, slice_.truth
    if truth is not None and start is not None:
        truth = yield from arrays.mix((1, truth), (-1, start))
    space = KrylovSpace(
        arrays,
        monitors[0].algorithm.method,
        (yield from slice_.residual(start)) if residual is None else residual,
        truth,
        keep_residuals=any(monitor.needs_residual for monitor in monitors) or None,
    )
    yield from space.start()
    keys = {monitor: (monitor.algorithm.param, monitor.target) for monitor in monitors}
    rules = {key: monitor.parameter_rule or parameter_rule(*key) for monitor, key in keys.items()}
    going, latest = list(monitors), {}
    while going and space.process.steps < depth and (yield from space.extend()):
        steps = {}
        for key in {keys[monitor] for monitor in going}:
            lam = rules[key](space)
            u = space.projected.solve(lam)  # u = argmin |H u - beta e_1|^2 + lambda^2 |u|^2
            steps[key] = u, (float(space.residual_norm(lam)), lam, float(space.error_norm(u)))
        for monitor in going:
            u, figures = steps[keys[monitor]]
            latest[monitor] = u
            residual_of_u = (yield from space.residual(u)) if monitor.needs_residual else None
            if (yield from monitor.observe(*figures, residual_of_u)):
                monitor.kept = Kept(monitor.history.steps, u=u, spectrum=space.projected.spectrum)
        going = [monitor for monitor in going if monitor.status is None]

    def image(u: Vector) -> Steps[Vector]:
        change = yield from space.image(u)
        return change if start is None else (yield from arrays.add(change, (1, start)))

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
    return images
