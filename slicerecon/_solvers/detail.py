"""Small features: what FBP with Hann's window shows clearly is put back into the default's image.

Wiener's filter is fitted to the mean spectrum, in which a few small pores count for nothing. So
the detail that Hann's window passes, and that filter does not, is back projected by itself. It is
added where it stands out from its own noise.
"""

import math

import numpy as np

from .._geometry import bins_per_pixel, field_radius, is_offset_scan
from .._projectors.arrays import Arrays, even_runs, tables
from .._projectors.filters import view_weights
from .._projectors.pair import Routine, Vector
from .clarity import above_noise
from .fbp import WINDOWS
from .slices import Slice, disc
from .wiener import overlap

# A filter that lacks less than this of Hann's gain at any frequency hides nothing.
_NEGLIGIBLE = 0.1
# In pixels: the noise is measured in tiles so wide, and the detector's edges ring so far inwards.
_TILE, _RIM = 16, 4
# In deviations of the noise. What passes for clear by chance peaks at about 4, and must stay under
# half of the object's value, or a threshold would take it for a pore.
_LEAST_DEPTH = 8
# Real noise has tails and stripes that its spectrum does not show.
_UNFORESEEN = 1.15


def clear_detail(slice_: Slice, size: float, tau: float) -> Routine[Vector | None]:
    """Returns what to add to an image of this norm, or None if nothing can be clear."""
    wiener, geometry, arrays = slice_.wiener, slice_.geometry, slice_.arrays
    f, summary = wiener.frequencies, slice_.problem.summary
    assert summary and summary.depths
    lacking = np.maximum(WINDOWS["hann"](f) * np.sinc(f) ** 2 - wiener.goal, 0)
    if lacking.max() < _NEGLIGIBLE:
        return None
    window = wiener.window(lacking)
    least = max(tau, 1) * _deviation(slice_, f * window(f) * np.sinc(f) ** 2)
    # Noise is greatest behind the thickest part, and where an offset scan sees a point only once.
    most = least * summary.depths.noise_contrast * math.sqrt(2 if is_offset_scan(geometry) else 1)
    # The object's usual value, which a void in it lacks, is its energy over its mass.
    mass = summary.mean_view.sum(dtype=float) / slice_.scale / bins_per_pixel(geometry)
    if not size**2 > _LEAST_DEPTH * most * mass > 0:
        return None
    moving = yield from arrays.together(_less_the_mean_view, slice_.without_metal)
    detail = yield from slice_.windowed_image(moving, window)
    radius = math.floor(field_radius(geometry)) - _RIM
    return (yield from arrays.together(_where_clear, detail, least, _UNFORESEEN * most, radius))


def _less_the_mean_view(arrays: Arrays, block: Vector) -> Vector:
    """The mean view holds the stripes, whose rings would pass for detail near the axis."""
    return block - arrays.mean_view(block)[:, None]


def _deviation(slice_: Slice, response: np.ndarray) -> float:
    """Returns the noise of an FBP whose filter has this response in each band."""
    noise, geometry = slice_.plain_noise, slice_.geometry
    bands = noise.bands
    # Signal that the views sample too sparsely becomes streaks, which count as noise.
    streaks = np.maximum(1 - 2 * overlap(geometry) / bands.frequencies, 0) * bands.signal
    of_a_view = np.average(
        response**2 * (noise.understated * bands.noise + streaks), 0, bands.sizes
    )
    weights = view_weights(geometry.angles_rad, np.pi) * np.pi / geometry.views
    return bins_per_pixel(geometry) * math.sqrt(of_a_view * (weights @ weights))


def _where_clear(
    arrays: Arrays, details: Vector, least: Vector, most: Vector, radius: int
) -> Vector:
    xp, (count, rows, columns) = arrays.xp, details.shape
    (down, tile_of_row), (across, tile_of_column) = _tiles(arrays, rows), _tiles(arrays, columns)
    means = arrays.run_means(arrays.run_means(xp.abs(details), down, 1), across, 2)
    # The image tells how the noise varies, within bounds, since dense pores would pass for noise.
    noise = xp.minimum(xp.maximum(math.sqrt(math.pi / 2) * means.reshape(count, -1), least), most)
    noise = noise.reshape(means.shape).take(tile_of_column, axis=2).take(tile_of_row, axis=1)
    clear = above_noise(arrays, details, noise)
    return clear.reshape(count, -1) * disc(arrays, (rows, columns), radius)


@tables
def _tiles(arrays: Arrays, length: int) -> tuple[tuple[tuple[int, int], ...], Vector]:
    """Divides an axis into tiles, and gives each pixel's."""
    runs = even_runs(length, max(length // _TILE, 1))
    return runs, arrays.table(np.repeat(np.arange(len(runs)), np.diff(runs)[:, 0]), np.intp)
