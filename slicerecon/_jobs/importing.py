"""`import` and `simulate`: from any input to a scan store."""

import os
from collections.abc import Mapping
from typing import Any

from .._errors import SliceReconError
from .._scans.opening import open_input
from .._scans.scan import Listener, Surroundings
from .._settings import ReadingSettings, SimulationSettings, VolumeSettings
from .._store import places
from .._store.lease import Claim
from .._store.scans import write_scan


def make_scan(
    command: str,
    given: Any,
    output: str | os.PathLike[str],
    overwrite: bool,
    options: Mapping[str, Any],
    listener: Listener,
) -> str:
    """Returns the store's place."""
    place = places.as_place(output)
    reading, simulation = ReadingSettings._pick(options), SimulationSettings._pick(options)
    places.check_output(place, given)
    with places.accessing(place):
        places.refuse_foreign(place)
        stored = places.read_attributes(place)
    if stored and not stored.get("unfinished") and not overwrite:
        raise SliceReconError(f"{places.shown(place)} exists; give --overwrite to replace it")
    around = Surroundings(listener, places.scratch_folder(place))
    scan = open_input(
        given, reading, simulation, VolumeSettings._pick(options).slices, around, command
    )
    centers = scan.centers()
    claim = Claim(place, listener) if stored else None
    try:
        with places.new_store(place) as building:
            write_scan(building, scan, centers, listener)
    finally:
        if claim:
            claim.hand_over()
    return place
