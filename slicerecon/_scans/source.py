"""What a reader found in a file, before anything is decided about it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .stack import Stack


@dataclass(frozen=True)
class Angles:
    values: np.ndarray
    # As the file labels them, if it does.
    unit: str | None
    origin: str


@dataclass
class Source:
    data: Stack
    # The file's own names for the axes.
    axes: tuple[str, ...] | None = None
    # Whether the format stores a run of images, so that the first axis counts them.
    framed: bool = False
    angles: Angles | None = None
    # Why angles that are there cannot be used. It matters only if none are given by flag.
    angle_trouble: str | None = None
    flat: Stack | None = None
    dark: Stack | None = None
    # NeXus's kind of each frame: 0 projection, 1 flat, 2 dark, 3 invalid.
    image_key: np.ndarray | None = None
    # Why this is a scan even without angles.
    evidence: str | None = None
    named_sinogram: bool = False
    signal: str | None = None
    center: np.ndarray | None = None
    # Whether the format puts the axis at the detector's middle.
    centred: bool = False
    noise_norm: np.ndarray | None = None
    open_beam: Stack | None = None
    truth: Stack | None = None
    labels: np.ndarray | None = None
    # pixel_size, geometry, source_origin, source_detector, length_unit, voxel_size, simulation.
    facts: dict[str, Any] = field(default_factory=dict)
    # The spacing along each axis of an image volume.
    spacing: tuple[float, ...] | None = None
    # The file's other arrays, for --flat, --dark and --angles to name.
    arrays: dict[str, Stack] = field(default_factory=dict)
    # Set where this is a dataset of `sinogram` and `angle`; to its address, if that is in Zarr.
    is_scan_dataset: bool = False
    store: str | None = None
    notes: list[str] = field(default_factory=list)
