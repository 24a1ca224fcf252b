"""One page for a folder of results, or the steps of a series: three cuts of each."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._common.listener import Listener
from .._common.names import is_url
from .._common.text import counted, duration_text, shape_text
from .._errors import SliceReconError
from .._io.stack import reading
from .._solvers.problem import Status
from .._store import arrays
from .._store.chunks import Chunks
from .._store.comparisons import members
from .._store.new_files import writing
from .._store.output_status import STATES, OutputStatus, read_output_statuses, tally
from .._store.places import children, read_attributes, shown
from .._store.protection import PAGE, inputs_of
from .._store.series import is_begun, step_places
from ..plot._pictures import grey_window
from .cuts import Cut, draw_cuts, lines_of
from .templates import jpeg, render

# All pictures share this much, which keeps the page under the report's 20 MB.
_PAGE_BYTES = 15_000_000
# Of one picture, however few there are.
_PICTURE_BYTES = 60_000
# In pixels, of a slice that stands beside its two cuts.
_SIDE = 512
# A chunk is a whole slice, so a vertical cut is made of only so many, of so many bytes in all.
_MOST_SLICES, _READ_BYTES = 128, 2**29


class Pictures(NamedTuple):
    """The middle slice of one result, and its two vertical cuts if it has any."""

    caption: str
    jpeg: str
    cuts: list[Cut]
    shape: str
    window: tuple[float, float]


def write_overview(place: str, path: Path, overwrite: bool, listener: Listener) -> None:
    """Write the page for a folder of results or a series, with the doubtful ones first."""
    statuses = read_output_statuses(place, checks=True)
    about = {s.place: read_attributes(s.place) or {} for s in statuses}
    inputs = [pattern for store, found in about.items() for pattern in inputs_of(found, store)]
    allowance = min(_PAGE_BYTES // (3 * len(statuses)), _PICTURE_BYTES)
    is_a_series, window, pictures = bool(step_places(place)), None, {}
    with writing(path, PAGE, inputs, overwrite) as file:
        # The steps of a series take the greys of the middle one, so that they can be compared.
        middle = len(statuses) // 2
        for status in (*statuses[middle:], *statuses[:middle]):
            pictures[status.place] = found = _pictures(status, allowance, window)
            window = window or (found.window if found and is_a_series else None)
            listener.progress("Steps" if is_a_series else "Scans", len(pictures), len(statuses))
        page = render(
            "overview.html",
            name=shown(place),
            headline=f"{counted(len(statuses), 'step' if is_a_series else 'scan')}: "
            f"{tally(statuses)}",
            scans=[(s, about[s.place], pictures[s.place]) for s in _by_doubt(statuses)],
            counted=counted,
            duration=duration_text,
        )
        file.write(page)


def keep_current(folder: str) -> None:
    """Write a watched folder's page, where `slicerecon report` would."""
    write_overview(folder, Path(page_name(folder, "report")), True, Listener())


def page_name(place: str, kind: str) -> str:
    """Name a page `a.KIND.html`: beside its store, or here if the store is remote."""
    store = place.rpartition("/")[2] if is_url(place) else shown(place)
    return f"{store.removesuffix('.zarr').removesuffix('.recon')}.{kind}.html"


def _by_doubt(statuses: Sequence[OutputStatus]) -> list[OutputStatus]:
    def rank(status: OutputStatus) -> tuple[bool, int]:
        return not status.is_doubtful, STATES.index(status.state) * status.is_doubtful

    return sorted(statuses, key=rank)


def _pictures(
    status: OutputStatus, allowance: int, window: tuple[float, float] | None
) -> Pictures | None:
    """Draw a result, or a series' middle step. Returns None if no image of it can be read."""
    steps = [step for step in step_places(status.place) if is_begun(step)]
    store = steps[len(steps) // 2] if steps else members(status.place)[0]
    if "reconstruction" not in children(store):
        return None
    try:
        with reading(store):
            images = Chunks(f"{store}/reconstruction")
            labels, statuses = (arrays.open_array(store, n)[:] for n in ("slice", "status"))
    except SliceReconError:
        return None
    solved = np.flatnonzero(~np.isin(statuses, (Status.PENDING, Status.FAILED)))
    most = int(np.clip(_READ_BYTES // (4 * math.prod(images.shape[1:])), 3, _MOST_SLICES))
    rows = solved[np.unique(np.linspace(0, len(solved) - 1, min(most, len(solved))).astype(int))]
    lines, middle = {}, None
    for row in sorted(rows.tolist(), key=lambda row: abs(2 * row - len(labels))):
        try:
            image = images.plane(row)
        except arrays.DAMAGE:
            image = np.full(images.shape[1:], np.nan)
        lines[row] = lines_of(image)
        if middle is None and np.isfinite(image).all():
            middle = row, image
    if middle is None:
        return None
    row, image = middle
    thinned = image[:: len(image) // _SIDE + 1, :: len(image) // _SIDE + 1]
    window = window or grey_window([thinned, *(line for pair in lines.values() for line in pair)])
    extent = np.multiply(images.shape, (read_attributes(store) or {}).get("voxel_size", 1))
    of_step = f" of step {step_places(status.place).index(store)}" if steps else ""
    return Pictures(
        f"Slice {labels[row]}{of_step}",
        jpeg(image, window, _SIDE, allowance),
        draw_cuts("Cut", lines, labels.tolist(), statuses, extent.tolist(), window, allowance),
        shape_text(images.shape),
        window,
    )
