"""The spectrum of B A, as far as a Krylov space has found it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from .._analysis.runs import Results
from .._errors import SliceReconError
from .._solvers.problem import Solution
from ._axes import finish, new_axes
from ._style import at_slice, read, styles


def spectrum(results: Results, slice: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the Ritz values of B A in the complex plane, from a `Solution` by GMRES.

    A matched pair has them on the positive real axis. GKB and stored results have only the
    singular values of H, which are drawn on that axis and labelled so.
    """
    runs, number = at_slice(results, slice)
    given = results.items() if isinstance(results, Mapping) else [(runs[0].label, results)]
    solutions = {str(name): found for name, found in given if isinstance(found, Solution)}
    ax, drawn = new_axes(ax), []
    for run, style in zip(runs, styles(runs), strict=True):
        found = solutions.get(run.label)
        if found and found._method.endswith("gmres") and found.H.size:
            values = np.linalg.eigvals(found.H[:-1])
        else:
            values = read(run.data, "projected_singular_values")
            values, style["label"] = (
                values[np.isfinite(values)],
                f"{style['label']}, singular values",
            )
        if values.size:
            style.update(linestyle="", fillstyle="none")
            ax.plot(values.real, values.imag, **style)
            drawn.append(values)
    if not drawn:
        raise SliceReconError(f"slice {number} has no projected problem, so no spectrum")
    sizes = np.abs(np.concatenate(drawn))
    # Small eigenvalues crowd round 0, and those left of it are the ones that matter most.
    least = 10 ** np.floor(np.log10(max(sizes.min(), 1e-5 * sizes.max(), 1e-300)))
    ax.set_xscale("symlog", linthresh=least)
    ax.axvline(0, color="black", linewidth=0.8)
    return finish(ax, "real part", "imaginary part", "The spectrum of $BA$")
