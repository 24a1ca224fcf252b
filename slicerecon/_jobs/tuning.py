"""A volume's tuning and coupling, from a sample of the whole input, whatever is wanted of it."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.ndimage

from .._calibrate.contrast import quick_contrast
from .._calibrate.frames import Frames
from .._calibrate.recipe import Recipe
from .._calibrate.sampling import Gather, read_rows, rows_with_an_object, sample_rows, spread
from .._common.cores import on_all_cores
from .._errors import SliceReconError
from .._functions import UserFunction
from .._geometry import Geometry
from .._projectors.arrays import HOST, at_once
from .._settings import SolverSettings
from .._solvers.algorithm import Algorithm, resolve
from .._solvers.coupling import HALO, RUN, AxialFilter
from .._solvers.extrapolation import Overhang
from .._solvers.fbp import overhang
from .._solvers.noise import Noise
from .._solvers.slices import Slice
from .._solvers.tuning import Tuning
from .._store import places
from .._store.scans import Record
from .._tasks.batches import SliceInput
from .._tasks.sources import Neighbourhood, corrected
from .._tasks.stages import rows_read
from .reading import read_slices

# The sample reads about so many bytes at most, and so many runs of neighbouring slices.
_MOST_BYTES, _MOST_RUNS = 2**28, 4
# A slice with less contrast than this share of the sample's greatest counts as empty. It has
# under 1/400 of that one's power, so it would only dilute the mean signal.
_FAINT = 0.05
# Neighbours are alike if they differ by less than this share of what distant slices do. The
# volumes of the benchmark `volumes` have 0.03 at most, and stacks of unrelated slices 0.85 to 1.
_ALIKE, _VIEWS_COMPARED = 0.4, 12


def tuned(
    recipe: Recipe,
    frames: Frames,
    choices: Sequence[SolverSettings],
    is_compared: bool,
    gather: Gather | None,
    correction: UserFunction | None = None,
) -> Recipe:
    """Add to a recipe the tuning and couplings that these settings need of the whole volume.

    The first of the `choices` has the job's noise level.
    """
    asked = {c.tuning for c in choices if is_compared or resolve(c).has_auto_parts}
    recipe = with_axial_correlation(recipe, frames) if "auto" in asked else recipe
    is_one = "auto" in asked and bool(recipe.are_neighbours_alike)
    kinds = sorted({choice.prior != "tikhonov" for choice in choices if choice.across_slices})
    if not (is_one or "volume" in asked or kinds):
        return recipe
    has_counts = bool(frames.open_beam) or recipe.measurement.signal == "counts"
    settings = SolverSettings(noise_level=choices[0].noise_level)
    algorithm = resolve(settings, has_counts=has_counts, is_pixelated=bool(recipe.object_shape))
    sample, geometry = _slices_with_an_object(frames, recipe, gather), recipe.geometry.of_slice
    runs, couplings = _runs(frames, recipe, list(sample), gather) if kinds else [], []
    runs = [own for run in runs if len(own := _corrected(run, correction, geometry)) == len(run)]
    for keeps_edges in kinds:
        coupling = AxialFilter.of(
            [[r.sinogram for r in run] for run in runs], geometry, keeps_edges
        )
        middles = [_middle_of(run, coupling) for run in runs]
        tuning = _tuning_of(middles, geometry, replace(algorithm, coupling=coupling))
        couplings.append(replace(coupling, tuning=tuning))
    tuning = _tuning_of(
        _corrected(list(sample.values()), correction, geometry), geometry, algorithm
    )
    return replace(recipe, tuning=tuning, is_one_volume=is_one, couplings=tuple(couplings))


def with_axial_correlation(recipe: Recipe, frames: Frames) -> Recipe:
    """Add to a measured scan's recipe whether its neighbouring slices are alike, unless known."""
    if recipe.simulation or recipe.count < 2 or recipe.are_neighbours_alike is not None:
        return recipe
    return replace(recipe, are_neighbours_alike=_are_neighbours_alike(frames, recipe))


def with_stored_correlation(recipe: Recipe, store: str) -> Recipe:
    """Take from a scan store whether the neighbouring slices of its raw input were alike.

    Its own values may say otherwise: raw views are compared without their mean over the angles,
    and before the logarithm and the corrections have changed their noise.
    """
    if recipe.count < 2:
        return recipe
    with places.accessing(store):
        kept = places.read_attributes(f"{store}/recipe") or {}
    # A series' steps, and the scans of earlier releases, record only that they are one volume.
    return replace(
        recipe, are_neighbours_alike=kept.get("is_one_volume") or kept.get("are_neighbours_alike")
    )


def _corrected(
    records: list[Record], correction: UserFunction | None, geometry: Geometry
) -> list[Record]:
    """Apply a user's correction, and leave out the slices for which it fails."""
    found = []
    for record in records:
        with contextlib.suppress(SliceReconError):
            found.append(corrected(record, correction, geometry))
    return found


def _tuning_of(
    records: Sequence[Record], geometry: Geometry, algorithm: Algorithm
) -> Tuning | None:
    def measured(record: Record) -> tuple[Noise, float, bool, Overhang | None]:
        problem = SliceInput.of(record, geometry, (algorithm,)).problem(geometry)
        at_once((slice_ := Slice(problem, algorithm, HOST)).measure())
        norm = at_once(HOST.norm(HOST.to_device(problem.data).reshape(-1)))
        beyond = overhang(problem.data, geometry) if slice_.leaves_the_field else None
        return slice_.plain_noise.scaled(slice_.scale), norm, slice_.is_starved, beyond

    if not records:
        return None
    noises, norms, starved, beyond = zip(*on_all_cores(measured, records), strict=True)
    return Tuning.of(noises, norms, 2 * sum(starved) > len(noises), list(filter(None, beyond)))


def _runs(
    frames: Frames, recipe: Recipe, rows: list[int], gather: Gather | None
) -> list[list[Record]]:
    """Read runs of neighbouring slices, around some of these rows."""
    length, geometry = min(RUN, recipe.count), recipe.geometry.of_slice
    most = int(np.clip(_MOST_BYTES // (8 * RUN * geometry.views * geometry.bins), 1, _MOST_RUNS))
    middles = [rows[place] for place in spread(len(rows), most)] if rows else []
    firsts = sorted({int(np.clip(row - HALO, 0, recipe.count - length)) for row in middles})
    found = _read(
        frames, recipe, sorted({first + k for first in firsts for k in range(length)}), gather
    )
    runs = [[found[first + k] for k in range(length) if first + k in found] for first in firsts]
    return [run for run in runs if len(run) == length and run[length // 2].sinogram.any()]


def _middle_of(run: list[Record], coupling: AxialFilter) -> Record:
    found = Neighbourhood(HOST, enumerate(run), HALO).take(len(run) // 2, coupling)
    assert isinstance(found, Record)
    return found


def _read(
    frames: Frames, recipe: Recipe, rows: list[int], gather: Gather | None
) -> dict[int, Record]:
    """Read the slices that are readable and finite. Workers will report the others."""
    found: dict[int, Record] = {}
    for part in [[row] for row in rows] if frames.data.storage_axis == 0 else filter(None, [rows]):
        with contextlib.suppress(SliceReconError):
            found |= {read.row: read.record for read in read_slices(frames, recipe, part, gather)}
    return {row: record for row, record in found.items() if np.isfinite(record.sinogram).all()}


def _slices_with_an_object(
    frames: Frames, recipe: Recipe, gather: Gather | None
) -> dict[int, Record]:
    data, tall = frames.data, recipe.measurement.binning[0]
    strip = (
        len(rows_read(frames, recipe, range(middle := recipe.count // 2, middle + 1)))
        * data.nbytes
        // data.shape[0]
    )
    most = int(np.clip(_MOST_BYTES // strip, 1, len(sample_rows(data))))
    found: dict[int, tuple[float, Record]] = {}

    def read(rows: list[int]) -> None:
        for row, record in _read(frames, recipe, rows, gather).items():
            if shown := quick_contrast(record.sinogram):
                found[row] = shown, record

    read(spread(recipe.count, most))
    if len(found) < min(3, most) and recipe.count > most and not recipe.to_simulate:
        with contextlib.suppress(SliceReconError):
            others = {min(row // tall, recipe.count - 1) for row in rows_with_an_object(data, most)}
            if others - set(found):
                read(sorted(others - set(found)))
    least = _FAINT * max((shown for shown, _ in found.values()), default=0)
    return {row: record for row, (shown, record) in sorted(found.items()) if shown > least}


def _are_neighbours_alike(frames: Frames, recipe: Recipe) -> bool:
    """Tell whether the slices form one volume, from a few raw views smoothed across the bins."""
    height, _, bins = frames.data.shape
    kept = recipe.measurement.views
    views = [kept[k] for k in spread(len(kept), _VIEWS_COMPARED)]
    firsts = spread(height - 1, len(sample_rows(frames.data)))
    rows = sorted({*firsts, *(row + 1 for row in firsts)})
    try:
        values = read_rows(frames.data.taken(sorted(views), axis=1), rows).astype(float)
    except SliceReconError:
        return False
    if recipe.measurement.signal != "attenuation":
        # The detector's own pattern is the same in every view.
        with np.errstate(invalid="ignore"):
            values -= values.mean(axis=1, keepdims=True)
    lines, width = dict(zip(rows, values, strict=True)), max(bins // 32, 2)

    def apart(one: int, other: int) -> tuple[float, float]:
        """Return the variance of two rows' smoothed difference, and the noise's share in it."""
        difference = lines[one] - lines[other]
        # A second difference of white noise has 1 + 4 + 1 times its variance.
        noise = np.mean(np.diff(difference, 2) ** 2) / 6 / width if bins > 2 else 0.0
        return float(np.mean(scipy.ndimage.uniform_filter1d(difference, width) ** 2)), float(noise)

    with np.errstate(all="ignore"):
        near = np.array([apart(row, row + 1) for row in firsts])
        far = np.array(
            [apart(*pair) for pair in zip(rows, np.roll(rows, len(rows) // 2), strict=True)]
        )
    near, far = (pairs[np.isfinite(pairs).all(axis=1)] for pairs in (near, far))
    if not len(near) or not len(far):
        return False
    (difference, noise), (distant, distant_noise) = near.mean(axis=0), far.mean(axis=0)
    return bool(difference - 2 * noise <= _ALIKE * max(distant - distant_noise, 0))
