"""The normalised cumulative periodogram (Hansen, Jørgensen and Rasmussen, 2021)."""

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Routine, Vector
from ..problem import Status
from .step import Step


def should_stop(step: Step) -> Status | None:
    """Keeps the step whose residual is most like white noise, once later ones are less so."""
    best = int(np.argmin(step._history.ncp_distances)) + 1
    step._history.keeps_latest = best == step.number
    # The distance wavers, so the best step so far is the best only after a quarter as many more.
    return Status.NCP if step.number >= 1.25 * best + 3 else None


def ncp_distance(arrays: Arrays, residual: Vector, bins: int) -> Routine[float]:
    """How far each view's normalised cumulative periodogram is from a straight line, on average."""
    distances = yield from arrays.together(_off_white, residual, bins)
    return float((yield from arrays.fetch(distances)).mean())


def _off_white(arrays: Arrays, residuals: Vector, bins: int) -> Vector:
    xp, views = arrays.xp, residuals.reshape(len(residuals), -1, bins)
    power = xp.abs(arrays.fft.rfft(views, axis=2)[:, :, 1:]) ** 2
    total = xp.maximum(power.sum(axis=2, keepdims=True), 1e-30)
    white = arrays.to_device(np.arange(1, bins // 2 + 1) / max(bins // 2, 1))
    off = xp.cumsum(power, axis=2) / total - white
    return xp.sqrt((off * off).sum(axis=2))
