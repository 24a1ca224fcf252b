"""Whether an input is a scan or an image volume, and whether the command and flags suit that."""

from .._errors import SliceReconError
from .._formats.source import Source
from .._settings import ReadingSettings, SimulationSettings, flag
from .axes import names_a_scan
from .beam import SIMULATED_BEAM_SETTINGS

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
            + otherwise * bool(source.flat or source.dark)
        )
    if not has_angles and command == "import":
        raise SliceReconError(
            f"{name} has no angles. If it is a scan, {GIVE_ANGLES}; if it is an image volume, "
            "use simulate"
        )


def _sign_of_a_scan(source: Source, reading: ReadingSettings, command: str) -> str | None:
    """Say why an input with no angles is a scan, if anything shows that."""
    of_volumes = ("axes", "dataset", *SIMULATED_BEAM_SETTINGS * (command == "simulate"))
    if flags := [name for name in reading._changed() if name not in of_volumes]:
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
