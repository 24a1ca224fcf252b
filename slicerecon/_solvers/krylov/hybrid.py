"""The hybrid loop: grow the Krylov space, choose lambda, solve the small problem, test for the end.

Rules do not change the space, so several courses can follow one.
"""

from collections.abc import Sequence

from ..._projectors.pair import Steps, Vector
from ..course import Course, Kept
from ..problem import Status
from ..slices import Slice
from .parameters import parameter_rule
from .space import KrylovSpace


def hybrid(
    slice_: Slice,
    courses: Sequence[Course],
    start: Vector | None,
    depth: int,
    restart: bool,
    residual: Vector | None = None,
) -> Steps[None]:
    """Run each course to its end, restarting from its latest image every `depth` steps.

    `residual` is that of `start`, if it is at hand.
    """
    latest = yield from _cycle(slice_, courses, start, depth, residual)
    for course in courses:
        while restart and course.status is None:
            latest |= yield from _cycle(slice_, [course], latest.pop(course), depth)


def _cycle(
    slice_: Slice,
    courses: Sequence[Course],
    start: Vector | None,
    depth: int,
    residual: Vector | None = None,
) -> Steps[dict[Course, Vector]]:
    """Up to `depth` steps from `start`. Returns the latest image of each course that goes on."""
    arrays, truth = slice_.arrays, slice_.truth
    if truth is not None and start is not None:
        truth = yield from arrays.mix((1, truth), (-1, start))
    space = KrylovSpace(
        arrays,
        courses[0].settings.method,
        (yield from slice_.residual(start)) if residual is None else residual,
        truth,
        keep_residuals=any(course.settings.stop == "ncp" for course in courses) or None,
    )
    yield from space.start()
    keys = {course: (course.settings.param, course.target) for course in courses}
    rules = {key: course.parameter_rule or parameter_rule(*key) for course, key in keys.items()}
    going, latest = list(courses), {}
    while going and space.process.steps < depth and (yield from space.extend()):
        steps = {}
        for key in {keys[course] for course in going}:
            lam = rules[key](space)
            u = space.projected.solve(lam)  # u = argmin |H u - beta e_1|^2 + lambda^2 |u|^2
            steps[key] = u, (float(space.residual_norm(lam)), lam, float(space.error_norm(u)))
        for course in going:
            u, figures = steps[keys[course]]
            latest[course] = u
            residual_of_u = (yield from space.residual(u)) if course.needs_residual else None
            if (yield from course.observe(*figures, residual_of_u)):
                course.kept = Kept(course.history.steps, u=u, spectrum=space.projected.spectrum)
        going = [course for course in going if course.status is None]

    def image(u: Vector) -> Steps[Vector]:
        change = yield from space.image(u)
        return change if start is None else (yield from arrays.add(change, (1, start)))

    images = {}
    for course in courses:
        kept = course.kept
        if kept.u is not None:
            kept.image, kept.u = (yield from image(kept.u)), None
        if course.status is None and space.process.exhausted:
            course.status = Status.BREAKDOWN
        elif course.status is None:
            is_latest = kept.step == course.history.steps
            images[course] = kept.image if is_latest else (yield from image(latest[course]))
    return images
