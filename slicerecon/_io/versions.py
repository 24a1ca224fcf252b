"""slicerecon's own store format: its number, and attributes whose form depends on the release."""

import json

from .._common.text import Attributes
from .._errors import SliceReconError
from .._settings import SimulationSettings

# The attribute `slicerecon_format` of every store; see docs/formats.md.
FORMAT = 1


def check_format(attrs: Attributes, name: str) -> None:
    """Refuse a store of slicerecon's that is unfinished, or in another format."""
    found = attrs.get("slicerecon_format", FORMAT)
    if found != FORMAT:
        raise SliceReconError(
            f"{name} is in slicerecon's format {found}, but this version reads format {FORMAT}; "
            "upgrade slicerecon"
        )
    if "slicerecon_format" in attrs and attrs.get("unfinished"):
        raise SliceReconError(f"{name} is not finished; wait for its job, or run its command again")


def upgraded_attributes(attrs: Attributes) -> Attributes:
    """Return a result's attributes as they are written today. Fingerprints had a suffix."""
    if "input_fingerprint" not in attrs:
        return attrs
    return attrs | {"input_fingerprint": str(attrs["input_fingerprint"]).removesuffix("-2")}


def stored_warnings(attrs: Attributes) -> list[str]:
    """Return a store's warnings. Early releases kept them among the decisions."""
    if "warnings" in attrs:
        # netCDF gives a list of one text back as that text.
        found = attrs["warnings"]
        return [found] if isinstance(found, str) else list(map(str, found))
    lines = str(attrs.get("decisions", "")).splitlines()
    return [line.removeprefix("Warning: ") for line in lines if line.startswith("Warning: ")]


def stored_simulation(attrs: Attributes) -> SimulationSettings | None:
    """Return how a scan was simulated. Another program's attribute of this name is ignored."""
    try:
        return SimulationSettings(**json.loads(attrs["simulation"]))
    except (KeyError, TypeError, ValueError):
        return None
