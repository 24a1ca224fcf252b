"""How a scan is read and corrected, or simulated from an image volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import SliceReconError
from .group import Group, setting
from .kinds import (
    AUTO_OR_NONE,
    FRACTION,
    FRAME,
    LENGTH,
    POSITIVE,
    QUANTITY,
    SPAN,
    SPANS,
    SWITCH,
    Kind,
    anything,
    axis_names,
    columns,
    number,
    one_of,
    text,
    whole,
)


def _shifts(value: Any) -> Any:
    is_a_word = isinstance(value, str) and value.strip().lower() in ("auto", "none")
    return value.strip().lower() if is_a_word else value


@dataclass(frozen=True, kw_only=True)
class ReadingSettings(Group):
    """How an input is read. Corrections of one kind are applied in the order of their settings."""

    angles: Any = setting(
        None,
        anything("START:STOP|FILE"),
        "the views' angles: an even spread in degrees, such as 0:180, or a list in a file",
    )
    endpoint: bool = setting(False, SWITCH, "the last view is at STOP, not a step before it")
    angle_units: str | None = setting(
        None,
        one_of("deg", "rad"),
        "the unit of the angles (default: the file's, else judged by their range)",
    )
    axes: str | None = setting(
        None,
        Kind("a list of axis names", "NAMES", axis_names),
        "the array's axes, such as angle,slice,detector or y,x,slice",
    )
    dataset: str | None = setting(None, text("NAME"), "the array to read, in a file of several")
    raw_frame: str | None = setting(None, FRAME, "the layout of frames that have no header")
    flat: Any = setting(
        None,
        anything("FILE|NAME"),
        "the flat fields (beam on, no object): their files, another scan, an array's name, or none",
    )
    dark: Any = setting(None, anything("FILE|NAME"), "the dark fields (beam off), likewise")
    signal: str = setting(
        "auto",
        one_of("auto", "counts", "transmission", "attenuation"),
        "what the values are",
        "logarithm",
    )
    exposure: str = setting(
        "auto", AUTO_OR_NONE, "allow for the exposure times that the file states", "exposure"
    )
    center: str | float | Sequence[float] | None = setting(
        None,
        one_of("auto", otherwise=Kind("a number", "COLUMN", columns)),
        "the bin under the rotation axis, from 0 (default: the stored value, else auto)",
    )
    skip_views: str | None = setting(
        None, SPANS, "projections to leave out, counted from 0, such as 3,17,40:45"
    )
    repair: str = setting(
        "auto",
        AUTO_OR_NONE,
        "leave out bad frames, and fill in zingers and stuck pixels",
        "pixels",
        "zingers",
    )
    shifts: Any = setting(
        None,
        Kind("", "auto|FILE|none", _shifts),
        "move each view back, by the data or a table (default: the file's, else by evidence)",
        "shifts",
    )
    crop: str | None = setting(None, SPAN, "only bins A up to but not including B")
    roll: str | float | None = setting(
        None,
        one_of(
            "auto", otherwise=number("degrees from -45 to 45", lambda x: abs(x) <= 45, "DEGREES")
        ),
        "set upright an axis that leans clockwise by this much (default: by evidence)",
        "roll",
    )
    offset: str = setting(
        "auto",
        one_of("auto", "stage", "detector"),
        "fan or cone beam: which is off the central ray, if the center is not the middle",
        "stage",
    )
    phase: float | None = setting(
        None,
        number("a positive length", lambda x: x > 0, "BINS"),
        "Paganin's filter, by its length",
        "phase",
    )
    delta_beta: float | None = setting(None, POSITIVE, "Paganin's filter, by the ratio delta/beta")
    energy: float | None = setting(None, QUANTITY, "for --delta-beta, in keV (default: the file's)")
    distance: float | None = setting(
        None, QUANTITY, "for --delta-beta: sample to detector, in mm (default: the file's)"
    )
    bin: int = setting(1, whole(1, 64), "average N x N detector pixels", "binning")
    air: str = setting(
        "auto", AUTO_OR_NONE, "level air, a vacuum and a drifting beam", "air", "vacuum"
    )
    rings: bool | None = setting(
        None,
        SWITCH,
        "always remove the stripes that become rings; --no-rings never does (default: by evidence)",
        "stripes",
    )
    hardening: str | float | None = setting(
        None,
        one_of("auto", otherwise=number("a number from 0 to 100", lambda x: 0 <= x <= 100, "C")),
        "correct beam hardening: line integrals b become b + C b^2",
        "hardening",
    )
    pixel_size: float | str | None = setting(
        None, LENGTH, "a detector bin's width, such as 0.65um (default: the file's)"
    )
    geometry: str | None = setting(
        None,
        one_of("parallel", "fan", "cone"),
        "the beam's shape (default: the file's, else parallel)",
    )
    source_origin: float | str | None = setting(
        None, LENGTH, "fan or cone beam: source to rotation axis"
    )
    source_detector: float | str | None = setting(
        None, LENGTH, "fan or cone beam: source to detector"
    )
    middle_row: float | None = setting(
        None,
        number("a number", lambda x: True, "ROW"),
        "cone beam: the row that the source faces, from 0 (default: the file's, else found)",
    )
    mirror: bool | None = setting(
        None,
        SWITCH,
        "flip x, for a mirrored detector; --no-mirror never does (default: the maker's)",
    )
    direction: str = setting(
        "auto",
        one_of("auto", "given"),
        "auto changes the angles, or a fan's direction, where the data clearly belies them",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phase and self.delta_beta:
            raise SliceReconError("--phase and --delta-beta both set Paganin's filter; give one")
        if (self.energy or self.distance) and not self.delta_beta:
            raise SliceReconError("--energy and --distance go with --delta-beta")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Group):
    """How a scan is simulated from an image volume."""

    views: int = setting(
        180, whole(1, 100_000), "views, spread evenly over 180 degrees, or 360 in a fan or cone"
    )
    noise: float = setting(0.06, FRACTION, "|noise| / |clean data| of each slice")
    seed: int = setting(0, whole(0, 2**32 - 1), "the seed of the noise")
    noise_model: str = setting("gaussian", one_of("gaussian", "poisson"), "the kind of noise")
    oversample: int = setting(1, whole(1, 8), "project on a grid this many times finer")
