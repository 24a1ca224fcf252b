"""One page for a folder of results, or the steps of a series: three cuts of each."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._formats.stack import reading
from .._listener import Listener
from .._solvers.problem import Status
from .._store import arrays
from .._store.comparisons import members
from .._store.new_files import writing
from .._store.places import children, read_attributes, shown
from .._store.protection import PAGE, inputs_of
from .._store.series import is_begun, step_places
from .._store.standing import STATES, Standing, read_standings, tally
from .._text import counted, duration_text, shape_text
from ..plot._pictures import grey_window
from .cuts import Cut, draw_cuts, lines_of
from .pictures import as_bytes, jpeg, template

# The pictures share this much of the page, and none needs more than the second.
_PAGE_BYTES, _PICTURE_BYTES = 15_000_000, 60_000
_SIDE = 512
# A chunk is a whole slice, so a vertical cut is made of only so many, of so many bytes in all.
_MOST_SLICES, _READ_BYTES = 128, 2**29


class Pictures(NamedTuple):
    caption: str
    jpeg: str
    cuts: list[Cut]
    shape: str
    window: tuple[float, float]


def write_overview(place: str, path: Path, overwrite: bool, listener: Listener) -> None:
    standings = read_standings(place, checks=True)
    about = {s.place: read_attributes(s.place) or {} for s in standings}
    inputs = [pattern for store, found in about.items() for pattern in inputs_of(found, store)]
    allowance = min(_PAGE_BYTES // (3 * len(standings)), _PICTURE_BYTES)
    is_a_series, window, pictures = bool(step_places(place)), None, {}
    with writing(path, PAGE, inputs, overwrite) as file:
        # The steps of a series take the greys of the middle one, so that they can be compared.
        for standing in np.roll(np.array(standings), -(len(standings) // 2)):
            pictures[standing.place] = found = _pictures(standing, allowance, window)
            window = window or (found.window if found and is_a_series else None)
            listener.progress("Steps" if is_a_series else "Scans", len(pictures), len(standings))
        page = template("overview.html").render(
            name=shown(place),
            headline=f"{counted(len(standings), 'step' if is_a_series else 'scan')}: "
            f"{tally(standings)}",
            scans=[
                (s, about[s.place].get("input"), pictures[s.place]) for s in _by_doubt(standings)
            ],
            counted=counted,
            duration=duration_text,
        )
        file.write(as_bytes(page))


def _by_doubt(standings: Sequence[Standing]) -> list[Standing]:
    def rank(standing: Standing) -> tuple[bool, int]:
        return not standing.is_doubtful, STATES.index(standing.state) * standing.is_doubtful

    return sorted(standings, key=rank)


def _pictures(
    standing: Standing, allowance: int, window: tuple[float, float] | None
) -> Pictures | None:
    """None if it has no image that can be read. Of a series, they show the middle step."""
    steps = [step for step in step_places(standing.place) if is_begun(step)]
    store = steps[len(steps) // 2] if steps else members(standing.place)[0]
    if "reconstruction" not in children(store):
        return None
    try:
        with reading(store):
            images = arrays.open_array(store, "reconstruction")
            labels, statuses = (arrays.open_array(store, n)[:] for n in ("slice", "status"))
    except SliceReconError:
        return None
    solved = np.flatnonzero(~np.isin(statuses, (Status.PENDING, Status.FAILED)))
    most = int(np.clip(_READ_BYTES * len(labels) // images.nbytes, 3, _MOST_SLICES))
    rows = solved[np.unique(np.linspace(0, len(solved) - 1, min(most, len(solved))).astype(int))]
    lines, middle = {}, None
    for row in sorted(rows.tolist(), key=lambda row: abs(2 * row - len(labels))):
        try:
            image = images[row]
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
    of_step = f" of step {step_places(standing.place).index(store)}" if steps else ""
    return Pictures(
        f"Slice {labels[row]}{of_step}",
        jpeg(image, window, _SIDE, allowance),
        draw_cuts("Cut", lines, labels.tolist(), statuses, extent.tolist(), window, allowance),
        shape_text(images.shape),
        window,
    )
