"""A stage that stood still: a run of views that differ by noise alone, amid views that change."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .detail import SIDE, Detail, SortedViews

# In radians. Views are averaged over this angle into blocks, which lessens their noise.
_BLOCK = np.radians(2.5)
# Beside a standstill, blocks differ by this multiple of what they may within it.
_ABRUPT = 5.0
# A standstill is plain if it lasts this long and creeps less. A turning point creeps by 0.3.
_LONG, _CREEP = np.radians(35), 0.1


class Standstill(NamedTuple):
    """A run of views over which the stage seems not to have turned."""

    views: range
    # Whether no object could have caused it. Otherwise it only explains another sign of a fault.
    is_plain: bool


def standstill(views: SortedViews) -> Standstill:
    """Find the longest standstill at any scale, preferring one that is plain."""
    found = (run for scale in views.scales() for run in _standstills(views.detail(scale), views))
    return max(
        found, key=lambda run: (run.is_plain, len(run.views)), default=Standstill(range(0), False)
    )


def _standstills(detail: Detail, views: SortedViews) -> Iterator[Standstill]:
    size, (rows, total, bins) = max(1, round(_BLOCK / views.turn)), detail.values.shape
    count, noise = total // size, detail.noise / size
    blocks = detail.values[:, : count * size].reshape(rows, count, size, bins).mean(axis=2)
    lines = blocks.transpose(1, 0, 2).reshape(count, -1).astype(float)
    products = lines @ lines.T
    energies = np.diagonal(products)
    # Between any two blocks, in units of the most that noise makes of it.
    chance = 2 * noise * (1 + 6 * np.sqrt(detail.scale / (rows * bins * detail.spacing)))
    apart = (energies[:, None] + energies - 2 * products) / (
        chance + 1e-9 * energies.max() + 1e-300
    )
    for first, stop in _runs_alike(apart):
        reach = max((stop - first) // 4, 1)
        before, after = first - 1 - reach, stop + reach
        # After a turning point, the views repeat those before it.
        if (
            before >= 0
            and after < count
            and apart[before, after] < apart[before, first:stop].mean() / 2
        ):
            continue
        is_long = (stop - first) * size * views.turn > _LONG
        for beyond in (np.arange(before, -1, -1), np.arange(after, count)):
            if len(near := beyond[: 4 * reach + 2]) < 3:
                continue
            # A lone thing lingers where its trace turns, but slows down gently.
            abruptness = float(apart[near[0], first:stop].mean())
            # A plate that is wider than the detector shows no change face on, but no detail either.
            has_detail = energies[first:stop].mean() > max(0.3 * energies[near[0]], 10 * noise)
            # A round object that slips is alike in all views before that, and in all after.
            goes_on = np.percentile(apart[np.ix_(near, near)], 65) > max(0.1 * abruptness, 2)
            if not (has_detail and goes_on and abruptness > _ABRUPT):
                continue
            towards = lines[first:stop] if near[0] > first else lines[first:stop][::-1]
            still = range(first * size, total if stop == count else stop * size)
            if (creep := _creep(towards, lines[near[0]])) < 2 * _CREEP and len(still) >= SIDE:
                yield Standstill(still, is_long and creep < _CREEP)


def _creep(run: np.ndarray, beside: np.ndarray) -> float:
    """How far the blocks of a run move already, as a share of their way to the one `beside` it."""
    way = beside - run.mean(axis=0)
    # The last tenth may hold the start of the motion, where noise hides that.
    gone = (run @ way / (way @ way))[: len(run) - len(run) // 10 - 1]
    return float(np.ptp([part.mean() for part in np.array_split(gone, 4) if part.size]))


def _runs_alike(apart: np.ndarray) -> list[tuple[int, int]]:
    """Find the runs of three blocks or more in which each is near the earlier ones."""
    places = np.arange(len(apart))
    # As (block, first): the sum of its distances to the blocks from `first` up to itself.
    sums = np.tril(apart)[:, ::-1].cumsum(axis=1)[:, ::-1]
    ends = np.vstack([sums > np.maximum(places[:, None] - places, 1), np.ones(len(apart), bool)])
    stops = ends.argmax(axis=0)
    is_new = stops > np.maximum.accumulate(np.r_[0, stops[:-1]])
    return [(int(k), int(stops[k])) for k in places[is_new & (stops - places >= 3)]]
