"""Residual norm stagnation: stop when a step hardly changes the residual."""

from ..problem import Status
from .step import Step


def should_stop(step: Step) -> Status | None:
    if step.number < 2:
        return None
    before, now = step._history.residuals[-2:]
    return Status.STAGNATION if abs(now - before) < step._algorithm.rns_tol * before else None
