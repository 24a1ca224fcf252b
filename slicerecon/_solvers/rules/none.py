"""No regularization, and no stop before the step limit."""

from ..problem import Status
from .step import Step


def choose_lambda(step: Step) -> float:
    return 0.0


def should_stop(step: Step) -> Status | None:
    return None
