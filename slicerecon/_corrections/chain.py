"""The corrections as one value, and the order in which they are applied."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from . import phase, roll
from .air import Air, remove_air
from .fields import Fields, flat_weights, open_beam, transmission
from .pixels import fill, remove_zingers, stuck_bins
from .stripes import remove_stripes

# How many values of each kind were filled in: `dead`, `stuck` (bins) and `zingers`.
Repairs = Counter[str]
# Zingers and stuck pixels are told from the views around them.
FEWEST_VIEWS = 8
_GROUP_BYTES = 2**26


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


class Strip(NamedTuple):
    """Some neighbouring views of some neighbouring rows of the detector."""

    # As (row, view, bin).
    raw: np.ndarray
    rows: range
    # How many rows the detector has.
    height: int
    fields: Fields
    first_view: int = 0


def slices_of(
    strip: Strip, slices: range, corrections: Corrections, repairs: Repairs
) -> np.ndarray:
    """Line integrals as (slice, view, bin), with all the corrections that need whole frames."""
    (tall, wide), (_, views, bins) = corrections.binning, strip.raw.shape
    corrected = np.empty((len(slices), views, bins // wide), np.float32)
    count = max(1, min(4 * strip.raw.size // _GROUP_BYTES, views // FEWEST_VIEWS))
    for first, stop in pairwise(views * part // count for part in range(count + 1)):
        lines = np.empty((len(strip.rows), stop - first, bins), np.float32)
        for place, row in enumerate(strip.rows):
            # A row that only lends its values to these slices is counted with its own.
            tally = repairs if row // tall in slices else Counter[str]()
            raw, fields = strip.raw[place, first:stop], strip.fields.of_rows(place)
            lines[place] = line_integrals(raw, strip.first_view + first, fields, corrections, tally)
        for view in range(first, stop):
            corrected[:, view] = _frame(lines[:, view - first].copy(), strip, slices, corrections)
    return corrected


def _frame(frame: np.ndarray, strip: Strip, slices: range, corrections: Corrections) -> np.ndarray:
    (tall, wide), top = corrections.binning, strip.rows.start
    if corrections.roll or corrections.phase:
        fill(frame)
    if corrections.roll:
        kept = replace(corrections, roll=0).rows_for(slices, strip.height, frame.shape[1])
        within, middle = range(kept.start - top, kept.stop - top), (strip.height - 1) / 2 - top
        frame, top = roll.upright(frame, corrections.roll, middle, within), kept.start
    # Photons add up, and so does the filter of phase retrieval; line integrals do not.
    is_in_photons = corrections.phase or (corrections.signal != "attenuation" and tall * wide > 1)
    frame = np.exp(-frame) if is_in_photons else frame
    if corrections.phase:
        frame = phase.retrieved(frame, corrections.phase)
    frame = _binned(frame[slices.start * tall - top : slices.stop * tall - top], tall, wide)
    return -np.log(np.maximum(frame, 1e-30)) if is_in_photons else frame


def open_beams(fields: Fields, count: int, bins: int, corrections: Corrections) -> np.ndarray:
    """The counts of `count` slices with no object in the beam, from the fields of their rows."""
    tall, wide = corrections.binning
    level = np.full(bins * wide, math.exp(-corrections.air.level))
    beams = [open_beam(fields.of_rows(row)) for row in range(count * tall)]
    counts = np.array([level if beam is None else beam[: bins * wide] for beam in beams])
    return np.asarray(counts.reshape(count, tall, bins, wide).sum(axis=(1, 3)))


def finish_sinogram(sinogram: np.ndarray, corrections: Corrections) -> np.ndarray:
    """What needs all the views of a slice. The argument is changed."""
    remove_air(sinogram, corrections.air)
    return remove_stripes(sinogram) if corrections.rings else sinogram


def _binned(frame: np.ndarray, tall: int, wide: int) -> np.ndarray:
    kept = frame[:, : frame.shape[1] // wide * wide]
    parts = [kept[row::tall, place::wide] for row in range(tall) for place in range(wide)]
    return np.asarray(np.mean(parts, axis=0))
