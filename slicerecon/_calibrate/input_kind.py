"""Whether an input is a scan or an image volume, and whether the command and flags suit that."""

import numpy as np

from .._common.robust import stride
from .._errors import SliceReconError
from .._io.source import Source
from .._io.stack import Stack
from .._settings import ReadingSettings, SimulationSettings, flag
from .axes import names_a_scan
from .beam import SIMULATED_BEAM_SETTINGS
from .sampling import spread

# Radiographs are told by so many rows of so many images, and by this part of each side.
_LOOKS, _ROWS, _EDGE_PART, _FEWEST_VIEWS = 8, 64, 32, 16
# This share of their values is above zero. The mean optical depth is at least the second number,
# and varies by less than the third share, which allows for a fan's magnification.
_LIT, _LEAST_DEPTH, _SAME_MASS = 0.99, 0.02, 0.15
GIVE_ANGLES = "give --angles START:STOP, such as --angles 0:180, or --angles FILE"


def refuse_the_wrong_kind(
    source: Source,
    name: str,
    has_angles: bool,
    reading: ReadingSettings,
    simulation: SimulationSettings,
    command: str,
) -> None:
    """Refuse a scan where an image volume is needed, and a scan that has no angles."""
    if has_angles and command == "simulate":
        raise SliceReconError(f"{name} has angles, so it is a scan already; use import or submit")
    if has_angles and (changed := list(simulation._changed())):
        raise SliceReconError(
            f"{flag(changed[0])} is for simulating a scan from an image volume, but {name} has "
            "angles and is a scan already; leave the flag out"
        )
    if not has_angles and (sign := _sign_of_a_scan(source, reading, command)):
        otherwise = ". If it is an image volume, name its axes, as in --axes slice,y,x"
        raise SliceReconError(
            f"{name} is a scan, since {sign}, but has no angles; {GIVE_ANGLES}"
            + (otherwise if source.flat or source.dark else "")
        )
    if not has_angles and command == "import":
        raise SliceReconError(
            f"{name} has no angles. If it is a scan, {GIVE_ANGLES}; if it is an image volume, "
            "use simulate"
        )


def are_radiographs(images: Stack) -> bool:
    """Whether these are bright at both sides, and each casts as much shadow as any other.

    An image volume is dark around its object, or else has more of it in some slices.
    """
    count, _, width = images.shape
    if count < _FEWEST_VIEWS or width < _FEWEST_VIEWS or images.storage_axis:
        return False
    try:
        some = images.taken(spread(count, _LOOKS)).read()
    except SliceReconError:
        return False
    some = some[:, :: stride(some.shape[1], _ROWS)].astype(float)
    if not (np.isfinite(some).all() and np.mean(some > 0) > _LIT):
        return False
    depths = -np.log(np.maximum(some, some[some > 0].min()))
    edge = width // _EDGE_PART + 1
    depths -= np.median(np.concatenate([depths[..., :edge], depths[..., -edge:]], axis=2))
    masses = depths.mean(axis=(1, 2))
    return bool(masses.min() > _LEAST_DEPTH and np.ptp(masses) < _SAME_MASS * masses.mean())


def _sign_of_a_scan(source: Source, reading: ReadingSettings, command: str) -> str | None:
    """Say why an input with no angles is a scan, if anything shows that."""
    of_volumes = (
        "axes",
        "dataset",
        "raw_frame",
        *(SIMULATED_BEAM_SETTINGS if command == "simulate" else ()),
    )
    given = reading._changed().items()
    if flags := [name for name, value in given if name not in of_volumes and value is not False]:
        return f"{flag(flags[0])} was given"
    # Naming the axes of an image says that this is one, whatever else the file holds.
    if reading.axes and not names_a_scan(reading.axes.split(",")):
        return None
    if field := source.flat or source.dark:
        return f"with {source.stray_fields or field.name} it has flat or dark fields"
    if source.image_key is not None:
        return "it has flat or dark fields"
    if names_a_scan(reading.axes.split(",") if reading.axes else source.axes):
        return "it has an angle or a detector axis"
    return source.evidence
