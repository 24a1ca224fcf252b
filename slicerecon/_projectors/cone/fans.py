"""From a cone scan to the fan sinogram that each of its slices would have given.

    x = FDK(b) + (w - FDK(A_cone w))          w = FDK(b), without its faint streaks
    fan[k] = b[k] + (A_fan x[k] - (A_cone x)[k])

The difference in the second line moves what the scan shows to its true height. Whatever no image
explains, noise above all, stays in its row, where the automatic rules measure it.

A circular orbit, and a short scan the more, misses planes that lie nearly level, so FDK smears
what is flat on top. The bracket in the first line is what FDK would lose of w, and so gives back
what it lost of the object's strong edges (Hsieh's two passes, Proc. SPIE 3979, 2000). The scan
cannot tell that part from nothing. It is smooth, and is made on a coarse grid. A short scan
loses more, so its w is made again from that x.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._geometry import is_full_turn
from ..arrays import HOST, Arrays
from ..pair import Vector
from .fdk import RampFilter, fdk, restore
from .geometry import ConeGeometry
from .projector import ConeProjector, Fill, filler

# The second pass has at most so many pixels across, and two views for each.
_COARSE_WIDTH = 256
# Of total variation denoising: its rounds, each of which reaches a slice further, and its weight
# as a share of the object's attenuation. Both were settled on foams of spheres.
_ROUNDS, _WEIGHT = 6, 0.1

# A row of the cone scan and its number, to the fan sinogram of that slice.
ToFan = Callable[[Vector, int], Vector]


def usual_attenuation(sinograms: Iterable[np.ndarray]) -> float:
    """Estimate attenuation per pixel, from the uniform disc with the same sums and squares."""
    found = []
    for sinogram in sinograms:
        views = sinogram[:: len(sinogram) // 32 + 1].astype(float)
        # Products of neighbours, since noise adds to squares.
        total, squares = views.sum(axis=1).mean(), (views[:, 1:] * views[:, :-1]).sum(axis=1).mean()
        if total > 0:
            # A disc's view sums to pi r^2 mu, and its squares to 16 r^3 mu^2 / 3.
            found.append((3 * squares / 16) ** 2 * (np.pi / total) ** 3)
    return float(np.median(found)) if found else 0.0


@dataclass(frozen=True)
class Conversion:
    """The conversion of a cone's rows to fan sinograms.

    A slice's sinogram does not depend on which others are made with it.
    """

    cone: ConeGeometry
    is_truncated: bool
    # As `usual_attenuation` gives it.
    attenuation: float
    arrays: Arrays = HOST

    @cached_property
    def ramp(self) -> RampFilter:
        return RampFilter(self.cone, self.is_truncated, self.arrays)

    @cached_property
    def projector(self) -> ConeProjector:
        return ConeProjector(self.cone, self.arrays)

    @property
    def factor(self) -> int:
        """How many pixels across make one of the coarse grid."""
        return -(-self.cone.fan.shape[0] // _COARSE_WIDTH)

    @cached_property
    def coarse(self) -> ConeGeometry:
        return self.cone.binned(self.factor)

    def slices_for(self, wanted: range) -> range:
        """Return the slices whose FDK images go into the sinograms of the `wanted` ones."""
        spanned = self._coarse_spans(wanted)[-1]
        return self.cone.within(range(spanned.start * self.factor, spanned.stop * self.factor))

    def rows_for(self, wanted: range) -> range:
        """Return the detector's rows that go into the sinograms of the `wanted` slices."""
        return self.cone.within(self.cone.rows_through(self.slices_for(wanted)))

    def shrunk(self, images: Vector) -> Vector:
        """Bin restored images of (slice, y, x) onto the coarse grid."""
        arrays, factor, width = self.arrays, self.factor, images.shape[1]
        coarse = self.coarse.fan.shape[0]
        edges = np.clip(np.arange(coarse + 1) * factor - (factor * coarse - width) // 2, 0, width)
        runs, images = tuple(pairwise(edges.tolist())), arrays.to_device(images)
        means = arrays.run_means(arrays.run_means(images, runs, 1), runs, 2)
        # Values are per pixel, and these pixels are larger.
        return means * arrays.to_device(np.outer(np.diff(edges), np.diff(edges)) / factor)

    def to_fans(self, fill: Fill, shrunk: Vector, wanted: range) -> ToFan:
        """Prepare the function that turns each of the `wanted` rows into its fan sinogram.

        `fill` gives the restored images, and `shrunk` those of `slices_for(wanted)`.
        """
        arrays, cone, rows = self.arrays, self.cone, self._coarse_spans(wanted)[0]
        lost = self._lost(shrunk, wanted)
        differences = self.projector.forward(fill, wanted, as_difference=True)
        bins, shares = _between(np.arange(cone.fan.bins), self.factor, range(lost.shape[1]))
        left, right = (arrays.table(column, np.intp) for column in bins.T)
        of_left, of_right = arrays.to_device(1 - shares), arrays.to_device(shares)
        slants = arrays.to_device(cone.slant(wanted))

        def to_fan(sinogram: Vector, row: int) -> Vector:
            ((below, above),), (up,) = (
                found.tolist() for found in _between(np.array([row]), self.factor, rows)
            )
            coarse = lost[:, :, below] * (1 - up) + lost[:, :, above] * up
            fan = sinogram / slants[row - wanted.start] + differences[:, :, row - wanted.start]
            return arrays.to_device(fan + coarse[:, left] * of_left + coarse[:, right] * of_right)

        return to_fan

    def in_memory(self, rows: Vector, wanted: range) -> tuple[list[Vector], Vector]:
        """Make the fan sinograms and FDK images, from `rows_for(wanted)` as (row, view, bin)."""
        first, slices = self.rows_for(wanted).start, self.slices_for(wanted)
        volume = fdk(self.projector, self.ramp, rows, first, slices)
        images = _part(volume, slices, wanted).transpose(2, 0, 1).copy()
        restore(self.arrays, self.cone, volume.transpose(2, 0, 1))
        shrunk = self.shrunk(volume.transpose(2, 0, 1))
        to_fan = self.to_fans(filler(volume, slices.start), shrunk, wanted)
        return [to_fan(rows[row - first], row) for row in wanted], images

    def _coarse_spans(self, wanted: range) -> list[range]:
        """The coarse rows around the wanted ones, and their slices; then those slices with all that
        each earlier pass needs for them."""
        coarse, factor, more = self.coarse, self.factor, int(self.factor > 1)
        rows = coarse.within(range(wanted[0] // factor - more, wanted[-1] // factor + 1 + more))
        spans = [rows, coarse.within(coarse.slices_along(rows))]
        for _ in range(1 if is_full_turn(coarse.fan.angles_rad) else 2):
            through = coarse.within(coarse.rows_through(coarse.within(_widened(spans[-1], more))))
            spans.append(coarse.within(_widened(coarse.slices_along(through), _ROUNDS)))
        return spans

    def _lost(self, shrunk: Vector, wanted: range) -> Vector:
        """What the later passes add to the coarse rows, as (view, bin, row)."""
        arrays, factor, (rows, *spans) = self.arrays, self.factor, self._coarse_spans(wanted)
        runs = tuple((k, min(k + factor, len(shrunk))) for k in range(0, len(shrunk), factor))
        volume = arrays.to_device(arrays.run_means(shrunk, runs, 0).transpose(1, 2, 0))
        lost: Vector = 0.0
        for given, slices in pairwise(spans[::-1]):
            lost = self._lost_of(_part(volume, spans[-1], given) + lost, given, slices)
        return ConeProjector(self.coarse, arrays).forward(filler(lost, spans[0].start), rows, True)

    def _lost_of(self, volume: Vector, given: range, slices: range) -> Vector:
        """What FDK would lose, in these coarse `slices`, of a volume's strong edges."""
        arrays, coarse, is_binned = self.arrays, self.coarse, self.factor > 1
        made = coarse.within(_widened(slices, is_binned))
        rows, disc = coarse.within(coarse.rows_through(made)), arrays.to_device(coarse.disc)
        clean = _denoised(arrays, volume, _WEIGHT * self.attenuation * self.factor)
        clean *= disc[:, :, None]
        angles = np.sort(coarse.fan.angles_rad)[:: max(coarse.fan.views // (2 * _COARSE_WIDTH), 1)]
        fewer = replace(coarse, fan=replace(coarse.fan, angles_rad=angles.tolist()))
        projector, ramp = ConeProjector(fewer, arrays), RampFilter(fewer, False, arrays)
        views = projector.forward(filler(clean, given.start), rows).transpose(2, 0, 1)
        views = views * arrays.to_device(fewer.slant(rows)[:, None])
        again = fdk(projector, ramp, views, rows.start, made)
        restore(arrays, fewer, again.transpose(2, 0, 1))
        lost = _part(clean, given, made) - again
        # The coarse grid's own blur is no part of what the fine one lost.
        blur = arrays.table([0.25, 0.5, 0.25], float)
        for axis in range(3 if is_binned else 0):
            lost = arrays.ndimage.correlate1d(lost, blur, axis, mode="nearest")
        return _part(lost, made, slices) * disc[:, :, None]


def _part(volume: Vector, slices: range, wanted: range) -> Vector:
    return volume[:, :, wanted.start - slices.start : wanted.stop - slices.start]


def _denoised(arrays: Arrays, volume: Vector, weight: float) -> Vector:
    """Denoise by a few rounds of Chambolle's projection for anisotropic total variation."""
    turned = [volume.swapaxes(0, axis) for axis in range(3)]
    flows = [arrays.xp.zeros_like(values[1:]) for values in turned]
    for _ in range(_ROUNDS):
        for values, flow in zip(turned, flows, strict=True):
            moved = (flow + 0.25 * (values[1:] - values[:-1])).clip(-weight, weight) - flow
            flow += moved
            values[:-1] += moved
            values[1:] -= moved
    return volume


def _widened(span: range, by: int) -> range:
    return range(span.start - by, span.stop + by)


def _between(fine: np.ndarray, factor: int, coarse: range) -> tuple[np.ndarray, np.ndarray]:
    """For each fine place, its two neighbours among the `coarse`, and the second's weight."""
    places = (fine + 0.5) / factor - 0.5
    below = np.floor(places).astype(int)
    neighbours = np.clip(below[:, None] + [0, 1], coarse[0], coarse[-1]) - coarse.start
    return neighbours, (places - below).astype(np.float32)
