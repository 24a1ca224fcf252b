"""Diagnostics against the step, the slice and lambda."""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._analysis.runs import Results, runs_of
from .._errors import SliceReconError
from .._solvers.krylov.projected import Spectrum
from .._solvers.problem import Status
from .._solvers.rules.search import search_grid
from .._store.comparisons import BASELINES
from ._axes import finish, log_scale, new_axes
from ._style import at_slice, read, styles

_HISTORIES = {
    "rre": "relative error",
    "residual": r"residual norm $\|b - Ax\|$",
    "regularization": r"regularization parameter $\lambda$",
}


def history(
    results: Results, quantity: str = "residual", slice: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot `rre`, `residual` or `regularization` against the step, and mark where runs stopped."""
    if quantity not in _HISTORIES:
        raise SliceReconError(
            f"quantity is {quantity!r} but must be one of {', '.join(_HISTORIES)}"
        )
    runs, number = at_slice(results, slice)
    ax, drawn = new_axes(ax), []
    for run, style in zip(runs, styles(runs), strict=True):
        values = read(run.data, f"{quantity}_history")
        if (values := values[np.isfinite(values)]).size:
            ax.plot(np.arange(1, len(values) + 1), values, markevery=[len(values) - 1], **style)
            drawn.append(values)
        elif quantity == "rre" and run.method in BASELINES:
            style.update(marker="", linewidth=1)
            ax.axhline(float(read(run.data, "rre")), **style)
    noise = max((float(read(run.data, "noise_norm")) for run in runs[:1]), default=0)
    if quantity == "residual" and noise > 0:
        ax.axhline(noise, color="black", linestyle=":", linewidth=1, label="noise norm")
    values = np.concatenate([[], *drawn])
    if values.size and values.min() > 0:
        log_scale(ax, "y")
    elif (values > 0).any():
        # Lambda is 0 until the residual can reach its target.
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(values[values > 0].min())))
        ax.set_ylim(top=2 * values.max())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "step", _HISTORIES[quantity], f"Slice {number}")


def convergence(results: Results, slice: int | None = None) -> Figure:
    """Plot the error (where there is a truth), the residual and lambda against the step."""
    has_truth = all("rre_history" in run.data for run in runs_of(results))
    quantities = list(_HISTORIES)[0 if has_truth else 1 :]
    figure, axes = plt.subplots(
        1, len(quantities), figsize=(4 * len(quantities), 4), layout="constrained"
    )
    entries: dict[str, Any] = {}
    for ax, quantity in zip(axes, quantities, strict=True):
        title = history(results, quantity, slice, ax).get_title()
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        ax.set_title("")
        if legend := ax.get_legend():
            legend.remove()
    figure.suptitle(f"{title}: each marker is where a run stopped")
    columns = 6 if len(entries) <= 6 else 4
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, fontsize="small"
    )
    figure.set_figheight(3.8 + 0.22 * -(-len(entries) // columns))
    return figure


def across_slices(results: Results, name: str = "iterations", ax: Axes | None = None) -> Axes:
    """Plot any per-slice diagnostic, such as `rre`, `validation_error` or `seconds`, by run."""
    runs, ax, drawn = runs_of(results), new_axes(ax), {}
    for run, style in zip(runs, styles(runs), strict=True):
        values, status = read(run.data, name), read(run.data, "status")
        if values.ndim != 1 or values.dtype.kind not in "uif":
            raise SliceReconError(f"`{name}` is not one number for each slice")
        if name != "status":
            values = np.where(np.isin(status, [Status.PENDING, Status.FAILED]), np.nan, values)
        if (
            run.method not in BASELINES
            or len(runs) == 1
            or name not in ("iterations", "regularization")
        ):
            every = max(1, len(values) // 24)
            ax.plot(run.data["slice"].values, values, markersize=4, markevery=every, **style)
            drawn[run.label] = values
    if name in ("rre", "validation_error"):
        _leave_off_plain_fbp(ax, drawn)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if name == "status":
        ax.set_yticks(list(Status), [str(status) for status in Status])
    elif name == "regularization" and ax.dataLim.ymin > 0:
        log_scale(ax, "y")
    return finish(ax, "slice", runs[0].data[name].attrs.get("long_name", name), "")


def _leave_off_plain_fbp(ax: Axes, errors: dict[str, np.ndarray]) -> None:
    """Leave plain FBP off the scale if its error would make the others' look alike."""
    plain = errors.pop("FBP", np.empty(0))
    others = np.concatenate([[], *errors.values()])
    plain, others = plain[np.isfinite(plain)], others[np.isfinite(others)]
    if plain.size and others.size and np.median(plain) - others.max() > np.ptp(others) > 0:
        ax.set_ylim(others.min() - 0.05 * np.ptp(others), others.max() + 0.05 * np.ptp(others))
        (line,) = (line for line in ax.lines if line.get_label() == "FBP")
        line.set_label(f"FBP, off the scale at {np.median(plain):.2g}")


def lcurve(results: Results, slice: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the L-curve of the last step's projected problem, with the lambda chosen marked."""
    ax = new_axes(ax)
    for spectrum, lambdas, style in _spectra(results, slice):
        ax.plot(np.sqrt(spectrum.misfit(lambdas)), np.sqrt(spectrum.size(lambdas)), **style)
    log_scale(ax, "x")
    log_scale(ax, "y")
    title = f"L-curve of slice {at_slice(results, slice)[1]}"
    return finish(ax, r"projected residual $\|Hu - \beta e_1\|$", r"solution norm $\|u\|$", title)


def gcv(results: Results, slice: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the GCV function of the last step's projected problem, with the lambda chosen marked."""
    ax = new_axes(ax)
    for spectrum, lambdas, style in _spectra(results, slice):
        ax.plot(lambdas, spectrum.gcv(lambdas), **style)
    log_scale(ax, "x")
    log_scale(ax, "y")
    title = f"GCV function of slice {at_slice(results, slice)[1]}"
    return finish(ax, _HISTORIES["regularization"], r"$R\,/\,(k + 1 - T)^2$", title)


def _spectra(
    results: Results, slice: int | None
) -> Iterator[tuple[Spectrum, np.ndarray, dict[str, Any]]]:
    """Yield each run's spectrum, a range of lambdas, and a style that marks the one chosen."""
    runs, number = at_slice(results, slice)
    found = False
    for run, style in zip(runs, styles(runs), strict=True):
        s, c = (read(run.data, name) for name in ("projected_singular_values", "projected_data"))
        if steps := int(np.isfinite(s).sum()):
            spectrum = Spectrum(
                s[:steps], np.append(c[:steps], read(run.data, "projected_remainder"))
            )
            chosen, lambdas = (
                float(read(run.data, "regularization")),
                search_grid(spectrum, 1e-2, 1),
            )
            # Zero has no place on a log scale. The curve is level by its left end.
            lambdas = np.union1d(lambdas, [chosen or lambdas[0]])
            marked = [int(np.searchsorted(lambdas, chosen))]
            found = True
            yield (
                spectrum,
                lambdas,
                style
                | {"markevery": marked, "label": rf"{style['label']}, $\lambda$ = {chosen:.3g}"},
            )
    if not found:
        raise SliceReconError(
            f"slice {number} has no projected problem: it is empty or unsolved, or was solved by "
            "FBP, or under a prior or a bound"
        )
