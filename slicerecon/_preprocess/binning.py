"""Binning: the mean of N x N detector pixels."""

from dataclasses import dataclass
from typing import Self

from .._common.robust import TINY
from .._common.text import counted
from .._projectors.arrays import even_runs
from .._projectors.pair import Vector
from .correction import CalibrationSample, FrameCorrection, Shape, Strip


@dataclass(frozen=True)
class Binning(FrameCorrection):
    """The correction that averages `tall` rows and `wide` bins."""

    tall: int
    wide: int
    # Whether transmissions are averaged, as a larger pixel would, and not line integrals.
    in_photons: bool

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        settings, shape = sample.settings, (sample.height, sample.geometry.bins)
        in_photons = sample.signal != "attenuation" or bool(settings.phase or settings.delta_beta)
        step = cls(min(settings.bin, sample.height), settings.bin, in_photons)
        if settings.bin > 1 or settings.crop:
            slices, bins = map(counted, step.shape_after(shape), ("slice", "bin"))
            sample.journal.record("Reduced", f"to {slices} of {bins}")
        return step if settings.bin > 1 else None

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        return range(wanted.start * self.tall, wanted.stop * self.tall)

    def shape_after(self, shape: Shape) -> Shape:
        return shape[0] // self.tall, shape[1] // self.wide

    def apply(self, block: Vector, strip: Strip, wanted: range) -> Vector:
        arrays, xp, bins = strip.arrays, strip.arrays.xp, block.shape[2] // self.wide
        block = xp.exp(-block) if self.in_photons else block
        block = arrays.run_means(block, even_runs(len(block), len(wanted)), 0)
        block = arrays.run_means(block, even_runs(bins * self.wide, bins), 2)
        return -xp.log(xp.maximum(block, TINY)) if self.in_photons else block
