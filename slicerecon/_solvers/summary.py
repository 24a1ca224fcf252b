"""What is known of each sinogram of a block before it is solved, from one look at the block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._geometry import Geometry
from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .truncation import shaded_edges, view_ends
from .weights import Depths, beam_profiles, depth_quantiles


class Summary(NamedTuple):
    """A sinogram's figures, on the host."""

    # The greatest magnitude, which is 0 if it is blank, and not finite if any value is not.
    peak: float
    is_truncated: bool
    # Whether the shadow meets the detector's edge at all, so that the image's corners may be full.
    leaves_the_field: bool
    mean_view: np.ndarray
    depths: Depths | None


@np.errstate(all="ignore")
def summarise(
    arrays: Arrays,
    block: Vector,
    geometries: Sequence[Geometry | None],
    open_beams: Sequence[np.ndarray | None] | None,
) -> list[Summary]:
    """Summarises a block of sinograms. Only with `open_beams` are their depths measured."""
    highest, lowest = block.max(axis=1).max(axis=1), block.min(axis=1)
    parts = [highest, lowest, arrays.mean_view(block), view_ends(arrays, block)]
    if open_beams is not None:
        beams, shortfalls = beam_profiles(open_beams, block.shape[2])
        parts += depth_quantiles(arrays, block, highest, shortfalls)
    highest, lowest, profiles, ends, *sampled = arrays.all_to_host(*parts)
    peaks = np.maximum(highest, -lowest.min(axis=1))
    # A maximum may pass over NaN, which no mean does.
    peaks[np.isnan(profiles).any(axis=1)] = np.nan
    depths: Sequence[Depths | None] = [None] * len(block)
    if sampled:
        depths = list(map(Depths, sampled[0].tolist(), beams.tolist(), shortfalls, sampled[1]))
    truncated, grazed = shaded_edges(profiles.astype(float), ends, geometries)
    return list(map(Summary, peaks.tolist(), truncated.tolist(), grazed.tolist(), profiles, depths))
