"""What a reader found in a file, before anything is decided about it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._scan_geometry import ScanGeometry
from .._settings import SimulationSettings
from .stack import Stack


@dataclass(frozen=True)
class Angles:
    """A list of angles, with its stated unit and a phrase that says where it came from."""

    values: np.ndarray
    # As the file labels them, if it does.
    unit: str | None
    origin: str
    # Whether they are in the order of taking, and the frames may have been sorted since.
    may_be_sorted: bool = False

    def of_a_clockwise_stage(self) -> Self:
        """Negate the angles of a stage that turns against our sense of rotation."""
        origin = f"{self.origin}, negated since its stage turns clockwise"
        return replace(self, values=0.0 - self.values, origin=origin)


@dataclass(frozen=True)
class ViewShifts:
    """A table of the views' shifts, and a phrase that says where it came from."""

    # As (projection, across or along): the bins and rows by which each picture is displaced
    # towards higher indices.
    values: np.ndarray
    origin: str
    # Whether the table's layout is only supposed, so that the data must bear it out.
    is_a_guess: bool = False


@dataclass
class Source:
    """An opened input: its data, still unread, and all that its file states about it."""

    data: Stack
    # The file's names for the axes.
    axes: tuple[str, ...] | None = None
    # Whether the format stores a run of images, so that the first axis counts them.
    framed: bool = False
    # The axis that counts the frames, if the file says, and the degrees by which the rotation axis
    # leans from the frames' columns.
    angle_axis: int | None = None
    axis_lean: float = 0.0
    angles: Angles | None = None
    # Why angles that are there cannot be used. It matters only if none are given by flag.
    angle_trouble: str | None = None
    # As (number, frame): the numbers that vary in the names of a run's files.
    file_numbers: np.ndarray | None = None
    # Each projection's place among all that were taken, where some are missing.
    view_places: np.ndarray | None = None
    shifts: ViewShifts | None = None
    flat: Stack | None = None
    # How many projections came before each flat, where the file says. Infinity stands for all.
    flat_places: np.ndarray | None = None
    dark: Stack | None = None
    # Where the fields were found, if that was outside the input's folder.
    stray_fields: str | None = None
    # NeXus's kind of each frame: 0 projection, 1 flat, 2 dark, and anything else to be ignored.
    image_key: np.ndarray | None = None
    # Why this is a scan even without angles.
    evidence: str | None = None
    named_sinogram: bool = False
    signal: str | None = None
    # Whether the format is an electron microscope's, whose values have no set zero.
    is_from_electrons: bool = False
    center: Stack | None = None
    # Whether the format puts the axis at the detector's middle.
    centred: bool = False
    noise_norm: Stack | None = None
    open_beam: Stack | None = None
    truth: Stack | None = None
    labels: np.ndarray | None = None
    geometry: ScanGeometry = field(default_factory=ScanGeometry)
    # How the scan was made from an image volume, if it was, and the shape of that one's slices.
    simulation: SimulationSettings | None = None
    simulated_shape: tuple[int, int] | None = None
    # What was warned of when this scan store was made.
    warnings: tuple[str, ...] = ()
    energy_kev: float | None = None
    # From the sample to the detector.
    distance_mm: float | None = None
    # Of an image volume: the spacing along each axis, and the map from indices to a place in
    # space, with a column for each axis and one for the origin.
    spacing: tuple[float, ...] | None = None
    affine: np.ndarray | None = None
    # The file's other arrays, for --flat, --dark and --angles to name.
    arrays: dict[str, Stack] = field(default_factory=dict)
    # Set where this is a dataset of `sinogram` and `angle`; to its address, if that is in Zarr.
    is_scan_dataset: bool = False
    store: str | None = None
    # Each begins with its topic and a colon.
    notes: list[str] = field(default_factory=list)


def upright_affine(spacing: tuple[float, ...], origin: tuple[float, ...]) -> np.ndarray | None:
    """Build the affine map of an array with last axes z, y and x; None if its origin is 0."""
    if len(spacing) < 3 or not any(origin[-3:]):
        return None
    affine = np.zeros((3, len(spacing) + 1))
    affine[:, -4:-1], affine[:, -1] = np.diag(spacing[-3:])[::-1], origin[:-4:-1]
    return affine
