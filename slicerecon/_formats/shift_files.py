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
# A unit in brackets belongs to the name before it.
_SPACES = r"\s++(?![(\[])"
_NAMES = {
    name: re.compile(rf"(shift.?)?({name}|d?{letter}(?![a-z])|{word})|{letter}.?shift", re.I)
    for name, letter, word in (("across", "x", "horizontal"), ("along", "y", "vertical"))
}


def read_shift_file(path: Path) -> ViewShifts:
    """Read a table of each view's shift across the axis and along it.

    Columns are found by their names. Unnamed, they are `across` and `along`, after any index.
    """
    origin = f"the table of shifts {path}"
    header, rows = _header_and_rows(path, origin)
    separator = _separator(rows[0][1], header)
    # Only between tabs does a line's indentation stand for an empty cell.
    cells = [
        (number, re.split(separator, line if separator == "\t" else line.strip()))
        for number, line in rows
    ]
    # Lines may end in empty cells, and need not agree in how many.
    length = len(cells[0][1])
    width = max(_width(row) for _, row in cells if len(row) == length)
    names = _column_names(header, separator, length)
    if not names and 1 < width == len(re.split(r"[,;|\t]", header)):
        raise SliceReconError(
            f"{origin} has the columns {header[:80]!r}; name those of the shifts across and along"
        )
    columns = _columns(names, width, origin)
    values = np.zeros((len(cells), 2))
    for place, (number, row) in enumerate(cells):
        if len(row) != length and _width(row) != width:
            raise SliceReconError(
                f"line {number} of {origin} has {counted(_width(row), 'value')} but the first has "
                f"{width}; complete it, or start it with #"
            )
        for side, (name, column) in enumerate(zip(_NAMES, columns, strict=True)):
            if column is not None:
                cell = row[column] if column < len(row) else ""
                values[place, side] = _value(cell, name, f"line {number} of {origin}")
    return ViewShifts(values, origin)


def _header_and_rows(path: Path, origin: str) -> tuple[str, list[tuple[int, str]]]:
    """Return the line above the numbers, and each line of numbers with its number from 1."""
    lines = [
        (number, line)
        for number, line in enumerate(plain_text(read_text(path, "the table")).split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    above = ["", *(line for _, line in lines)]
    body = next((k for k, (_, line) in enumerate(lines) if _is_data(line.strip(), above[k])), None)
    if body is None:
        raise SliceReconError(
            f"{origin} holds no numbers; it needs a line of across and along for each projection"
        )
    # A line of units may come between the names and the numbers.
    has_units = body > 0 and _names_both_columns(above[body - 1])
    has_units = has_units and not _names_both_columns(above[body])
    if has_units:
        _refuse_lengths(above[body], origin)
    header = re.sub(r"^\s*#+\s*", "", above[body - has_units]).strip(" ")
    return header, [row for row in lines[body:] if not _COMMENT.match(row[1].strip())]


def _separator(row: str, header: str) -> str:
    """Return the pattern between a row's cells. Beside any other, a comma is a decimal mark."""
    for mark in "\t;|":
        if mark in row.strip() or (mark in row and mark in header):
            return "\t" if mark == "\t" else re.escape(mark)
    return _SPACES if re.search(r"[\d.]\s+[-+\d.]", row) else ","


def _width(cells: list[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return max((place for place, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _column_names(header: str, separator: str, length: int) -> list[str]:
    """Split a header over rows of `length` cells. A title gives no names.

    The header may have another separator than the rows, as `numpy.savetxt` lets it.
    """
    own, *others = (
        [name.strip(" \t\"'") for name in re.split(pattern, header)]
        for pattern in (separator, r"[,;|\t]", _SPACES)
    )
    fitting = [names for names in others if len(names) <= max(length, len(_NAMES))]
    names = max([own, *fitting], key=lambda names: -_named_places(names).count(None))
    return [] if _named_places(names[:length]) == [None, None] else names


def _named_places(names: list[str]) -> list[int | None]:
    """Find `across` and `along` among the names."""
    return [
        next((place for place, name in enumerate(names) if pattern.match(name)), None)
        for pattern in _NAMES.values()
    ]


def _is_data(line: str, above: str) -> bool:
    """Whether a line follows both columns' names, or holds only numbers after any first word."""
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
    """Return the places of `across` and `along` in a row. None stands for a shift of 0."""
    for name in (names[place] for place in _named_places(names) if place is not None):
        _refuse_lengths(name, origin)
    if names:
        # A table's index may have no name.
        unnamed = max(width - len(names), 0)
        return [None if place is None else unnamed + place for place in _named_places(names)]
    if width > 3:
        raise SliceReconError(f"{origin} has {width} columns; name two of them across and along")
    return [0, None] if width == 1 else [width - 2, width - 1]


def _refuse_lengths(label: str, origin: str) -> None:
    if any(map(in_millimetres, re.findall(r"[^\W\d_]+", label))):
        raise SliceReconError(f"{origin} has {label[:40]!r}; give the shifts in pixels")


def _value(cell: str, name: str, where: str) -> float:
    if not (text := cell.strip(" \t\"'")):
        raise SliceReconError(f"{where} has no value for {name}; give 0 if the view did not move")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise SliceReconError(
            f"{where} has {text[:40]!r} for {name}, which is not a finite number; correct it"
        )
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
