"""Any input, as a scan. One with angles is measured; one without is an image volume."""

import os
from pathlib import Path
from typing import Any

from .._errors import SliceReconError
from .._settings import ReadingSettings, SimulationSettings, flag
from .angles import find_angles
from .axes import names_a_scan
from .measured import measured_scan
from .readers import open_source
from .scan import Scan, Surroundings
from .simulated import simulated_scan
from .source import Source

_GIVE_ANGLES = "give --angles START:STOP, such as --angles 0:180, or --angles FILE"


def open_input(
    given: Any,
    reading: ReadingSettings,
    simulation: SimulationSettings,
    span: str | None,
    around: Surroundings,
    only: str | None = None,
) -> Scan:
    """`only` is `import` or `simulate`, each of which takes just one kind of input."""
    source = open_source(given, reading)
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else "the data"
    if Path(name).name.lower().startswith("sino") and not source.evidence:
        source.evidence, source.named_sinogram, source.framed = (
            "it is named a sinogram",
            True,
            False,
        )
    # Naming the axes of an image says that this is one, whatever else the file holds.
    told_volume = reading.axes is not None and reading.angles is None and source.angles is None
    told_volume = told_volume and not names_a_scan((reading.axes or "").split(","))
    angles = find_angles(source, reading)
    if angles is not None:
        if only == "simulate":
            raise SliceReconError(
                f"{name} has angles, so it is a scan already; use import or submit"
            )
        if changed := list(simulation._changed()):
            raise SliceReconError(
                f"{flag(changed[0])} is for simulating a scan from an image volume, but {name} has "
                "angles and is a scan already"
            )
    elif evidence := _evidence(source, reading, told_volume):
        otherwise = ". If it is an image volume, name its axes, as in --axes slice,y,x"
        raise SliceReconError(
            f"{name} is a scan, since {evidence}, but has no angles; {_GIVE_ANGLES}"
            + otherwise * bool(source.flat or source.dark)
        )
    elif only == "import":
        raise SliceReconError(
            f"{name} has no angles. If it is a scan, {_GIVE_ANGLES}; if it is an image volume, "
            "use simulate"
        )
    elif only is None:
        around.listener.note(
            f"Input: {name} has no angles, so it is "
            "taken as an image volume: it is projected, noise is added, and the result is scored "
            f"against it. If it is a scan, {_GIVE_ANGLES}."
        )
    for line in source.notes:
        around.listener.note(line)
    if angles is None:
        return simulated_scan(source, reading.axes, simulation, span, around)
    return measured_scan(source, angles, reading, span, around, repair=only == "import")


def _evidence(source: Source, reading: ReadingSettings, told_volume: bool) -> str | None:
    if flags := [name for name in reading._changed() if name not in ("axes", "dataset")]:
        return f"{flag(flags[0])} was given"
    if told_volume:
        return None
    if field := source.flat or source.dark:
        return f"with {field.name} it has flat or dark fields"
    if source.image_key is not None:
        return "it has flat or dark fields"
    if names_a_scan(reading.axes.split(",") if reading.axes else source.axes):
        return "it has an angle or a detector axis"
    return source.evidence
