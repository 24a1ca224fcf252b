"""Regularising along the axis: a filter across neighbouring sinograms, at each detector frequency.

Wiener's gain W(f, k), at f across the detector and k along the axis, is W(f, 0) H(f, k). The
solver of each slice brings the first factor, and this filter is the second. So slices stay slices,
and none depends on how the volume is cut into tasks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from .._geometry import Geometry, bins_per_pixel
from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .noise import band_layout, measure_noise
from .truncation import is_truncated
from .tuning import Tuning
from .wiener import averaging

# The neighbours on either side that go into a slice.
HALO = 4
# A slice with its neighbours.
RUN = 2 * HALO + 1
# However alike the sample's slices are, the object is taken to end once in this many.
_ENDS = 64
# The filter aims at this share of the noise. A prior that keeps edges removes the rest better.
_FOR_LINEAR, _FOR_EDGES = 0.85, 0.35


@dataclass(frozen=True)
class AxialFilter:
    """The filter along the rotation axis that `--across-slices` applies to sinograms."""

    # For a slice itself and each neighbour in turn, the weight in each of the noise's bands.
    taps: tuple[tuple[float, ...], ...]
    # Whether it is meant for Huber's prior or total variation.
    keeps_edges: bool
    # The volume's tuning, measured on the slices as this filter leaves them.
    tuning: Tuning | None = None

    @classmethod
    def of(
        cls, runs: Sequence[Sequence[np.ndarray]], geometry: Geometry, keeps_edges: bool
    ) -> Self:
        """Fits the filter to runs of neighbouring sinograms, which are all of one length."""
        found, alone = [], cls(((1.0,) * len(band_layout(1, geometry.bins)[0]),), keeps_edges)
        if not runs or len(runs[0]) < 2:
            return alone
        for run in runs:
            given = (geometry.angles_rad, None, bins_per_pixel(geometry))
            is_cut = is_truncated(run[len(run) // 2])
            planes = scipy.fft.dct(np.array(run), norm="ortho", axis=0)
            bands = [measure_noise(plane, *given, is_truncated=is_cut).bands for plane in planes]
            found.append([[band.signal, band.noise] for band in bands])
        # Each as (frequency along the axis, band).
        signal, noise = np.mean(found, axis=0).transpose(1, 0, 2)
        along = np.pi * np.arange(len(signal)) / len(signal)
        of_an_end = signal.mean(axis=0) / (_ENDS * 4 * np.sin(along[1:, None] / 2) ** 2)
        signal[1:] = np.maximum(signal[1:], of_an_end)
        unwanted = (
            (_FOR_EDGES if keeps_edges else _FOR_LINEAR) ** 2
            * noise
            / averaging(geometry, bands[0].frequencies)
        )
        gains = signal / (signal + unwanted + 1e-300)
        # Where no signal is seen at all, the last band that has some stands in.
        seen = np.flatnonzero(gains[0] > 0.1)
        if not seen.size:
            return alone
        gains = gains[:, seen[(np.searchsorted(seen, range(gains.shape[1]), "right") - 1).clip(0)]]
        # Noise that rose again at the finest detail would be taken for signal.
        gains = np.minimum.accumulate(np.minimum(gains / gains[0], 1), axis=1)
        # A gain of 1 at k = 0 keeps each mean, and a gain of 1 at all k leaves the slices alone.
        lags = np.arange(1, min(HALO, len(signal) - 1) + 1)
        terms = 2 * (np.cos(along[:, None] * lags) - 1)
        others = np.linalg.lstsq(terms, gains - 1)[0]
        taps = np.vstack([1 - 2 * others.sum(axis=0), others])
        return cls(tuple(map(tuple, taps.tolist())), keeps_edges)

    def _by_term(self, bins: int) -> np.ndarray:
        middles, frequencies = band_layout(1, bins)[0], np.arange(bins) / (2 * bins)
        return np.array([np.interp(frequencies, middles, tap) for tap in self.taps], np.float32)

    def noise_gain(self, bins: int) -> float:
        """Returns the factor by which the filter changes the norm of white noise."""
        squares = np.square(self._by_term(bins)).mean(axis=1)
        return float(np.sqrt(2 * squares.sum() - squares[0]))

    def apply(self, arrays: Arrays, spectra: Sequence[Vector | None]) -> Vector:
        """Returns the filtered middle sinogram, from the `spectrum` of each of `RUN` slices.

        The slice itself stands in for a neighbour that is missing.
        """
        own = spectra[HALO]
        assert own is not None
        taps = arrays.to_device(self._by_term(own.shape[1]))
        spectra = [own if neighbour is None else neighbour for neighbour in spectra]
        total = own * taps[0]
        for lag in range(1, len(taps)):
            total += arrays.xp.add(spectra[HALO - lag], spectra[HALO + lag]) * taps[lag]
        return arrays.idct(total, own.shape[1])


def spectrum(arrays: Arrays, sinogram: Vector) -> Vector | None:
    """Returns each view's cosine transform, or None if the sinogram is blank or not finite."""
    is_fit = arrays.xp.isfinite(sinogram).all() & sinogram.any()
    return arrays.dct(sinogram) if is_fit else None
