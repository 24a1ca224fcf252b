"""The axes of a line plot: their size, scales, labels and legend."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

# A longer legend would hide the curves, so it goes beside the axes.
_MOST_IN_AXES = 6


def new_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    return ax or plt.subplots(figsize=(7, 4.2), layout="constrained")[1]


def log_scale(ax: Axes, which: str) -> None:
    """Put the x or y axis on a log scale, with plain numbers if its range is short."""
    ax.set(**{f"{which}scale": "log"})
    low, high = ax.get_xlim() if which == "x" else ax.get_ylim()
    if high < 30 * low and low > 1e-3 and high < 1e5:
        axis = ax.xaxis if which == "x" else ax.yaxis
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(_PlainMinor(minor_thresholds=(2, 0.5)))


class _PlainMinor(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def finish(ax: Axes, xlabel: str, ylabel: str, title: str) -> Axes:
    """Label the axes, and add the grid and the legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    ax.grid(alpha=0.25)
    if (count := len(ax.get_legend_handles_labels()[0])) > _MOST_IN_AXES:
        ax.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1.01, 0.5), handlelength=3)
    elif count:
        ax.legend(fontsize="small")
    return ax
