"""Removing a finished result's scan.

The scan's recipe and its checksums of the input are kept, so that the same command still knows
whether the input has changed. They also mark the scan as discarded, and not lost.
"""

from . import metadata, places, scans
from .destination import remove_ours
from .progress import read_progress

# The scan's groups that are copied. The root comes last, since it marks it as discarded.
_GROUPS = ("/recipe", "/recipe/input", "")


def record_of(place: str) -> str:
    """Return where a result keeps what is left of its discarded scan."""
    return f"{place}/recipe/discarded"


def is_discarded(place: str) -> bool:
    return places.read_attributes(record_of(place)) is not None


def discard_scan(place: str) -> bool:
    """Remove a result's scan and return True, unless a slice is pending or has failed."""
    scan = f"{place}/scan"
    if read_progress(place).state != "complete":
        return False
    recipe, done = scans.read_recipe(scan), scans.read_ingested(scan)
    if recipe and done and not done.plan.stores:
        scans.finish_scan(scan, recipe, done.plan)
    for group in () if is_discarded(place) else _GROUPS:
        if text := places.read_file(f"{scan}{group}/{metadata.ROOT}"):
            places.write_file(f"{record_of(place)}{group}/{metadata.ROOT}", [text])
    remove_ours(scan)
    return True
