"""The corrections as one value, and the order in which they are applied."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from . import phase, roll
from .air import Air, remove_air
from .fields import Fields, flat_weights, transmission
from .pixels import fill, remove_zingers, stuck_bins
from .stripes import remove_stripes

# How many values of each kind were filled in: `dead`, `stuck` (bins) and `zingers`.
Repairs = Counter[str]


@dataclass(frozen=True)
class Corrections:
    signal: str = "attenuation"
    # When each mean flat was taken, counted in the views that are kept.
    flat_times: tuple[float, ...] = ()
    mends_pixels: bool = False
    # In degrees, and in bins.
    roll: float = 0.0
    phase: float = 0.0
    # How many rows, and how many bins, are averaged.
    binning: tuple[int, int] = (1, 1)
    air: Air = field(default_factory=Air)
    rings: bool = False

    @property
    def needs_frames(self) -> bool:
        """Whether a slice depends on more than one row of the detector."""
        return bool(self.roll or self.phase or self.binning != (1, 1))

    def rows_for(self, slices: range, rows: int, bins: int) -> range:
        """Those of the detector's `rows` that go into these slices."""
        halo = roll.rows_reached(self.roll, rows, bins) + phase.rows_reached(self.phase)
        first, stop = (end * self.binning[0] for end in (slices.start, slices.stop))
        return range(max(first - halo, 0), min(stop + halo, rows))


def line_integrals(
    raw: np.ndarray, first_view: int, fields: Fields, corrections: Corrections, repairs: Repairs
) -> np.ndarray:
    """Of some neighbouring views of one detector row, whose `fields` these are."""
    if corrections.signal == "attenuation":
        sinogram = raw.astype(np.float32)
    else:
        times, views = corrections.flat_times, first_view + np.arange(len(raw))
        sinogram = transmission(raw, fields, flat_weights(times, views) if len(times) > 1 else None)
        with np.errstate(all="ignore"):
            np.negative(np.log(sinogram, out=sinogram), out=sinogram)
    stuck = np.flatnonzero(stuck_bins(raw)) if corrections.mends_pixels else np.empty(0, int)
    # A bin that is stuck at the dark's level is dead.
    stuck = stuck[np.isfinite(sinogram[:, stuck]).all(axis=0)]
    sinogram[:, stuck] = np.nan
    repairs.update(dead=fill(sinogram) - len(raw) * len(stuck), stuck=len(raw) * len(stuck))
    if corrections.mends_pixels:
        repairs.update(zingers=remove_zingers(sinogram))
    return sinogram


def correct_frames(
    strip: np.ndarray, rows: range, height: int, slices: range, corrections: Corrections
) -> np.ndarray:
    """From line integrals as (row, view, bin), at `rows` of `height`, to those of `slices`."""
    (tall, wide), (_, views, bins) = corrections.binning, strip.shape
    wanted = slice(slices.start * tall - rows.start, slices.stop * tall - rows.start)
    corrected = np.empty((len(slices), views, bins // wide), np.float32)
    # Photons add up, and so does the filter of phase retrieval; line integrals do not.
    is_in_photons = corrections.signal != "attenuation" or bool(corrections.phase)
    for view in range(views):
        frame = strip[:, view].copy()
        if corrections.roll or corrections.phase:
            fill(frame)
        if corrections.roll:
            frame = roll.upright(frame, corrections.roll, (height - 1) / 2 - rows.start)
        frame = np.exp(-frame) if is_in_photons else frame
        if corrections.phase:
            frame = phase.retrieved(frame, corrections.phase)
        frame = _binned(frame[wanted], tall, wide)
        corrected[:, view] = -np.log(np.maximum(frame, 1e-30)) if is_in_photons else frame
    return corrected


def finish_sinogram(sinogram: np.ndarray, corrections: Corrections) -> np.ndarray:
    """What needs all the views of a slice. The argument is changed."""
    remove_air(sinogram, corrections.air)
    return remove_stripes(sinogram) if corrections.rings else sinogram


def _binned(frame: np.ndarray, tall: int, wide: int) -> np.ndarray:
    kept = frame[:, : frame.shape[1] // wide * wide]
    parts = [kept[row::tall, place::wide] for row in range(tall) for place in range(wide)]
    return np.asarray(np.mean(parts, axis=0))
