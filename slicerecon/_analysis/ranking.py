"""Which run of a comparison wins on how many slices, by how much, and at what cost."""

from typing import NamedTuple

import numpy as np

from .._common.text import counted
from .._solvers.problem import Status
from .diagnostics import Diagnostics

_ERRORS = {"rre": "the error", "validation_error": "the validation error"}
_CONTROL = "FBP-AUTO"


class Ranking(NamedTuple):
    """The outcome of a comparison, as a sentence and a table."""

    headline: str
    # With a header, and the best run first. It is empty where nothing can be ranked.
    table: list[list[str]]


def rank(runs: dict[str, Diagnostics]) -> Ranking:
    """Rank runs by the median of their error over the least error of each slice."""
    name = next(
        (n for n in _ERRORS if all(n in diagnostics for diagnostics in runs.values())), None
    )
    if name is None:
        return Ranking(
            "The runs are not ranked, since there is no truth; --validate ranks them", []
        )
    errors = np.array([diagnostics[name] for diagnostics in runs.values()])
    statuses = np.array([diagnostics["status"] for diagnostics in runs.values()])
    # A slice counts once no run waits for it. A run that failed on it has lost it.
    is_settled = ~np.isin(statuses, [Status.PENDING, Status.EMPTY]).any(axis=0)
    errors = np.where(np.isnan(errors), np.inf, errors)
    errors = errors[:, is_settled & (errors.min(axis=0) > 0) & (errors.min(axis=0) < np.inf)]
    if not errors.size:
        return Ranking("The runs are not ranked, since no slice has an error in all of them", [])
    labels, over_best = list(runs), errors / errors.min(axis=0)
    wins, typical = (over_best == 1).sum(axis=1), np.median(over_best, axis=1)
    with np.errstate(invalid="ignore"):
        control = errors[labels.index(_CONTROL)] if _CONTROL in runs else np.nan
        over_control = np.median(errors / control, axis=1)
    seconds = [_typical_seconds(diagnostics) for diagnostics in runs.values()]
    order = sorted(range(len(runs)), key=lambda run: (typical[run], -wins[run], seconds[run]))
    header = ["Run", "Wins", "Over the best", "At worst", f"Over {_CONTROL}", "Seconds a slice"]
    rows = [
        [
            labels[run],
            f"{wins[run]:,}",
            *map(_ratio, (typical[run], over_best[run].max(), over_control[run])),
            f"{seconds[run]:.2g}" if np.isfinite(seconds[run]) else "",
        ]
        for run in order
    ]
    first, second = order[:2]
    headline = (
        f"By {_ERRORS[name]}, '{labels[first]}' wins on {wins[first]:,} of "
        f"{counted(errors.shape[1], 'slice')}; '{labels[second]}' has "
        f"{_ratio(np.median(errors[second] / errors[first]))} times its error, in "
        f"{seconds[second] / seconds[first]:.2g} times its time"
    )
    return Ranking(headline, [header, *rows])


def _typical_seconds(diagnostics: Diagnostics) -> float:
    solved = diagnostics["seconds"][
        ~np.isin(diagnostics["status"], [Status.PENDING, Status.FAILED, Status.EMPTY])
    ]
    return max(float(np.median(solved)), 1e-9) if solved.size else np.inf


def _ratio(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else "failed" if value > 0 else ""
