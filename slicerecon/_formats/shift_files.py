"""Each view's displacement: from a user's table, from Bruker's, or from NeXus's translations."""

import math
import re
from pathlib import Path

import numpy as np

from .._errors import SliceReconError
from .._text import counted, plain_text, read_text
from .._units import in_millimetres
from .angle_files import SPREADSHEET_ERROR
from .entries import Container
from .source import Source, ViewShifts

_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR})#")
_NAMES = {
    "across": re.compile(r"across|d?x\b|x.?shift|shift.?x|horizontal", re.IGNORECASE),
    "along": re.compile(r"along|d?y\b|y.?shift|shift.?y|vertical", re.IGNORECASE),
}


def read_shift_file(path: Path) -> ViewShifts:
    """Read a table of each view's shift across the axis and along it.

    Columns are found by their names. Unnamed, they are `across` and `along`, after any index.
    """
    origin = f"the table of shifts {path}"
    lines = [
        (number, line.strip())
        for number, line in enumerate(plain_text(read_text(path, "the table")).split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    above = ["", *(line for _, line in lines)]
    body = next((k for k, (_, line) in enumerate(lines) if _is_data(line, above[k])), None)
    if body is None:
        raise SliceReconError(f"{origin} holds no numbers")
    rows = [(number, line) for number, line in lines[body:] if not _COMMENT.match(line)]
    # Beside another mark between the cells, a comma is a decimal one.
    spaced = r"\s+" if re.search(r"[\d.]\s+[-+\d.]", rows[0][1]) else ","
    mark = next((re.escape(mark) for mark in "\t;|" if mark in rows[0][1]), spaced)
    header = lines[body - 1][1].lstrip("#").strip() if body else ""
    names = [name.strip(" \"'") for name in re.split(mark, header)]
    cells = [(number, re.split(mark, line.rstrip(",;|\t"))) for number, line in rows]
    width = len(cells[0][1])
    columns = _columns(names, width, origin)
    values = np.zeros((len(cells), 2))
    for place, (number, row) in enumerate(cells):
        if len(row) != width:
            raise SliceReconError(
                f"line {number} of {origin} has {counted(len(row), 'value')} but the first has "
                f"{width}; complete it, or start it with #"
            )
        for side, column in enumerate(columns):
            values[place, side] = 0 if column is None else _value(row[column], number, origin)
    return ViewShifts(values, origin)


def _is_data(line: str, above: str) -> bool:
    """Whether it follows both columns' names, or else holds only numbers after any first word."""
    if _COMMENT.match(line):
        return False
    if re.search(rf"\d|{SPREADSHEET_ERROR}", line) and _names_both_columns(above):
        return True
    words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
    numbers = [bool(re.fullmatch(r"[-+]?([\d.]+(e[-+]?\d+)?|nan|inf)", w, re.I)) for w in words]
    return bool(words) and numbers[-1] and all(numbers[1:])


def _names_both_columns(line: str) -> bool:
    cells = [cell.strip(" #\"'") for cell in re.split(r"[,;|\t]", line)]
    return {"across", "along"} <= set(re.findall(r"\w+", line.lower())) or all(
        any(map(pattern.match, cells)) for pattern in _NAMES.values()
    )


def _columns(names: list[str], width: int, origin: str) -> list[int | None]:
    # A table's index may have no name.
    unnamed = max(width - len(names), 0)
    named = [
        next((unnamed + k for k, name in enumerate(names[:width]) if pattern.match(name)), None)
        for pattern in _NAMES.values()
    ]
    if named != [None, None]:
        return named
    if width > 3:
        raise SliceReconError(f"{origin} has {width} columns; name two of them across and along")
    return [0, None] if width == 1 else [width - 2, width - 1]


def _value(cell: str, line: int, origin: str) -> float:
    try:
        value = float(cell.strip(" \"'").replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise SliceReconError(f"line {line} of {origin} has {cell[:40]!r}, which is no number")
    return value


def add_translations(source: Source, container: Container, name: str) -> None:
    """Give the source the shifts that NXtomo's translations of the sample imply.

    Its `x` is across the beam and `y` upwards. Older files call the latter `z`.
    """
    size, unit = source.geometry.bin_size, in_millimetres(source.geometry.length_unit)
    if not size or not unit or source.image_key is None or source.geometry.beam != "parallel":
        return
    is_view = source.image_key == 0

    def moves(axis: str) -> np.ndarray | None:
        """Return the views' moves in pixels. For flats the sample is moved away."""
        for found in container.named(f"{axis}_translation".__eq__, name):
            entry = container.entries[found]
            own = in_millimetres(entry.text("units") or entry.text("unit"))
            if own and "sample/" in found and entry.lengths == [len(is_view)] and is_view.any():
                values = source.arrays[found].read().astype(float).ravel()[is_view]
                if np.isfinite(values).all() and np.ptp(values):
                    return np.asarray((values - np.median(values)) * own / (size * unit))
        return None

    across, up = moves("x"), next((m for axis in "yz" if (m := moves(axis)) is not None), None)
    if across is not None or up is not None:
        still = np.zeros(is_view.sum())
        values = np.column_stack(
            [still if across is None else across, still if up is None else -up]
        )
        source.shifts = ViewShifts(values, f"the sample's translations in {container.name}")
