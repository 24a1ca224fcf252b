"""A user's own pair and correction, and the checks of what a user's functions give."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .._common.text import shape_text
from .._errors import SliceReconError
from .._functions import UserFunction
from .._geometry import Geometry
from .._projectors.arrays import Arrays
from .._projectors.pair import Operator, Routine, Vector
from .adapters import Adapter
from .algorithm import Algorithm


class Operators(NamedTuple):
    """A and B as SciPy's `LinearOperator`s."""

    forward: Any
    back: Any

    @classmethod
    def of(cls, A: Any, B: Any) -> "Operators":
        """Wraps matrices or operators whose shapes fit each other. None is A's transpose."""
        forward = _as_operator("A", A)
        back, (m, n) = forward.T if B is None else _as_operator("B", B), forward.shape
        if back.shape != (n, m):
            raise SliceReconError(
                f"A is {m} x {n}, so B must be {n} x {m}, not {shape_text(back.shape)}"
            )
        return cls(forward, back)

    def apply(self, operator: Operator, vector: np.ndarray) -> np.ndarray:
        matrix = self.back if operator.is_of_back else self.forward
        action = matrix.rmatvec if operator.is_transpose else matrix.matvec
        try:
            # Copies, since an operator may change its argument or return a buffer of its own.
            return np.array(action(np.array(vector, float)), float).reshape(-1)
        except NotImplementedError:
            raise NoTransposeError(
                "this method needs transposes: give A and B an rmatvec each, or give B and use "
                'method="ba-gmres" or "ab-gmres"'
            ) from None


class NoTransposeError(SliceReconError):
    """An operator has no `rmatvec`."""


def own_pair(make: UserFunction, geometry: Geometry) -> Operators:
    """Returns the user's pair for a geometry. A worker keeps the latest for its next slices."""
    return _made(make, make.fingerprint, geometry)


@lru_cache(maxsize=2)
def _made(make: UserFunction, _fingerprint: str, geometry: Geometry) -> Operators:
    """The fingerprint is in the key, since one function makes other pairs from other globals."""
    made = make(geometry)
    if not isinstance(made, tuple | list) or len(made) != 2:
        raise SliceReconError(f"{make.title} gave a {type(made).__name__}, but must give (A, B)")
    try:
        operators = Operators.of(*made)
    except SliceReconError as error:
        raise SliceReconError(f"{make.title} gave no pair: {error}") from None
    if operators.forward.shape != (geometry.views * geometry.bins, math.prod(geometry.shape)):
        raise SliceReconError(
            f"{make.title} gave an A of {shape_text(operators.forward.shape)}, but "
            f"{geometry.views} views of {geometry.bins} bins and an image of "
            f"{shape_text(geometry.shape)} need {geometry.views * geometry.bins} x "
            f"{math.prod(geometry.shape)}"
        )
    return operators


def check_pair(algorithm: Algorithm, geometry: Geometry) -> None:
    """Refuses a pair of the wrong shapes, or one that lacks a transpose which the method needs."""
    assert algorithm.pair is not None
    operators, is_gkb = own_pair(algorithm.pair, geometry), algorithm.method.endswith("gkb")
    needed = [Operator.FORWARD_T] if is_gkb or algorithm.back == "matched" else []
    if algorithm.back != "matched":
        needed += [Operator.BACK, *([Operator.BACK_T] if is_gkb else [])]
    for operator in (Operator.FORWARD, *needed):
        zeros = np.zeros(operators.forward.shape[operator.makes_sinogram])
        try:
            with algorithm.pair.blamed():
                operators.apply(operator, zeros)
        except SliceReconError as error:
            if not isinstance(error.__cause__, NoTransposeError):
                raise
            raise SliceReconError(
                f"{algorithm.method if is_gkb else algorithm} needs transposes, and "
                f"{algorithm.pair.title} gave a pair without; give A and B an rmatvec each, or "
                'give B and use method="ba-gmres" or "ab-gmres"'
            ) from None


def own_pair_adapter(make: UserFunction, geometry: Geometry, arrays: Arrays) -> Adapter:
    """Adapts a solve to a user's pair, which works on the host and per unit of length."""

    def apply(operator: Operator, vector: Vector) -> Routine[Vector]:
        # The driver gets its turn, as at any projection, to save progress or to end the job.
        yield list, None
        operators = own_pair(make, geometry)
        with make.blamed():
            result = operators.apply(operator, arrays.to_host(vector))
        return arrays.to_device(result / geometry.pixel_size)

    return apply


def checked_array(function: UserFunction, given: object, shape: tuple[int, ...]) -> np.ndarray:
    """Returns what a user's function gave, and raises unless it is finite and of this shape."""
    values = np.asarray(given)
    if values.dtype.kind not in "buif" or values.shape != shape:
        found = f"{shape_text(values.shape)} {values.dtype}" if values.ndim else f"{given!r:.60}"
        raise SliceReconError(
            f"{function.title} gave {found}, but must give {shape_text(shape)} real numbers"
        )
    if not np.isfinite(values).all():
        raise SliceReconError(f"{function.title} gave values that are NaN or infinite")
    return values


def as_real(name: str, given: Any) -> np.ndarray:
    """Returns the values as float64, and raises unless they are real numbers."""
    values = np.asarray(given)
    if values.dtype.kind not in "buif":
        raise SliceReconError(f"{name} must hold real numbers, not {values.dtype}")
    return values.astype(float, copy=False)


def _as_operator(name: str, given: Any) -> Any:
    if not scipy.sparse.issparse(given) and not hasattr(given, "matvec"):
        given = as_real(name, given)
    if len(given.shape) != 2 or np.dtype(getattr(given, "dtype", float)).kind == "c":
        raise SliceReconError(f"{name} must be a real matrix or LinearOperator")
    return aslinearoperator(given)
