"""Vertical cuts through a volume, as `cuts.html` draws them: the first slice is at the top."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._common.text import spans_text
from .._jobs.quick_cuts import FEWEST_SLICES
from .._solvers.problem import Status
from .templates import jpeg

# In pixels: about as wide as a page shows a cut.
_LARGEST_SIDE = 1024
# Height over width. Beyond these a cut is a mere line, so it is drawn out of scale.
_FLATTEST, _TALLEST = 1 / 8, 4.0
# Marks lie on a grid of at most this many rows, which bounds the size of the page.
_MOST_MARKS = 500
# Along x and along y, for some or all places among the slices.
Lines = Mapping[int, Sequence[np.ndarray]]


class Gap(NamedTuple):
    """The slices that have no image for one reason."""

    kind: str
    slices: str
    # The top and the height of each run of them, in percent.
    bands: list[tuple[float, float]]


class Cut(NamedTuple):
    """One vertical cut through a volume, ready for the page."""

    caption: str
    jpeg: str
    # Height over width, as drawn.
    aspect: float
    # A slice's number, and its depth in percent.
    ticks: list[tuple[int, float]]
    gaps: list[Gap]


def lines_of(image: np.ndarray) -> list[np.ndarray]:
    """Copy an image's middle row and column, averaged down to what a page can show."""
    lines = []
    for line in (image[image.shape[0] // 2], image[:, image.shape[1] // 2]):
        count = min(len(line), _LARGEST_SIDE)
        edges = np.arange(count + 1) * len(line) // count
        lines.append((np.add.reduceat(line, edges[:-1]) / np.diff(edges)).astype(np.float32))
    return lines


def draw_cuts(
    name: str,
    lines: Lines,
    labels: Sequence[int],
    statuses: np.ndarray | None,
    extent: Sequence[float],
    window: tuple[float, float],
    allowance: int,
) -> list[Cut]:
    """Draw a volume's two vertical cuts, along x and along y, from its slices' lines.

    `extent` is the volume's length along (slice, y, x), and `allowance` the bytes of each picture.
    A volume of too few slices has no cuts.
    """
    if len(labels) < FEWEST_SLICES:
        return []
    is_blank = np.zeros(len(labels), bool)
    is_blank[list(lines)] = [not np.isfinite(np.concatenate(pair)).all() for pair in lines.values()]
    missing = {"failed": is_blank}
    if statuses is not None:
        missing = {"failed": statuses == Status.FAILED, "pending": statuses == Status.PENDING}
        missing["lost"] = is_blank & ~missing["failed"] & ~missing["pending"]
    gaps = [_gap(kind, mask, labels) for kind, mask in missing.items() if mask.any()]
    known = np.array([place for place in sorted(lines) if not is_blank[place]])
    cuts = []
    for index, (axis, width) in enumerate((("x", extent[2]), ("y", extent[1]))):
        to_scale = extent[0] / width
        aspect = min(max(to_scale, _FLATTEST), _TALLEST)
        caption = f"{name}, along {axis}"
        if not math.isclose(aspect, to_scale, rel_tol=0.05):
            caption += f"; drawn {aspect / to_scale:.3g} times as tall as it is"
        picture = ""
        if len(known):
            plane = np.array([lines[place][index] for place in known])
            plane = _filled(plane, known, len(labels), aspect)
            picture = jpeg(plane, window, _LARGEST_SIDE, allowance)
        cuts.append(Cut(caption, picture, aspect, _ticks(labels, aspect), gaps))
    return cuts


def _filled(plane: np.ndarray, known: np.ndarray, count: int, aspect: float) -> np.ndarray:
    """Give each of `count` slices the nearest known line, repeated to keep bands sharp."""
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, np.arange(count))
    # Thinned only where lines repeat anyway.
    nearest = nearest[:: max(1, count // max(4 * len(known), _LARGEST_SIDE))]
    repeats = math.ceil(aspect * max(plane.shape[1], _LARGEST_SIDE // 2) / len(nearest))
    wider = max(1, round(repeats * len(nearest) / aspect / plane.shape[1]))
    return plane[nearest.repeat(repeats)].repeat(min(wider, _LARGEST_SIDE // plane.shape[1]), 1)


def _gap(kind: str, mask: np.ndarray, labels: Sequence[int]) -> Gap:
    count = min(len(mask), _MOST_MARKS)
    marked = np.logical_or.reduceat(mask, np.arange(count) * len(mask) // count)
    edges = 100 / count * np.flatnonzero(np.diff(marked, prepend=False, append=False))
    bands = [(top, bottom - top) for top, bottom in edges.reshape(-1, 2).tolist()]
    return Gap(kind, spans_text([labels[place] for place in np.flatnonzero(mask).tolist()]), bands)


def _ticks(labels: Sequence[int], aspect: float) -> list[tuple[int, float]]:
    locator = MaxNLocator(int(np.clip(8 * aspect, 2, 8)), steps=[1, 2, 5, 10], integer=True)
    places = [int(place) for place in locator.tick_values(0, len(labels) - 1)]
    return [(labels[p], 100 * (p + 0.5) / len(labels)) for p in places if 0 <= p < len(labels)]
