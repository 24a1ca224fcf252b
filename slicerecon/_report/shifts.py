"""The chart of the views' shifts, in the preview and the report."""

from matplotlib.figure import Figure

from .._calibrate.recipe import Recipe
from .templates import png


def shifts_chart(recipe: Recipe | None) -> str:
    """Draw the views' shifts as a PNG in Base64, or return nothing if no view was moved."""
    if recipe is None or (shifts := recipe.measurement.shifts) is None:
        return ""
    figure = Figure(figsize=(9, 3), layout="constrained")
    ax, views = figure.subplots(), recipe.measurement.views
    ax.plot(views, shifts.across, color="#0072b2", linewidth=1, label="across the axis, in bins")
    ax.plot(views, shifts.along, color="#d55e00", linewidth=1, label="along the axis, in rows")
    ax.set(xlabel="view", ylabel="displacement")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return png(figure)
