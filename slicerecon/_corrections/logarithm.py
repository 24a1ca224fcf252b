"""From counts or transmission to line integrals: -log((raw - dark) / (flat - dark))."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .fields import transmission
from .step import Evidence, Row, SinogramStep


@dataclass(frozen=True)
class Logarithm(SinogramStep):
    # When each mean flat was taken, counted in the views that are kept.
    flat_times: tuple[float, ...] = ()

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        return None if evidence.signal == "attenuation" else cls(evidence.flat_times)

    def apply(self, sinogram: np.ndarray, row: Row) -> np.ndarray:
        ratio = transmission(sinogram, row.fields, self._weights(row.first_view, len(sinogram)))
        with np.errstate(all="ignore"):
            return np.negative(np.log(ratio, out=ratio), out=ratio)

    def _weights(self, first_view: int, count: int) -> np.ndarray | None:
        """As (view, time): straight lines between the flats, and the nearest one beyond them."""
        if len(self.flat_times) < 2:
            return None
        views, times = first_view + np.arange(count), self.flat_times
        return np.array([np.interp(views, times, one) for one in np.eye(len(times))], np.float32).T
