"""Binning: the mean of N x N detector pixels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._robust import TINY
from .._text import counted
from .step import Evidence, FrameStep, Shape


@dataclass(frozen=True)
class Binning(FrameStep):
    """The correction that averages `tall` rows and `wide` bins."""

    tall: int
    wide: int
    # Whether transmissions are averaged, as a larger pixel would, and not line integrals.
    in_photons: bool

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        settings, shape = evidence.settings, (evidence.height, evidence.geometry.bins)
        in_photons = evidence.signal != "attenuation" or bool(settings.phase or settings.delta_beta)
        step = cls(min(settings.bin, evidence.height), settings.bin, in_photons)
        if settings.bin > 1 or settings.crop:
            slices, bins = map(counted, step.shape_after(shape), ("slice", "bin"))
            evidence.journal.record("Reduced", f"to {slices} of {bins}")
        return step if settings.bin > 1 else None

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        return range(wanted.start * self.tall, wanted.stop * self.tall)

    def shape_after(self, shape: Shape) -> Shape:
        return shape[0] // self.tall, shape[1] // self.wide

    def apply(self, strip: np.ndarray, rows: range, wanted: range, shape: Shape) -> np.ndarray:
        tall, wide = self.tall, self.wide
        kept = strip[:, : shape[1] // wide * wide]
        kept = np.exp(-kept) if self.in_photons else kept
        parts = [kept[row::tall, column::wide] for row in range(tall) for column in range(wide)]
        mean = np.asarray(np.mean(parts, axis=0))
        return -np.log(np.maximum(mean, TINY)) if self.in_photons else mean
