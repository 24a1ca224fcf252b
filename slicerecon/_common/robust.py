"""Robust estimates of noise, from the differences between neighbouring values."""

import numpy as np

# Half of a normal variable's absolute values lie below this many deviations.
NORMAL_MAD = 0.6745
# These keep a divisor or a logarithm's argument from zero, in float32 and in float64.
TINY, TINY_DOUBLE = 1e-30, 1e-300


def deviation(values: np.ndarray) -> float:
    """Estimate the standard deviation of what is independent along the last axis.

    Second differences are free of any linear trend, and have 6 times the variance of white noise.
    """
    if values.shape[-1] < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 2))) / (NORMAL_MAD * np.sqrt(6)))


def stride(count: int, most: int) -> int:
    """Return a step that picks at most `most` of `count` items, evenly spread."""
    return count // most + 1
