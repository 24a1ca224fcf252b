"""What the plots share: colours, and the choice of a slice."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._analysis.series import Results, Run, runs_of
from .._errors import SliceReconError
from .._settings import METHODS

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers back it up.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP*"
_LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_KNOWN = (*METHODS, "fbp")


def styles(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """A method has the same colour in every plot. Its rules differ by the line."""
    methods = list(dict.fromkeys(run.method for run in runs))
    order = list(_KNOWN) if set(methods) <= set(_KNOWN) else methods
    return [
        {
            "color": _COLOURS[order.index(run.method) % len(_COLOURS)],
            "marker": _MARKERS[order.index(run.method) % len(_MARKERS)],
            "linestyle": _LINES[run.variant % len(_LINES)],
            "label": plain(run.label),
        }
        for run in runs
    ]


def plain(text: str) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    return text.replace("$", r"\$")


def at_slice(results: Results, number: int | None) -> tuple[list[Run], int]:
    runs = runs_of(results)
    labels = runs[0].data["slice"].values
    number = int(labels[len(labels) // 2] if number is None else number)
    for run in runs:
        if number not in (numbers := run.data["slice"].values):
            raise SliceReconError(
                f"there is no slice {number}; the slices are {numbers[0]} to {numbers[-1]}"
            )
    return [run._replace(data=run.data.sel(slice=number)) for run in runs], number


def read(data: xr.Dataset, name: str) -> np.ndarray:
    if name not in data:
        why = "it needs a truth, as a simulated scan has"
        known = ", ".join(str(variable) for variable in data.data_vars)
        is_score = name in ("rre", "rre_history", "psnr", "ssim")
        raise SliceReconError(
            f"the result has no `{name}`; {why if is_score else f'it has {known}'}"
        )
    return np.asarray(data[name].compute(scheduler="synchronous").values)
