"""The rules for lambda and for the last step. Each is a function of a `Step`, as a user's is.

The rule NAME is the file NAME.py, with `choose_lambda` for `--param` or `should_stop` for `--stop`.
"""

import importlib
from collections.abc import Callable

import numpy as np

from ..._errors import SliceReconError
from ..._functions import UserFunction
from ..._settings.kinds import LARGEST
from ..problem import Status
from .step import Step

ParameterRule = Callable[[Step], float]
# How the slice ends, or None while it goes on.
StoppingRule = Callable[[Step], Status | None]


def parameter_rule(param: str | float | UserFunction) -> ParameterRule:
    """Returns the rule for lambda that a name, a number or a user's function stands for."""
    if isinstance(param, UserFunction):
        return lambda step: _checked_lambda(param, param(step))
    if not isinstance(param, str):
        return lambda _: float(param)
    rule: ParameterRule = importlib.import_module(f".{param}", __package__).choose_lambda
    return rule


def stopping_rule(stop: str | UserFunction) -> StoppingRule:
    """Returns the stopping rule that a name or a user's function stands for."""
    if isinstance(stop, UserFunction):
        return lambda step: Status.OWN_RULE if _checked_answer(stop, stop(step)) else None
    rule: StoppingRule = importlib.import_module(f".{stop}", __package__).should_stop
    return rule


def _checked_lambda(rule: UserFunction, given: object) -> float:
    found = np.asarray(given)
    if found.size != 1 or found.dtype.kind not in "uif" or not 0 <= found.item() <= LARGEST:
        raise SliceReconError(
            f"{rule.title} gave {given!r:.60}, but lambda is a number from 0 up to {LARGEST:g}"
        )
    return float(found.item())


def _checked_answer(rule: UserFunction, given: object) -> bool:
    found = np.asarray(False if given is None else given)
    if found.size != 1 or found.dtype.kind not in "bui":
        raise SliceReconError(f"{rule.title} gave {given!r:.60}, but must give True or False")
    return bool(found.item())
