"""One problem, with the user's own matrices or operators as the pair."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .._errors import SliceReconError
from .._projectors.arrays import Arrays
from .._projectors.pair import Operator, Pair, Vector
from .._settings import FBP, SolverSettings, refuse_unknown, speaking_python
from .._text import shape_text
from .algorithm import resolve
from .problem import Problem, Solution
from .solver import solve_slice
from .steps import run_alone


@speaking_python()
def solve(
    A: Any,
    B: Any,
    b: Any,
    *,
    settings: SolverSettings | None = None,
    image_shape: Sequence[int] | None = None,
    truth: Any = None,
    **options: Any,
) -> Solution:
    """Solve `A x = b` in float64, with `B` as the back projector.

    `A` (m x n) and `B` (n x m) are arrays, sparse matrices or SciPy `LinearOperator`s. `B` may be
    None for `A`'s transpose. The GKB methods need `rmatvec` of both; the GMRES methods do not.

    Give `b` as (views, bins) if it is a sinogram: the noise estimate, `stop="ncp"` and
    `back="filtered"` then use its layout. `image_shape` shapes the result, and the priors `huber`
    and `tv` need it. With `truth`, errors are recorded too. `options` are the fields of
    `SolverSettings`.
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
    forward = _as_operator("A", A)
    back = forward.T if B is None else _as_operator("B", B)
    (m, n), data = forward.shape, _as_real("b", b)
    if back.shape != (n, m):
        raise SliceReconError(
            f"A is {m} x {n}, so B must be {n} x {m}, not {shape_text(back.shape)}"
        )
    if data.size != m or data.ndim > 2:
        raise SliceReconError(f"A has {m} rows, but b is {shape_text(data.shape)}")
    data = data if min(data.shape, default=1) > 1 and data.ndim == 2 else data.reshape(1, m)
    if settings.back == "filtered" and len(data) == 1:
        raise SliceReconError('back="filtered" filters each view, so b must be (views, bins)')
    truth = None if truth is None else _as_real("truth", truth)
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
    algorithm = resolve(settings, has_geometry=False)
    try:
        return run_alone(_pair(forward, back), solve_slice(problem, [algorithm], Arrays(float)))[0]
    except FloatingPointError as error:
        raise SliceReconError(str(error)) from None


def _pair(forward: Any, back: Any) -> Pair:
    actions = (forward.matvec, back.matvec, forward.rmatvec, back.rmatvec)

    def apply(operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        try:
            # Copies, since an operator may change its argument or return a buffer of its own.
            return [
                np.array(actions[operator](vector.copy()), float).reshape(-1) for vector in batch
            ]
        except NotImplementedError:
            raise SliceReconError(
                "this method needs transposes: give A and B an rmatvec each, or give B and use "
                'method="ba-gmres" or "ab-gmres"'
            ) from None

    return apply


def _as_operator(name: str, given: Any) -> Any:
    if not scipy.sparse.issparse(given) and not hasattr(given, "matvec"):
        given = _as_real(name, given)
    if len(given.shape) != 2 or np.dtype(getattr(given, "dtype", float)).kind == "c":
        raise SliceReconError(f"{name} must be a real matrix or LinearOperator")
    return aslinearoperator(given)


def _as_real(name: str, given: Any) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "buif":
        raise SliceReconError(f"{name} must hold real numbers, not {values.dtype}")
    return values.astype(float, copy=False)
