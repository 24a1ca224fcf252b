"""The `auto` rules that go by the residual: meet a target a little below the noise."""

import math

from ..._settings import process_of
from ..problem import Status
from .dp import choose_lambda
from .step import History, Step

__all__ = ["choose_lambda", "should_stop"]

# How long after the target is met the image goes on improving, as a multiple of the steps so far.
_SETTLING = {"gkb": 1.25, "gmres": 2.5}
# A residual that falls as a lower power of the step is flat, from this step on. Both were settled
# on the quality benchmark.
_FLAT, _EARLIEST = 0.1, 8


def should_stop(step: Step) -> Status | None:
    algorithm, process = step._algorithm, process_of(step._algorithm.method)
    # Unless lambda holds the residual at its target, later steps only add noise. A filtered
    # GKB step is so long that the first to meet the target is already the best.
    is_long = (process, algorithm.back) == ("gkb", "filtered")
    holds = algorithm.param in ("target", "dp") and not is_long and not algorithm.is_split
    return met_or_out_of_reach(
        step._history, step._targets.reachable, _SETTLING[process] if holds else 1.0
    )


def met_or_out_of_reach(history: History, target: float, settling: float) -> Status | None:
    """Stops `settling` times as late as the residual meets its target, or when it never will.

    The residual is taken to fall as a power of the step, measured over the last third of the
    steps. A window that grows with them is not misled by a plateau.
    """
    steps, now, least = history.steps, history.residuals[-1], min(history.residuals)
    history.keeps_latest = now <= max(least, target)
    if least <= target:
        met_at = next(k for k, norm in enumerate(history.residuals, 1) if norm <= target)
        return Status.DISCREPANCY if steps >= settling * met_at else None
    if steps < _EARLIEST:
        return None
    earlier = 2 * steps // 3
    power = math.log(min(history.residuals[:earlier]) / least) / math.log(steps / earlier)
    out_of_reach = least * 2**-power > target
    return Status.STAGNATION if power < _FLAT and out_of_reach else None
