"""What the plots share: colours, and the choice of a slice."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex, to_rgb

from .._analysis.runs import Results, Run, runs_of
from .._errors import SliceReconError
from .._settings import FBP, METHODS
from .._store.comparisons import FBP_AUTO

# Okabe and Ito's palette and two of Tol's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
_GREYS = {FBP: "#999999", FBP_AUTO: "#222222"}
_MARKERS = "osD^vP*X<>ph"
_LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def styles(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Return each run's line style. Baselines are grey.

    Where each method has one run, it has the same colour in every plot. Otherwise each run has a
    colour of its own or, if they are too many, a shade of its method's.
    """
    solved = [run.label for run in runs if run.method not in _GREYS]
    methods = list(dict.fromkeys(run.method for run in runs if run.method not in _GREYS))
    has_variants = len(solved) > len(methods)
    order = list(METHODS) if set(methods) <= set(METHODS) else methods
    variants, found = max(run.variant for run in runs) + 1, []
    for run in runs:
        if run.method in _GREYS:
            colour, marker = _GREYS[run.method], "x" if run.method == FBP else "+"
        else:
            is_own = has_variants and len(solved) <= len(_COLOURS)
            place = solved.index(run.label) if is_own else order.index(run.method)
            colour = _COLOURS[place % len(_COLOURS)]
            colour = colour if is_own else _shade(colour, run.variant / variants)
            marker = _MARKERS[(run.variant if has_variants else place) % len(_MARKERS)]
        line = _LINES[run.variant % len(_LINES)]
        found.append(
            {"color": colour, "marker": marker, "linestyle": line, "label": plain(run.label)}
        )
    return found


def _shade(colour: str, darkness: float) -> str:
    red, green, blue = np.multiply(to_rgb(colour), 1 - 0.7 * darkness)
    return to_hex((red, green, blue))


def plain(text: str) -> str:
    """Escape dollar signs, which Matplotlib would read as mathematics."""
    return text.replace("$", r"\$")


def at_slice(results: Results, number: int | None) -> tuple[list[Run], int]:
    """Return the runs at one slice, by default the middle one, and that slice's number."""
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
    """Load a variable of a result, or says why there is none."""
    if name not in data:
        why = "it needs a truth, as a simulated scan has"
        known = ", ".join(str(variable) for variable in data.data_vars)
        is_score = name in ("rre", "rre_history", "psnr", "ssim")
        raise SliceReconError(
            f"the result has no `{name}`; {why if is_score else f'it has {known}'}"
        )
    return np.asarray(data[name].compute(scheduler="synchronous").values)
