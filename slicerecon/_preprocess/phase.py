"""Paganin's phase retrieval: 1 / (1 + (2 pi length f)^2) on each frame's transmission."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from .._common.robust import TINY
from .._common.units import in_millimetres
from .._errors import SliceReconError
from .._projectors.arrays import Arrays, tables
from .._projectors.pair import Vector
from .correction import CalibrationSample, FrameCorrection, Shape, Strip

# Rows are read to this many lengths of the filter. Along the axis its kernel falls as
# exp(-distance / length), so those beyond hold exp(-10), or 1 part in 22,000, of its weight.
_REACH = 10
# In bins. A longer filter leaves nothing but the mean of the widest frame.
_LONGEST = 1_000_000
# Planck's constant times the speed of light, in keV mm.
_KEV_MM = 1.239842e-6


@dataclass(frozen=True)
class PhaseRetrieval(FrameCorrection):
    """Single-distance phase retrieval (Paganin et al., J. Microsc. 206, 2002)."""

    # The filter's length, in bins.
    length: float

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        length, how = sample.settings.phase, "from --phase"
        if sample.settings.delta_beta:
            length, how = _from_physics(sample.settings.delta_beta, sample)
        if not length:
            return None
        size = f"{length:.3g}"
        described = f"{size} {'bin' if size == '1' else 'bins'} long, {how}"
        if length > _LONGEST:
            flags = "--phase"
            if sample.settings.delta_beta:
                flags = "--delta-beta, --energy (keV), --distance (mm) and --pixel-size (mm)"
            raise SliceReconError(
                f"Paganin's filter would be {described}; the limit is {_LONGEST:,}. Check {flags}"
            )
        sample.journal.record("Phase", f"Paganin's filter, {described}")
        return cls(length)

    @property
    def halo(self) -> int:
        return math.ceil(_REACH * self.length)

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        return range(wanted.start - self.halo, wanted.stop + self.halo)

    def apply(self, block: Vector, strip: Strip, wanted: range) -> Vector:
        """Filter the transmission by cosine transforms, which mirror the block's edges."""
        arrays, xp, (rows, _, bins) = strip.arrays, strip.arrays.xp, block.shape
        spectrum = arrays.dct(arrays.dct(xp.exp(-block)), 0)
        spectrum *= _gains(arrays, self, rows, (strip.height, bins))
        passed = arrays.idct(spectrum, rows, 0)[wanted.start - strip.rows[0] :][: len(wanted)]
        return -xp.log(xp.maximum(arrays.idct(passed, bins), TINY))


@tables
def _gains(arrays: Arrays, step: PhaseRetrieval, rows: int, shape: Shape) -> Vector:
    """Return the filter for a block of so many rows, as (row's term, 1, bin's term).

    Along the axis its kernel ends with the halo, so that no row depends on where the block ends.
    """
    (height, bins), halo = shape, step.halo

    def paganin(terms: int, count: int) -> np.ndarray:
        squares = (np.arange(terms)[:, None] / count) ** 2 + (np.arange(bins) / bins) ** 2
        return np.asarray(1 / (1 + (np.pi * step.length) ** 2 * squares))

    if halo >= height - 1:
        return arrays.to_device(paganin(rows, rows)[:, None])
    whole = paganin(2 * halo + 1, 2 * halo)
    taps = scipy.fft.irfft(whole, axis=0)[: halo + 1]
    taps[1:] *= 2
    # What the kernel loses by its end is put back, so that a uniform frame stays as it is.
    taps *= whole[0] / taps.sum(axis=0)
    cosines = np.cos(np.pi / rows * np.outer(np.arange(rows), np.arange(halo + 1)))
    return arrays.to_device((cosines @ taps)[:, None])


def _from_physics(delta_beta: float, sample: CalibrationSample) -> tuple[float, str]:
    """Return sqrt(delta/beta wavelength distance / 4 pi) in bins, and what it rests on."""
    settings, geometry = sample.settings, sample.geometry
    energy = settings.energy or sample.energy_kev
    distance = settings.distance or sample.distance_mm
    if not energy or not distance or not geometry.bin_size:
        needed = {"--energy (keV)": energy, "--distance (mm)": distance}
        needed["--pixel-size (mm)"] = geometry.bin_size
        *others, last = (name for name, value in needed.items() if not value)
        missing = f"{', '.join(others)} and {last}" if others else last
        raise SliceReconError(f"--delta-beta needs {missing}, which the file does not state")
    unit, magnification = in_millimetres(geometry.length_unit), geometry.of_slice.magnification
    if unit is None and settings.pixel_size is None:
        raise SliceReconError(
            "--delta-beta needs --pixel-size (mm), since the file's size has no unit"
        )
    size = geometry.bin_size / magnification * (unit or 1)
    length = math.sqrt(delta_beta * _KEV_MM / energy * (distance / magnification) / (4 * math.pi))
    return length / size, f"for {energy:g} keV, {distance:g} mm and pixels of {size:.3g} mm"
