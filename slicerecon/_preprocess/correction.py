"""What a correction is: a frozen value that is decided from a sample, and then applied."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._common.listener import Journal
from .._common.text import counted
from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .._scan_geometry import ScanGeometry
from .._settings import ReadingSettings
from .fields import Fields

# How many values of each kind were filled in: `dead`, `stuck` and `zingers`.
Repairs = Counter[str]
# The detector's rows and bins.
Shape = tuple[int, int]


class Strip(NamedTuple):
    """What a correction knows of the rows in its block, which is (row, view, bin) on a device."""

    arrays: Arrays
    # Which rows of the frame they are, and how many that has. After binning, a row is a slice.
    rows: Sequence[int]
    height: int
    repairs: Repairs
    # The rows as the file has them, and their fields. Corrections of frames pass neither on.
    raw: Vector = None
    fields: Fields = Fields()
    # Which of the kept views the block begins with.
    first_view: int = 0

    def part(self, rows: slice) -> "Strip":
        raw = None if self.raw is None else self.raw[rows]
        return self._replace(rows=self.rows[rows], raw=raw, fields=self.fields.of_rows(rows))


@dataclass
class CalibrationSample:
    """All that a decision may rest on, and the journal in which it says what it decided."""

    settings: ReadingSettings
    journal: Journal
    # With the angles of the views that are kept, and before any binning.
    geometry: ScanGeometry
    # How many rows the detector has.
    height: int
    # counts, transmission or attenuation.
    signal: str
    has_flats: bool = False
    # When each mean flat was taken, counted in the views that are kept.
    flat_times: tuple[float, ...] = ()
    # Each kept view's exposure time over that of its flat, or of the usual view if it has none.
    exposures: tuple[float, ...] = ()
    is_from_electrons: bool = False
    # As the file states them.
    energy_kev: float | None = None
    distance_mm: float | None = None
    # The sample by detector row, as the earlier steps have left it, and what they filled in.
    sinograms: dict[int, np.ndarray] = field(default_factory=dict)
    repairs: Repairs = field(default_factory=Counter)
    # False for a simulation, which has no faults to look for.
    is_judged: bool = True
    # For the steps that need the rotation axis: its slope in bins a row, and each row's centre.
    # They get only those rows of the sample that show an object.
    axis_slope: float = 0.0
    centers: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def middle_row(self) -> float:
        """The row that the source faces, as far as it is known."""
        cone = self.geometry.cone
        return (self.height - 1) / 2 if cone is None or cone.middle_row is None else cone.middle_row

    def representative_rows(self, most: int) -> list[int]:
        """Choose some of the sample's rows: spread evenly, or nearest to a cone's middle."""
        rows = list(self.sinograms)
        if self.geometry.cone:
            return sorted(rows, key=lambda row: abs(row - self.middle_row))[:most]
        count = min(most, len(rows))
        return [rows[(2 * k + 1) * len(rows) // (2 * count)] for k in range(count)]

    @property
    def may_repair(self) -> bool:
        """Whether faults of the detector are to be mended. Line integrals are taken as they are."""
        return self.settings.repair == "auto" and self.signal != "attenuation"

    def record_filled(self, topic: str, count: int) -> None:
        """Report how many faults of one kind were filled in within the sample, if any were."""
        if count:
            rows = counted(len(self.sinograms), "row")
            self.journal.record(
                topic,
                f"{count:,} in the {rows} looked at; all rows are mended, unless --repair is none",
            )


@dataclass(frozen=True)
class Correction:
    """A step of a recipe. Its fields are numbers, text or tuples of them, since they are stored.

    A module of this package defines one, and a line of `ReadingSettings` names the module.
    """

    # Whether it is decided only once the rotation axis is known.
    needs_axis: ClassVar[bool] = False

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        """Decide and report the step for this scan, or return None if there is nothing to do.

        A step that needs more than the sample is decided in `_calibrate`, and leaves this as it is.
        """
        return None

    def report(self, sample: CalibrationSample) -> None:
        """Report what the step did to the sample, where only doing it can tell."""


@dataclass(frozen=True)
class SinogramCorrection(Correction):
    """A correction that needs all the views of a row, and no other row."""

    def apply(self, block: Vector, strip: Strip) -> Vector:
        """Correct contiguous float32 values, which may be overwritten."""
        raise NotImplementedError


@dataclass(frozen=True)
class FrameCorrection(Correction):
    """A correction that needs neighbouring rows of a view, and no other view."""

    needs_axis: ClassVar[bool] = True

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        """Return the rows that go into the `wanted` ones. They may reach beyond the frame."""
        raise NotImplementedError

    def shape_after(self, shape: Shape) -> Shape:
        """Return the shape that a frame of this shape has after the step."""
        return shape

    def apply(self, block: Vector, strip: Strip, wanted: range) -> Vector:
        """Return the `wanted` rows, from a finite block that has those needed for them."""
        raise NotImplementedError
