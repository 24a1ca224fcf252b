"""A stage that stood still: a run of views that differ by noise alone, amid views that change."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common.robust import TINY_DOUBLE
from .detail import SIDE, Detail, SortedViews

# In radians. Views are averaged over this angle into blocks, which lessens their noise. The
# shortest stall that is warned of still has four of them.
_BLOCK = np.radians(2.5)
# Fewer blocks show no trend, either within a standstill or beside it.
_FEWEST_BLOCKS = 3
# The distance between two blocks is the energy of their difference, over the most that noise makes
# of it. With n independent values, that is its mean and this many times 1 / sqrt(n) of the mean:
# about 4 standard deviations of a chi-squared variable.
_SCATTER = 6
# Without noise, this share of the greatest energy stands in for it, well above rounding errors.
_ROUNDING = 1e-9
# A run is compared with the blocks that begin this part of its length away, and go on for as long
# as the run and so many more. Nearer ones may have moved too little.
_MARGIN_PART, _MORE_BLOCKS = 4, 2
# The first of those is at least this distance from a standstill. A lone thing also lingers where
# its trace turns, but slows down gently.
_ABRUPT = 5.0
# After a turning point the views repeat those before it. The blocks on its two sides are then
# nearer to each other than this share of their distance from it.
_REPEATED = 0.5
# A plate that is wider than the detector shows no change face on, but no detail either. So a
# standstill needs this share of the energy beside it, and this multiple of the noise.
_LEAST_DETAIL, _DETAIL_OVER_NOISE = 0.3, 10
# A round object that slips is alike in all views before that, and in all after. So the blocks
# beside a standstill must differ among themselves: at this percentile of their distances, by this
# share of their distance from it, and by the last number.
_MOVING_PERCENT, _LEAST_MOTION, _MOTION_OVER_NOISE = 65, 0.1, 2
# Creep is measured between so many parts of a run. Its last tenth is left out, since noise may
# hide the start of the motion there.
_CREEP_PARTS, _LAST_PART = 4, 10
# A standstill creeps by less than this. A turning point creeps by 0.3.
_MOST_CREEP = 0.2
# It is certain if it lasts this long, in radians, and creeps less than this.
_CERTAIN_ANGLE, _CERTAIN_CREEP = np.radians(35), 0.1


class Standstill(NamedTuple):
    """A run of views over which the stage seems not to have turned."""

    views: range
    # Whether no object could have caused it. Otherwise it only explains another sign of a fault.
    is_certain: bool


def find_standstill(views: SortedViews) -> Standstill:
    """Find the longest standstill at any scale, preferring one that is certain."""
    found = (run for scale in views.scales() for run in _standstills(views.detail(scale), views))
    return max(
        found, key=lambda run: (run.is_certain, len(run.views)), default=Standstill(range(0), False)
    )


def _standstills(detail: Detail, views: SortedViews) -> Iterator[Standstill]:
    size, (rows, total, samples) = max(1, round(_BLOCK / views.angle_step)), detail.values.shape
    count, noise = total // size, detail.noise / size
    if count < _FEWEST_BLOCKS:
        return
    blocks = detail.values[:, : count * size].reshape(rows, count, size, samples).mean(axis=2)
    blocks = blocks.transpose(1, 0, 2).reshape(count, -1).astype(float)
    products = blocks @ blocks.T
    energies = np.diagonal(products)
    chance = 2 * noise * (1 + _SCATTER * np.sqrt(detail.scale / (rows * samples * detail.spacing)))
    unit = chance + _ROUNDING * energies.max() + TINY_DOUBLE
    distances = (energies[:, None] + energies - 2 * products) / unit
    for first, stop in _runs_alike(distances):
        margin = max((stop - first) // _MARGIN_PART, 1)
        before, after, run = first - 1 - margin, stop + margin, slice(first, stop)
        has_both_sides = before >= 0 and after < count
        if has_both_sides and distances[before, after] < _REPEATED * distances[before, run].mean():
            continue
        is_long = (stop - first) * size * views.angle_step > _CERTAIN_ANGLE
        for beyond in (np.arange(before, -1, -1), np.arange(after, count)):
            if len(near := beyond[: _MARGIN_PART * margin + _MORE_BLOCKS]) < _FEWEST_BLOCKS:
                continue
            abruptness = float(distances[near[0], run].mean())
            least_detail = max(_LEAST_DETAIL * energies[near[0]], _DETAIL_OVER_NOISE * noise)
            motion = np.percentile(distances[np.ix_(near, near)], _MOVING_PERCENT)
            keeps_moving = motion > max(_LEAST_MOTION * abruptness, _MOTION_OVER_NOISE)
            if not (energies[run].mean() > least_detail and keeps_moving and abruptness > _ABRUPT):
                continue
            creep = _creep(blocks[run] if near[0] > first else blocks[run][::-1], blocks[near[0]])
            still = range(first * size, total if stop == count else stop * size)
            if creep < _MOST_CREEP and len(still) >= SIDE:
                yield Standstill(still, is_long and creep < _CERTAIN_CREEP)


def _creep(run: np.ndarray, beside: np.ndarray) -> float:
    """Measure how far a run's blocks move, as a share of their way to the block `beside` it."""
    way = beside - run.mean(axis=0)
    gone = (run @ way / (way @ way))[: len(run) - len(run) // _LAST_PART - 1]
    return float(np.ptp([part.mean() for part in np.array_split(gone, _CREEP_PARTS) if part.size]))


def _runs_alike(distances: np.ndarray) -> list[tuple[int, int]]:
    """Find the runs in which each block is, on average, within noise of the earlier ones."""
    places = np.arange(len(distances))
    # As (block, first): the sum of its distances to the blocks from `first` up to itself.
    sums = np.tril(distances)[:, ::-1].cumsum(axis=1)[:, ::-1]
    ends = np.vstack(
        [sums > np.maximum(places[:, None] - places, 1), np.ones(len(distances), bool)]
    )
    stops = ends.argmax(axis=0)
    is_new = stops > np.maximum.accumulate(np.r_[0, stops[:-1]])
    return [(int(k), int(stops[k])) for k in places[is_new & (stops - places >= _FEWEST_BLOCKS)]]
