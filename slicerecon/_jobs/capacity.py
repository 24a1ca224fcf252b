"""Whether a job fits in memory and on its disk, judged from the input's headers alone."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

from .._calibrate.recipe import ConeBeam, Measurement, Recipe
from .._calibrate.sampling import sample_rows
from .._calibrate.survey import Survey
from .._common.limits import memory_limit
from .._common.names import is_url
from .._common.text import counted, size_text
from .._errors import SliceReconError
from .._settings import select
from .._tasks.cone_stages import stage_bytes
from .._tasks.memory import parse_limit, usable_bytes
from .request import Request

# Instruments take a few hundred at most, or a few beside each view.
_MOST_FIELDS, _FIELDS_A_VIEW = 10_000, 4
# Deciding holds each value of its sample as it is stored, and three times as float32.
_DECIDING_BYTES = 12
# A slab is held as it is read, and as it is written.
_SLAB_COPIES = 2
# Noisy floats hardly compress, but a simulation's blank margins may shrink this much.
_BEST_COMPRESSION = 4
# A job below this finds a full disk within seconds anyway.
_SMALL_OUTPUT = 10**9
# A need below this is let pass. A limit too low for it is too low for any solve, and is refused
# later with the figure to give.
_NEGLIGIBLE_BYTES = 2**27


def draft_recipe(found: Survey, request: Request) -> Recipe:
    """Draft a recipe of the right sizes before any value is read."""
    (height, views, width), binning = found.frames.data.shape, request.reading.bin
    count = height // min(binning, height)
    rows, geometry = (
        select(request.volume.slices, count),
        found.geometry.binned(min(binning, width)),
    )
    truth = found.frames.data if found.is_a_volume else found.frames.truth
    recipe = Recipe(
        axes=found.axes,
        count=count,
        first=rows.start,
        labels=tuple(rows),
        centers=(_draft_center(found, request, geometry.bins),) * len(rows),
        geometry=geometry.as_fans,
        decisions=(),
        truth_shape=(truth.shape[1], truth.shape[2]) if truth else None,
        simulation=found.simulation,
    )
    if geometry.beam == "cone":
        beam = ConeBeam(center=recipe.centers[0], middle_row=(count - 1) / 2)
        recipe = replace(recipe, cone=beam)
    if found.is_a_volume:
        return replace(recipe, object_shape=recipe.truth_shape)
    return replace(recipe, measurement=Measurement(views=tuple(range(views))))


def _draft_center(found: Survey, request: Request, bins: int) -> float:
    """Return `--center` among the binned `bins`, since it sets the grid; or else their middle."""
    told, middle = request.reading.center, (bins - 1) / 2
    if found.is_a_volume or not isinstance(told, float):
        return middle
    center = (told - found.frames.first_bin + 0.5) / request.reading.bin - 0.5
    return center if 0 <= center <= bins - 1 else middle


def check_reading(found: Survey, request: Request) -> None:
    """Refuse an input whose sample, or whose thinnest slab, would not fit in memory."""
    frames, (_, views, bins) = found.frames, found.frames.data.shape
    fields = {"flat": frames.flats, "dark": frames.darks}
    for kind, stack in fields.items():
        if stack and stack.shape[1] > (most := max(_MOST_FIELDS, _FIELDS_A_VIEW * views)):
            raise SliceReconError(
                f"{stack.name} claims {counted(stack.shape[1], kind)}; the limit is {most:,}. "
                f"Give others with --{kind}, or give --{kind} none"
            )
    stacks = [frames.data, *filter(None, fields.values())]
    rows = 1 if found.is_a_volume else len(sample_rows(frames.data))
    sample = sum(rows * s.shape[1] * bins * (s.dtype.itemsize + _DECIDING_BYTES) for s in stacks)
    slab = _SLAB_COPIES * max(stack.least_slab(stack.storage_axis) for stack in stacks)
    limit, asked = memory_limit(), request.cluster.memory_limit
    of_worker = limit if asked is None else min(parse_limit(asked), limit)
    for need, room, who in ((sample, limit, "this process"), (slab, of_worker, "a worker")):
        if need > max(usable_bytes(room), _NEGLIGIBLE_BYTES):
            largest = max(stacks, key=lambda stack: stack.nbytes)
            raise SliceReconError(
                f"{largest.name} claims {size_text(largest.nbytes)} of values, and reading them "
                f"needs {size_text(need)} of memory, but {who} has "
                f"{size_text(max(usable_bytes(room), 0))} to spare; check the file, or run with "
                "more memory"
            )


def check_cone(recipe: Recipe, room: float) -> None:
    """Refuse a cone whose slabs do not fit in the `room` of a worker."""
    if recipe.cone and (need := stage_bytes(recipe)) > max(room, _NEGLIGIBLE_BYTES):
        raise SliceReconError(
            f"a slab of this cone needs {size_text(need)} of memory, but a worker has "
            f"{size_text(max(room, 0))} to spare; use fewer --workers, a higher --memory-limit, "
            "or --bin"
        )


def check_disk(place: str, recipe: Recipe, stores_scan: bool, images: int = 0) -> None:
    """Refuse a new store that cannot fit, however well it compresses.

    `images` is the number of pixels that the results hold for each slice.
    """
    pixels = recipe.geometry.bins * len(recipe.geometry.angles_rad)
    pixels += math.prod(recipe.truth_shape or (0,))
    need = 4 * len(recipe.labels) * (pixels * stores_scan + images)
    if is_url(place) or need < _SMALL_OUTPUT:
        return
    disk = shutil.disk_usage(next(path for path in Path(place).parents if path.exists()))
    # Some network file systems state no size.
    if disk.total and need > _BEST_COMPRESSION * disk.free and not Path(place).exists():
        raise SliceReconError(
            f"the job would write {size_text(need)}, but its disk has {size_text(disk.free)} free; "
            "choose another disk with -o, or do less with --slices or --bin"
        )
