"""The closing summary of a job."""

import re
from collections import Counter

import numpy as np

from .._common.text import counted, plural, spans_text
from .._solvers.problem import Status
from .._store.comparisons import USED
from .diagnostics import Diagnostics, read_diagnostics
from .findings import find
from .ranking import rank

# More would push the summary off a terminal's screen.
_MOST_FINDINGS = 8
_TITLES = {
    "Steps": "iterations",
    "Error (RRE)": "rre",
    "Validation error": "validation_error",
    "PSNR (dB)": "psnr",
    "SSIM": "ssim",
}
# How a slice was solved, for the statuses whose names alone do not say that it was.
_SOLVED = {
    Status.DISCREPANCY: "down to the noise",
    Status.STAGNATION: "until progress levelled off",
    Status.NCP: "until the residual looked like noise",
    Status.MAX_ITERATIONS: "up to the limit on steps",
    Status.BREAKDOWN: "as far as the method goes",
    Status.DIRECT: "by FBP",
    Status.OWN_RULE: "until your rule stopped",
}


def outcomes(diagnostics: Diagnostics, is_brief: bool = False) -> str:
    """Count the slices of each status, as a line of text, or briefly for a table's cell."""

    def worded(status: Status) -> str:
        if status not in _SOLVED:
            return str(status)
        return f"solved ({status})" if is_brief else f"solved {_SOLVED[status]} ({status})"

    counts = Counter(diagnostics["status"].tolist())
    return ", ".join(f"{count:,} {worded(Status(code))}" for code, count in counts.most_common())


def statistics(diagnostics: Diagnostics) -> dict[str, np.ndarray]:
    """Return the finite diagnostics of the solved slices, by the title of their column."""
    solved = ~np.isin(diagnostics["status"], [Status.PENDING, Status.FAILED, Status.EMPTY])
    found = {
        title: diagnostics[name][solved] for title, name in _TITLES.items() if name in diagnostics
    }
    return {
        title: values[np.isfinite(values)]
        for title, values in found.items()
        if np.isfinite(values).any()
    }


def medians(runs: dict[str, Diagnostics]) -> list[list[str]]:
    """Make a table with a header, and a row of medians for each run."""
    found = {label: statistics(diagnostics) for label, diagnostics in runs.items()}
    columns = list(dict.fromkeys(title for titled in found.values() for title in titled))
    rows = [
        [
            label,
            *(f"{np.median(found[label][c]):.3g}" if c in found[label] else "" for c in columns),
            f"{np.nansum(diagnostics['seconds']):.1f}",
            *(diagnostics.get(name) or "" for name in USED),
            outcomes(diagnostics, is_brief=True),
        ]
        for label, diagnostics in runs.items()
    ]
    return [["Run", *columns, "Seconds", "Start", "B", "Slices"], *rows]


def ranking_lines(runs: dict[str, Diagnostics]) -> list[str]:
    """Return the ranking of a comparison, as lines to print."""
    headline, table = rank(runs)
    return [headline, *_aligned(table)]


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def summary(place: str) -> list[str]:
    """Return the lines that close a job: its figures, notes and findings."""
    runs = read_diagnostics(place)
    if len(runs) == 1:
        (diagnostics,) = runs.values()
        lines = [f"{counted(len(diagnostics['slice']), 'slice')}: {outcomes(diagnostics)}"]
        lines += [
            f"{title}: median {np.median(values):.3g}, "
            f"from {values.min():.3g} to {values.max():.3g}"
            for title, values in statistics(diagnostics).items()
            if title not in ("PSNR (dB)", "SSIM") and (title != "Steps" or values.any())
        ]
        messages = diagnostics["message"][diagnostics["status"] != Status.FAILED].tolist()
        # What follows a colon is a slice's own figure.
        remarks = Counter(re.sub(": [^;]*", "", message) for message in messages)
        lines += [f"Note on {counted(n, 'slice')}: {text}" for text, n in remarks.items() if text]
    else:
        lines = [*ranking_lines(runs), "", *_aligned(medians(runs))]
    found = [
        (label, finding) for label, diagnostics in runs.items() for finding in find(diagnostics)
    ]
    found.sort(key=lambda entry: entry[1].kind != "Failed")
    for label, (kind, slices, text) in found[:_MOST_FINDINGS]:
        where = f"{plural('slice', len(slices))} {spans_text(slices)}"
        where += f" of {label}" if len(runs) > 1 else ""
        lines.append(f"{kind}: {where}: {text}")
    if len(found) > _MOST_FINDINGS:
        more = counted(len(found) - _MOST_FINDINGS, "more finding")
        lines.append(f"`slicerecon report` shows {more}")
    return lines
