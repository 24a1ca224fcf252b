"""Tables of each view's displacement, as users and Bruker's scanners write them."""

import re
from pathlib import Path

import numpy as np

from .._common.units import in_millimetres
from .._errors import SliceReconError
from .source import ViewShifts
from .tables import Wanted, read_table

_NAMES = {
    name: re.compile(rf"(shift.?)?({name}|d?{letter}(?![a-z])|{word})|{letter}.?shift", re.I)
    for name, letter, word in (("across", "x", "horizontal"), ("along", "y", "vertical"))
}


def read_shift_file(path: Path) -> ViewShifts:
    """Read a table of each view's shift across the axis and along it.

    Columns are found by their names. Unnamed, they are `across` and `along`, after any index.
    """
    origin = f"the table of shifts {path}"
    table = read_table(path, origin, Wanted(tuple(_NAMES), _shift_columns, _length_named))
    for label in filter(_length_named, table.labels):
        raise SliceReconError(f"{origin} has {label[:40]!r}; give the shifts in pixels")
    count = table.values.shape[1]
    if not table.labels and (count > 3 or (count > 1 and table.names)):
        raise SliceReconError(
            f"{origin} has {table.in_words}; name those of the shifts across and along"
        )
    return ViewShifts(np.pad(table.values[:, -2:], [(0, 0), (0, int(count == 1))]), origin)


def _shift_columns(names: list[str]) -> list[int | None]:
    return [
        next((place for place, name in enumerate(names) if pattern.match(name)), None)
        for pattern in _NAMES.values()
    ]


def _length_named(label: str) -> bool:
    return any(map(in_millimetres, re.findall(r"[^\W\d_]+", label)))
