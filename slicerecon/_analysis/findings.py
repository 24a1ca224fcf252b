"""The slices that deserve a look, and what to try for them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._solvers.problem import Status
from .diagnostics import Diagnostics

# A slice is compared with the median of so many on each side, which one more outlier cannot move.
_NEIGHBOURS = 3
# For each diagnostic: how it is worded, and the factor by which it must differ from both sides.
_WATCHED = {
    "fit": ("a residual, relative to the noise,", 1.5),
    "noise_norm": ("noise", 2.0),
    "iterations": ("a step count", 2.5),
    "rre": ("an error", 1.5),
    "validation_error": ("a validation error", 1.5),
}
# A complete scan takes one to three steps, among which no count stands out.
_FEW_STEPS = 3


class Finding(NamedTuple):
    """Slices that deserve a look, with the reason or the advice."""

    kind: str
    slices: list[int]
    text: str


def find(diagnostics: Diagnostics) -> list[Finding]:
    """List the failed slices, then those at the step limit, then the outliers."""
    labels, status = diagnostics["slice"], diagnostics["status"]
    failures = defaultdict(list)
    for row in np.flatnonzero(status == Status.FAILED):
        failures[str(diagnostics["message"][row])].append(int(labels[row]))
    found = [Finding("Failed", slices, message) for message, slices in failures.items()]
    asked_for = diagnostics["stop"] == "none"
    if (limited := labels[status == Status.MAX_ITERATIONS]).size and not asked_for:
        advice = "try a larger --max-iter"
        if (diagnostics["param"], diagnostics["stop"]) != ("auto", "auto"):
            advice = "try --param auto --stop auto, or a larger --max-iter"
        elif diagnostics["back"] in ("pixel", "matched"):
            advice = "try --back filtered, which needs fewer steps, or a larger --max-iter"
        found.append(Finding("At the step limit", limited.tolist(), advice))
    solved = ~np.isin(status, [Status.PENDING, Status.FAILED, Status.EMPTY, Status.DIRECT])
    with np.errstate(all="ignore"):
        diagnostics = diagnostics | {
            "fit": diagnostics["residual_norm"] / diagnostics["noise_norm"]
        }
        diagnostics["iterations"] = np.maximum(diagnostics["iterations"], _FEW_STEPS)
        odd = np.zeros(len(labels), bool)
        for name, (wording, factor) in _WATCHED.items():
            if name in diagnostics:
                logs = np.where(solved, np.log(diagnostics[name]), np.nan)
                marked = _stand_out(logs, np.log(factor), both_ways=name == "iterations") & ~odd
                odd |= marked
                text = f"{wording} unlike the neighbours'; look at the sinograms, or try --rings"
                if marked.any():
                    found.append(Finding("Outliers", labels[marked].tolist(), text))
    return found


def _stand_out(logs: np.ndarray, least: float, both_ways: bool) -> np.ndarray:
    """Mark values far above those on both sides of them. A trend or a step is no outlier."""
    rows = np.flatnonzero(np.isfinite(logs))
    result, values = np.zeros(len(logs), bool), logs[rows]
    if len(rows) < 4:
        return result
    # For normal scatter the median step between neighbours is 0.95 sigma, so this is 5.7 sigma.
    threshold = max(least, 6 * float(np.median(np.abs(np.diff(values)))))
    for place, value in enumerate(values):
        sides = (values[max(place - _NEIGHBOURS, 0) : place], values[place + 1 :][:_NEIGHBOURS])
        gaps = np.array([value - np.median(side) for side in sides if side.size])
        # At an end there is one side only, and objects taper there.
        needed = threshold * (1 if len(gaps) == 2 else 3)
        result[rows[place]] = gaps.min() > needed or (both_ways and gaps.max() < -needed)
    return result
