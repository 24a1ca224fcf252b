"""Lists of angles in text files, as instruments, people and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from .._errors import SliceReconError
from .source import Angles
from .tables import Wanted, read_table

# How a column of angles is named, the surest first.
_ANGLE_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"^\W*+((rotation|tilt)[ _]?)?(angles?|theta|winkel)[\W_]*+"
        r"((in )?(deg|rad|grad)\w*+\W*+)?$",
        r"angle|theta|tilt|omega|winkel",
        r"(?<![a-z])(rot|deg|rad|phi)",
    )
]
_COUNTER = re.compile(r"\W*+(view|frame|image|proj(ection)?|index|number|nr?|no)s?\W*+", re.I)


def unit_named(text: str) -> str | None:
    """Return `deg` or `rad` if the text names exactly one of the two."""
    degrees = re.search(r"°|(?<![a-z])(deg(ree)?s?|degrés?|grad)(?![a-z])", text, re.IGNORECASE)
    radians = re.search(r"(?<![a-z])rad(ian)?s?(?![a-z])", text, re.IGNORECASE)
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"


def read_angle_file(path: Path) -> Angles:
    """Read a row or a column of angles, or the column of a table that is named as angles."""
    origin = f"the angle file {path}"
    table = read_table(path, origin, Wanted(("its angle",), _angle_column, unit_named))
    unit, values = unit_named("".join(table.labels)) or unit_named(table.text), table.values
    if table.labels or len(values) == 1:
        return Angles(values.ravel(), unit, origin)
    first, count = values[:, 0], values.shape[1]
    counts_views = first[0] in (0, 1) and (np.diff(first) == 1).all()
    is_bare = count == 1 and not (table.names and _COUNTER.fullmatch(table.names[0]))
    if not (is_bare or (count == 2 and counts_views and not table.names)):
        raise SliceReconError(
            f"{origin} has {table.in_words}; keep only the angles, or name their column `angle` in "
            "a header line"
        )
    return Angles(values[:, -1], unit, origin)


def _angle_column(names: list[str]) -> list[int | None]:
    """Find the column that is named as angles; None if none is, or several are alike."""
    for pattern in _ANGLE_NAMES:
        if chosen := [place for place, name in enumerate(names) if pattern.search(name)]:
            return [chosen[0] if len(chosen) == 1 else None]
    return [None]
