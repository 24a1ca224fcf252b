"""A folder of many outputs, and the notes that tell what its stores cannot.

Each output has a note: which input it is of and, while it has no store, whether it waits or why it
failed. A note is a file of its own, so that several commands can fill one folder.
"""

import json
import os
import re
import time

import psutil

from .._common.text import Attributes
from . import lease, metadata, places
from .places import accessing, children

_NOTES = ".slicerecon"
# Another host's process cannot be asked, so its scans count as waiting for one long shift.
_LONGEST_WAIT = 12 * 3600
# What a note says once the process that its scan was waiting for has given up.
ABANDONED: Attributes = {"owner": {}}


def write_note(place: str, note: Attributes) -> None:
    folder, _, name = place.rpartition("/")
    with accessing(folder, "write"):
        places.write_file(f"{folder}/{_NOTES}/{name}.json", [json.dumps(note).encode()])


def read_note(place: str) -> Attributes:
    """Read an output's note. One that is damaged, or cannot be reached, is empty."""
    folder, _, name = place.rpartition("/")
    try:
        with accessing(folder):
            text = places.read_file(f"{folder}/{_NOTES}/{name}.json")
        return dict(json.loads(text or ""))
    except (ValueError, TypeError):
        return {}


def read_notes(folder: str) -> dict[str, Attributes]:
    """Read the notes of the scans submitted or imported to a folder, by their stores' names."""
    with accessing(folder):
        names = [n.removesuffix(".json") for n in children(f"{folder}/{_NOTES}") if n[0] != "."]
    notes = {name: read_note(f"{folder}/{name}") for name in names}
    return {name: note for name, note in notes.items() if isinstance(note.get("input"), str)}


def set_aside(place: str) -> str:
    """Move an output to where its folder's status and report pass it over, and return that."""
    folder, _, name = place.rpartition("/")
    kept = f"{folder}/{_NOTES}/earlier/{time.strftime('%Y%m%d-%H%M%S')}-{name}"
    with accessing(place, "move"):
        os.renames(place, kept)
    return kept


def waiting_for(pid: int) -> Attributes:
    """Return what a note says while the process `pid` has yet to finish with its scan."""
    born = psutil.Process(pid).create_time()
    return {"owner": {"token": "waiting", "host": lease.host(), "pid": pid, "born": born}}


def is_awaited(note: Attributes) -> bool:
    """Whether the process that a note names is still alive, and so will get to its scan."""
    owner = note.get("owner") or {}
    alive = lease.owner_is_alive(owner)
    return time.time() - owner.get("born", 0) < _LONGEST_WAIT if alive is None else alive


def outputs_in(folder: str) -> list[str]:
    """List the stores in a folder, with those that wait or have failed. A store holds none."""
    with accessing(folder):
        if metadata.is_ours(folder):
            return []
        notes = read_notes(folder)
        names = {name for name, note in notes.items() if note.keys() & {"owner", "error"}}
        names |= {n for n in children(folder) if n[0] != "." and metadata.is_ours(f"{folder}/{n}")}
    return [f"{folder}/{name}" for name in sorted(names, key=_in_natural_order)]


def _in_natural_order(name: str) -> list[object]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def name_of(place: str) -> str:
    """Return an output's short name: `a.recon.zarr` gives `a`."""
    return os.path.basename(place).removesuffix(".zarr").removesuffix(".recon")
