"""The page that shows a scan, and what a job would make of it."""

import contextlib
import html
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._common.listener import WARNING, Listener
from .._common.names import for_a_shell
from .._common.text import shape_text
from .._jobs.config import command_line, config_text
from .._jobs.forecast import forecast
from .._jobs.quick_cuts import FEWEST_SLICES
from .._jobs.records import job_attributes
from .._jobs.request import Request
from .._jobs.trial import Trial, try_job
from .._store.new_files import writing
from .._store.protection import PAGE
from ..plot._pictures import grey_window
from .cuts import Cut, draw_cuts
from .shifts import shifts_chart
from .templates import jpeg, render

# In pixels, the longest side of a picture and of a centre's detail; then the characters of a JPEG.
_SIDE, _DETAIL, _ALLOWANCE = 1024, 320, 600_000
_MARK = b'<meta name="generator" content="slicerecon preview">'


@dataclass(frozen=True)
class Preview:
    """A page, which a notebook displays."""

    html: str = field(repr=False)
    _warnings: tuple[str, ...] = field(default=(), repr=False)

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 900px; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


class Panel(NamedTuple):
    """One captioned picture of the page, as a JPEG in base 64."""

    caption: str
    jpeg: str = ""
    is_chosen: bool = False


def make_preview(
    request: Request, path: Path | None, overwrite: bool, listener: Listener
) -> Preview:
    """Try a job and draw its page. An earlier preview at `path` is replaced unasked."""
    with contextlib.ExitStack() as stack:
        if path:
            overwrite = overwrite or _is_a_preview(path)
            file = stack.enter_context(writing(path, PAGE, request.named_files, overwrite))
        trial = try_job(request, listener)
        costs = forecast(trial)
        for name, text in costs.items():
            listener.note(name, text)
        page = _render(request, trial, costs)
        if path:
            file.write(page)
    decisions = trial.job.all_decisions
    return Preview(page.decode(), tuple(text for topic, text in decisions if topic == WARNING))


def _is_a_preview(path: Path) -> bool:
    if os.path.isfile(path):
        with contextlib.suppress(OSError), path.open("rb") as file:
            return _MARK in file.read(300)
    return False


def _render(request: Request, trial: Trial, costs: dict[str, str]) -> bytes:
    recipe, middle = trial.job.recipe, trial.slices[0][0]
    number = recipe.labels[middle.row - recipe.first]
    frames = {"A projection": trial.projection, "A flat field": trial.flat}
    sinograms = {"as in the file": middle.raw, "as it will be solved": middle.record.sinogram}
    images = [solved.image for _, solved in trial.slices if solved.image is not None]
    window = grey_window([_thinned(image) for image in images] or [np.zeros((1, 1))])
    slices = [
        Panel(
            f"{shown.title}, slice {recipe.labels[shown.row - recipe.first]}: {solved.how}",
            "" if solved.image is None else jpeg(solved.image, window, _SIDE, _ALLOWANCE),
        )
        for shown, solved in sorted(trial.slices, key=lambda pair: pair[0].row)
    ]
    return render(
        "preview.html",
        name=request.name,
        decisions=trial.job.all_decisions,
        costs=costs,
        command=for_a_shell(command_line(request, names_defaults=False)),
        config=config_text(request),
        slices=slices,
        window=f"{window[0]:.3g} to {window[1]:.3g}",
        has_height=len(recipe.labels) >= FEWEST_SLICES,
        cuts=_cuts(trial, window),
        cut_slices=len(trial.cuts.lines),
        total=len(recipe.labels),
        number=number,
        sweep=_sweep(trial),
        shifts=shifts_chart(recipe),
        frames=_panels(frames),
        sinograms=_panels({f"Slice {number}, {how}": found for how, found in sinograms.items()}),
    )


def _cuts(trial: Trial, window: tuple[float, float]) -> list[Cut]:
    labels, lines = trial.job.recipe.labels, trial.cuts.lines
    if not lines:
        return []
    extent = np.multiply((len(labels), *trial.cuts.shape), job_attributes(trial.job)["voxel_size"])
    return draw_cuts("Quick FBP", lines, labels, None, extent.tolist(), window, _ALLOWANCE)


def _panels(arrays: dict[str, np.ndarray | None]) -> list[Panel]:
    panels = []
    for title, values in arrays.items():
        if values is not None:
            low, high = grey_window([_thinned(values)])
            caption = f"{title}: {shape_text(values.shape)}, from {low:.5g} to {high:.5g}"
            panels.append(Panel(caption, jpeg(values, (low, high), _SIDE, _ALLOWANCE)))
    return panels


def _sweep(trial: Trial) -> list[Panel]:
    if not trial.sweep:
        return []
    recipe = trial.job.recipe
    center = recipe.input_centers[trial.slices[0][0].row - recipe.first]
    chosen = min(trial.sweep, key=lambda tried: abs(tried - center))
    box = _detail(trial.sweep[chosen])
    window = grey_window([trial.sweep[chosen][box]])
    return [
        Panel(f"{tried:.2f}", jpeg(image[box], window, _DETAIL, _ALLOWANCE), tried == chosen)
        for tried, image in trial.sweep.items()
    ]


def _detail(image: np.ndarray) -> tuple[slice, ...]:
    """Find the part with the most edges, since half a bin cannot be seen in a shrunken image."""
    step = max(image.shape) // 256 + 1
    smooth = scipy.ndimage.uniform_filter(image, 2 * step)[::step, ::step]
    edges = np.abs(scipy.ndimage.laplace(smooth))
    y, x = np.ogrid[-1 : 1 : 1j * edges.shape[0], -1 : 1 : 1j * edges.shape[1]]
    wealth = scipy.ndimage.uniform_filter(
        edges * (x**2 + y**2 < 0.7), _DETAIL // step, mode="constant"
    )
    middles = step * np.array(np.unravel_index(np.argmax(wealth), wealth.shape))
    firsts = np.maximum(np.minimum(middles - _DETAIL // 2, np.subtract(image.shape, _DETAIL)), 0)
    return tuple(slice(first, first + _DETAIL) for first in firsts)


def _thinned(image: np.ndarray) -> np.ndarray:
    return image[:: image.shape[0] // 512 + 1, :: image.shape[1] // 512 + 1].astype(float)
