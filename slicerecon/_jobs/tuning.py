"""A volume's tuning, from a sample of the whole input that is the same whatever is wanted of it."""

import contextlib
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from .._errors import SliceReconError
from .._projectors.arrays import HOST
from .._recipe.centering import contrast
from .._recipe.frames import Frames
from .._recipe.recipe import Recipe
from .._recipe.sample import Gather, read_rows, rows_with_an_object, sample_rows, spread
from .._settings import SolverSettings
from .._solvers.algorithm import resolve
from .._solvers.problem import Problem
from .._solvers.slices import Slice
from .._solvers.truncation import is_truncated
from .._solvers.tuning import Tuning
from .._store.scans import Record
from .reading import detector_rows, read_slices

# Of the input, where each slice is made from many of the detector's rows.
_MOST_BYTES = 2**28
# A slice with less contrast than this share of the sample's greatest counts as empty.
_FAINT = 0.05
# Neighbours are alike if they differ by less than this share of what distant slices do.
_ALIKE, _VIEWS_COMPARED = 0.4, 12


def tune(
    frames: Frames, recipe: Recipe, choices: Sequence[SolverSettings], gather: Gather
) -> tuple[Tuning | None, bool]:
    """And whether `auto` takes it. None where nothing asks for it, or no slice shows an object.

    The first of `choices` has the job's noise level.
    """
    asked = {choice.tuning for choice in choices}
    may_be_a_volume = recipe.simulation is None and recipe.count > 1 and "auto" in asked
    is_a_volume = may_be_a_volume and _are_neighbours_alike(frames, recipe)
    if not is_a_volume and "volume" not in asked:
        return None, False
    has_counts = bool(frames.open_beam) or recipe.measurement.signal == "counts"
    algorithm = resolve(
        SolverSettings(noise_level=choices[0].noise_level),
        has_counts=has_counts,
        is_pixelated=bool(recipe.object_shape),
    )
    noises, norms, geometry = [], [], recipe.geometry.of_slice
    for sinogram, noise_norm, _, beam in _slices_with_an_object(frames, recipe, gather):
        known, is_cut = noise_norm if 0 <= noise_norm < np.inf else None, is_truncated(sinogram)
        problem = Problem(sinogram, geometry.shape, geometry, known, None, beam, is_cut)
        slice_ = Slice(problem, sinogram, algorithm, HOST)
        noises.append(slice_.plain_noise.scaled(slice_.scale))
        norms.append(float(np.linalg.norm(sinogram.astype(float))))
    tuning = Tuning.of(noises, norms) if noises else None
    return tuning, is_a_volume


def _slices_with_an_object(frames: Frames, recipe: Recipe, gather: Gather) -> list[Record]:
    data, tall = frames.data, recipe.measurement.binning[0]
    strip = len(detector_rows(frames, recipe, recipe.count // 2)) * data.nbytes // data.shape[0]
    most = int(np.clip(_MOST_BYTES // strip, 1, len(sample_rows(data))))
    found: dict[int, tuple[float, Record]] = {}

    def read(rows: list[int]) -> None:
        # Workers will report the slices that cannot be read, and solve the rest.
        for part in [[row] for row in rows] if data.storage_axis == 0 else [rows]:
            with contextlib.suppress(SliceReconError):
                for row, _, record, _ in read_slices(frames, recipe, part, gather):
                    some = record.sinogram[:: len(record.sinogram) // 200 + 1]
                    if np.isfinite(record.sinogram).all() and (shown := contrast(some)):
                        found[row] = shown, record

    read(spread(recipe.count, most))
    if len(found) < min(3, most) and recipe.count > most and not recipe.to_simulate:
        with contextlib.suppress(SliceReconError):
            others = {min(row // tall, recipe.count - 1) for row in rows_with_an_object(data, most)}
            if others - set(found):
                read(sorted(others - set(found)))
    least = _FAINT * max((shown for shown, _ in found.values()), default=0)
    return [record for _, (shown, record) in sorted(found.items()) if shown > least]


def _are_neighbours_alike(frames: Frames, recipe: Recipe) -> bool:
    """Judged by a few views of the raw values, smoothed across the detector."""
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
        values -= values.mean(axis=1, keepdims=True)
    lines, width = dict(zip(rows, values, strict=True)), max(bins // 32, 2)

    def apart(one: int, other: int) -> tuple[float, float]:
        """The variance of their smoothed difference, and the noise's share in it."""
        difference = lines[one] - lines[other]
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
