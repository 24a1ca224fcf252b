"""Images of slices and of volumes."""

from collections.abc import Sequence
from typing import Any

import dask
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._analysis.runs import Results, runs_of
from .._errors import SliceReconError
from .._settings import FBP
from ._style import at_slice, plain, read

# The truth, four methods and two baselines.
_COLUMNS = 7


def grey_window(images: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the limits of a grey scale that a few extreme pixels do not stretch."""
    values = np.concatenate([image[np.isfinite(image)].ravel() for image in images])
    low, high = np.percentile(values, [0.5, 99.8]) if values.size else (0, 1)
    if not high > low:
        high = max(values.max(), low + 1e-6 * abs(low) + 1e-30)
    return float(low), float(high)


def images(results: Results, slice: int | None = None) -> Figure:
    """Show one slice of each run on one grey scale and, given a truth, their errors on another."""
    runs, number = at_slice(results, slice)
    truth = next((read(run.data, "truth") for run in runs if "truth" in run.data), None)
    if truth is not None and not all(
        "rre" in run.data and run.data["reconstruction"].shape == truth.shape for run in runs
    ):
        truth = None
    panels = [
        (plain(run.label).replace(", ", "\n"), read(run.data, "reconstruction")) for run in runs
    ]
    low, high = grey_window([image for _, image in panels] if truth is None else [truth])
    errors = [] if truth is None else [image - truth for _, image in panels]
    # The typical run sets the scale, so that a poor one does not wash out the others.
    reaches = [grey_window([np.abs(error)])[1] for error in errors]
    better = [r for r, run in zip(reaches, runs, strict=False) if run.method != FBP]
    reach = float(np.median(better or reaches or [0]))
    panels = panels if truth is None else [("truth", truth), *panels]

    columns, layers = min(len(panels), _COLUMNS), 1 if truth is None else 2
    rows = layers * -(-len(panels) // columns)
    side = 2.3 if columns > 3 else 3.4 if truth is not None or columns > 1 else 5.5
    lines = max(title.count("\n") + 1 for title, _ in panels)
    size = (side * columns + 1.2, (side + 0.2 + 0.15 * lines) * rows + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat:
        ax.set_axis_off()
    for place, (title, image) in enumerate(panels):
        row, column = layers * (place // columns), place % columns
        grey = axes[row, column].imshow(image, cmap="gray", vmin=low, vmax=high)
        axes[row, column].set_title(title, fontsize="medium" if columns <= 3 else "small")
        if place and errors:
            error = axes[row + 1, column].imshow(
                errors[place - 1], cmap="RdBu_r", vmin=-reach, vmax=reach
            )
            rre = float(read(runs[place - 1].data, "rre"))
            axes[row + 1, column].set_title(f"error, RRE {rre:.3f}", fontsize="small")
    figure.colorbar(grey, ax=axes[0], label=_unit(runs[0].data), shrink=0.85)
    if errors:
        figure.colorbar(error, ax=axes[1], label="image - truth", shrink=0.85, extend="both")
    figure.suptitle(f"Slice {number}")
    return figure


def orthogonal(
    result: Results, slice: int | None = None, row: int | None = None, column: int | None = None
) -> Figure:
    """Show three cuts through one volume, which meet at a voxel; by default the middle one."""
    run, *others = runs_of(result)
    if others:
        raise SliceReconError('choose one run first, as in result.sel({"method": "ba-gkb"})')
    volume, number = run.data["reconstruction"], at_slice(result, slice)[1]
    labels, (_, height, width) = volume["slice"].values, volume.shape
    row, column = height // 2 if row is None else row, width // 2 if column is None else column
    if not (0 <= row < height and 0 <= column < width):
        raise SliceReconError(f"row {row}, column {column} is outside the {height} x {width} image")
    cuts = dask.compute(
        volume.sel(slice=number).data, volume.data[:, row], volume.data[:, :, column]
    )
    low, high = grey_window(cuts)
    depth, pixel = run.data.attrs.get("voxel_size", (1, 1))[:2]
    # To scale, unless that would leave a sliver.
    tall = float(np.clip(len(labels) * depth / pixel, 0.3 * width, 2 * width))
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
    views = [
        (f"slice {number}", "column", "row", (column, row)),
        (f"row {row}", "column", "slice", (column, number)),
        (f"column {column}", "row", "slice", (row, number)),
    ]
    for ax, cut, (title, across, down, point) in zip(axes, cuts, views, strict=True):
        options: dict[str, Any] = {"cmap": "gray", "vmin": low, "vmax": high}
        if down == "slice":
            extent = (-0.5, cut.shape[1] - 0.5, labels[-1] + 0.5, labels[0] - 0.5)
            options |= {"extent": extent, "aspect": tall / len(labels)}
            ax.yaxis.get_major_locator().set_params(integer=True)
        picture = ax.imshow(cut, **options)
        ax.plot(*point, "+", color="#E69F00")
        ax.set(title=title, xlabel=across, ylabel=down)
    figure.colorbar(picture, ax=axes, label=_unit(run.data), shrink=0.8)
    return figure


def _unit(data: Any) -> str:
    return plain(data["reconstruction"].attrs.get("long_name", "attenuation"))
