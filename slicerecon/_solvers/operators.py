"""The built-in pairs as SciPy's operators, and how unmatched any pair is."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._errors import SliceReconError
from .._geometry import Geometry
from .._projectors.backends import choose_projector, open_backend
from .._projectors.pair import Operator
from .._settings import ClusterSettings, speaking_python
from .own_parts import Operators

# As many images and sinograms give this number squared of samples, and an error of a few per cent.
_PROBES = 32


@speaking_python()
def projectors(
    geometry: Geometry, projector: str = "auto"
) -> tuple[LinearOperator, LinearOperator]:
    """The forward projector A and the back projector B, each with its exact transpose as `.T`.

    A takes a flat image of attenuation per unit of length to a flat (views, bins) sinogram of line
    integrals. `projector` is `auto`, `native`, `fourier` or `astra`. They work on the CPU, in
    float32.
    """
    if not isinstance(geometry, Geometry):
        raise SliceReconError(
            f"a ParallelGeometry or a FanGeometry is needed, not a {type(geometry).__name__}"
        )
    name = choose_projector(ClusterSettings(projector=projector).projector, geometry)
    pair = open_backend("cpu", name).pair(geometry)
    m, n = geometry.views * geometry.bins, math.prod(geometry.shape)

    def action(operator: Operator) -> Any:
        def apply(given: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(given):
                return apply(given.real) + 1j * apply(given.imag)
            columns = np.array(given.reshape(len(given), -1).T, np.float32, order="C")
            results = np.array(pair(operator, list(columns)), np.result_type(given.dtype, "f"))
            return results.T * geometry.pixel_size

        return apply

    def linear(shape: tuple[int, int], operator: Operator, transpose: Operator) -> LinearOperator:
        apply, back = action(operator), action(transpose)
        return LinearOperator(shape, apply, rmatvec=back, matmat=apply, rmatmat=back, dtype="f")

    return (
        linear((m, n), Operator.FORWARD, Operator.FORWARD_T),
        linear((n, m), Operator.BACK, Operator.BACK_T),
    )


def mismatch(A: Any, B: Any) -> float:
    """How unmatched a pair is: |B - A^T| / |A| in Frobenius' norm, which is 0 for a matched one.

    It is exact for matrices. For operators it is estimated to a few per cent, with no transposes,
    since y^T A x - x^T B y has the variance |B - A^T|^2 for white x and y.
    """
    operators = Operators.of(A, B)
    if all(scipy.sparse.issparse(given) or isinstance(given, np.ndarray) for given in (A, B)):
        forward, back = (scipy.sparse.csr_array(given, dtype=float) for given in (A, B))
        gap, size = (scipy.sparse.linalg.norm(part) for part in (back - forward.T, forward))
    else:
        random, (m, n) = np.random.default_rng(0), operators.forward.shape
        images = random.standard_normal((_PROBES, n), np.float32)
        shadows = np.array([operators.apply(Operator.FORWARD, x).astype("f") for x in images])
        products = []
        for y in (random.standard_normal(m, np.float32) for _ in range(_PROBES)):
            products.append([shadows @ y, images @ operators.apply(Operator.BACK, y).astype("f")])
        of_a, of_b = np.array(products, float).transpose(1, 0, 2)
        gap, size = np.linalg.norm(of_a - of_b), np.linalg.norm(of_a)
    if not size:
        raise SliceReconError("A is zero, so no mismatch is relative to it")
    return float(gap / size)
