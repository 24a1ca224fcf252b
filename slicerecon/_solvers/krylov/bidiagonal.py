"""The small problem of Golub and Kahan, in far fewer operations than a whole SVD takes.

H is (k+1) x k, with `alpha` on its diagonal and `t` below that.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg.lapack
from numba.extending import get_cython_function_address


def singular_values(alpha: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """With U's first row, of k + 1 entries. None if the iteration fails."""
    # A last column of zeros makes H square.
    values, below, first_row = np.append(alpha, 0.0), t.copy(), np.eye(1, len(t) + 1)[0]
    size, zero, one, failure = (np.array([n], np.intc) for n in (len(values), 0, 1, 0))
    lower, work = np.frombuffer(b"L", np.uint8), np.empty(4 * len(values))
    given = (lower, size, zero, one, zero, values, below, work, one, first_row, one, work, one)
    _dbdsqr()(*(array.ctypes.data for array in (*given, work, failure)))
    return None if failure[0] else (values[:-1], first_row)


def solve(alpha: np.ndarray, t: np.ndarray, beta: float, lam: Any) -> np.ndarray:
    """u for each lambda, from the tridiagonal H^T H + lambda^2 I. All make one long system."""
    diagonals = alpha**2 + t**2 + np.square(lam)[..., None]
    beside, right = np.zeros((2, *diagonals.shape))
    beside[..., :-1], right[..., 0] = t[:-1] * alpha[1:], beta * alpha[0]
    solved = scipy.linalg.lapack.dptsv(diagonals.ravel(), beside.ravel()[:-1], right.ravel())[2]
    return np.reshape(solved, diagonals.shape)


@cache
def _dbdsqr() -> Any:
    """SciPy has this routine of LAPACK's for Cython alone."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", "dbdsqr")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 15)(address)
