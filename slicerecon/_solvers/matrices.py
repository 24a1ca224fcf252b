"""One problem, with the user's own matrices or operators as the pair."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._common.text import shape_text
from .._errors import SliceReconError
from .._projectors.arrays import Arrays
from .._projectors.pair import Pair
from .._settings import FBP, SolverSettings, refuse_unknown, speaking_python
from .algorithm import resolve
from .batching import run_alone
from .own_parts import Operators, as_real
from .problem import Problem, Solution
from .solver import solve_slice


@speaking_python()
def solve(
    A: Any,
    B: Any,
    b: Any,
    *,
    settings: SolverSettings | None = None,
    image_shape: Sequence[int] | None = None,
    truth: Any = None,
    iterates: bool = False,
    **options: Any,
) -> Solution:
    """Solve `A x = b` in float64, with `B` as the back projector.

    `A` (m x n) and `B` (n x m) are arrays, sparse matrices or SciPy `LinearOperator`s. `B` may be
    None for `A`'s transpose. The GKB methods need `rmatvec` of both; the GMRES methods do not.

    Give `b` as (views, bins) if it is a sinogram: the noise estimate, `stop="ncp"` and
    `back="filtered"` then use its layout. `image_shape` shapes the result, and the priors `huber`
    and `tv` need it. With `truth`, errors are recorded too, and with `iterates` each step's image
    is kept. `options` are the fields of `SolverSettings`.
    """
    refuse_unknown(options, SolverSettings._names(), "solve")
    settings = replace(settings or SolverSettings(), **options)
    if FBP in (settings.method, settings.start):
        name = "method" if settings.method == FBP else "start"
        raise SliceReconError(f'{name}="fbp" needs a geometry, not matrices; use reconstruct')
    if settings.support is not None:
        raise SliceReconError("--support needs a geometry, not matrices; use reconstruct")
    if settings.across_slices:
        raise SliceReconError("--across-slices needs a volume, not one slice; use reconstruct")
    operators = Operators.of(A, B)
    (m, n), data = operators.forward.shape, as_real("b", b)
    if data.size != m or data.ndim > 2:
        raise SliceReconError(f"A has {m} rows, but b is {shape_text(data.shape)}")
    data = data if min(data.shape, default=1) > 1 and data.ndim == 2 else data.reshape(1, m)
    if settings.back == "filtered" and len(data) == 1:
        raise SliceReconError('back="filtered" filters each view, so b must be (views, bins)')
    truth = None if truth is None else as_real("truth", truth)
    if image_shape is None and truth is not None and truth.ndim == 2 and min(truth.shape) > 1:
        image_shape = truth.shape
    if image_shape is None and settings.prior != "tikhonov":
        raise SliceReconError(
            f'prior="{settings.prior}" needs to know which pixels are neighbours: give image_shape'
        )
    shape = (n,) if image_shape is None else tuple(image_shape)
    if math.prod(shape) != n or len(shape) > 2 or (truth is not None and truth.size != n):
        raise SliceReconError(f"A has {n} columns, so image_shape and truth must have {n} pixels")
    problem = Problem(data, shape, truth=truth)
    algorithm = replace(resolve(settings, has_geometry=False), keeps_iterates=bool(iterates))
    try:
        (found,) = run_alone(_pair(operators), solve_slice(problem, [algorithm], Arrays(float)))
    except FloatingPointError as error:
        raise SliceReconError(str(error)) from None
    truth = None if truth is None else truth.reshape(shape)
    return replace(found, _method=settings.method, _truth=truth)


def _pair(operators: Operators) -> Pair:
    return lambda operator, batch: [operators.apply(operator, vector) for vector in batch]
