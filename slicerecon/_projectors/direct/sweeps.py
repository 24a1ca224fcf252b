"""Rays, arranged in the order in which the CPU kernel meets them."""

from typing import NamedTuple

import numpy as np

from .cpu_kernels import GROUP
from .rays import Rays


class Sweep(NamedTuple):
    """The rays that cross the rows, or those that cross the columns.

    `groups[g]` holds the middles and slopes of GROUP neighbouring rays, and `guides[g]` the
    middle and slope of the outermost two. A run is a stretch of one view's bins, as (first
    group, end group, sinogram cell of the first group, cells from group to group), with its
    groups in their order along the lines.
    """

    runs: np.ndarray
    groups: np.ndarray
    guides: np.ndarray


def arrange(rays: Rays, flat: bool, pitch: int) -> Sweep:
    """Groups the rays that are `flat`, or the others, for the CPU kernel.

    `pitch` is the number of cells in a view of the padded sinogram.
    """
    runs, groups, guides = [], [np.empty((0, 2, GROUP))], [np.empty((0, 4))]
    count = 0
    for view in range(len(rays.flat)):
        edges = np.flatnonzero(np.diff(rays.flat[view] == flat, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            # The image's padding moves every pixel up by one.
            lines = np.stack([rays.middle[view, start:stop] + 1, rays.slope[view, start:stop]], 1)
            firsts = np.arange(0, len(lines), GROUP)
            outermost = [lines[firsts], lines[np.minimum(firsts + GROUP, len(lines)) - 1]]
            # Spare places in the last group take rays that stay in the padding.
            filled = np.concatenate([lines, np.tile([-1.0, 0.0], (-len(lines) % GROUP, 1))])
            step = 1 if rays.rising[view, start] else -1
            groups.append(filled.reshape(-1, GROUP, 2).transpose(0, 2, 1)[::step])
            guides.append(np.hstack(outermost[::step])[::step])
            cell = (view + 1) * pitch + 1 + start + firsts[::step][0]
            runs.append((count, count + len(firsts), cell, step * GROUP))
            count += len(firsts)
    return Sweep(
        np.array(runs, np.intp).reshape(-1, 4),
        np.ascontiguousarray(np.concatenate(groups, dtype=np.float32)),
        np.concatenate(guides, dtype=np.float32),
    )
