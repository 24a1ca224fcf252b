"""Removing a finished result's scan, and resuming a result that has none.

The scan's recipe and its checksums of the input are kept, so that the same command still knows
whether the input has changed. They also mark the scan as discarded, and not lost.
"""

import os
from dataclasses import replace

from .._listener import Listener
from .._store import metadata, places
from .._store.destination import remove_ours
from .._store.lease import Claim
from .._store.progress import read_progress
from . import resume
from .scan_input import ScanInput

_KEPT = "recipe/discarded"
# The scan's groups that are copied there. The root comes last, since it marks it as discarded.
_GROUPS = ("/recipe", "/recipe/input", "")


def discard_scan(claim: Claim, listener: Listener) -> None:
    """Remove a result's stored sinograms, unless a slice is still to be solved or has failed."""
    place, scan = claim.place, f"{claim.place}/scan"
    with places.accessing(place, "write"):
        if not metadata.is_ours(scan):
            return
        if (progress := read_progress(place)).state != "complete":
            listener.note("Kept: the stored sinograms, since not every slice is solved")
            return
        claim.sign(progress.done, os.getpid())
        for group in () if _is_discarded(place) else _GROUPS:
            if text := places.read_file(f"{scan}{group}/zarr.json"):
                places.write_file(f"{place}/{_KEPT}{group}/zarr.json", [text])
        remove_ours(scan)
    listener.note("Discarded: the stored sinograms")


def unless_discarded(
    damage: resume.Damage, given: ScanInput, place: str, listener: Listener
) -> resume.Damage:
    """Return the damage to mend, in which a discarded scan counts only if slices need it."""
    if not _is_discarded(place):
        return damage
    resume.refuse_changed_input(given, place, f"{place}/{_KEPT}", listener)
    if not damage.faults and read_progress(place).state == "complete":
        return resume.Damage()
    places.remove(f"{place}/{_KEPT}")
    return replace(damage, needs_a_new_scan=not given.store)


def _is_discarded(place: str) -> bool:
    return places.read_attributes(f"{place}/{_KEPT}") is not None
