"""Lists of angles in text files, as instruments, people and spreadsheets write them."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._text import counted, plain_text, read_text
from .source import Angles

_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][+-]?\d++)?")
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)\s*+(°|deg(ree)?s?\b|rad(ian)?s?\b)", re.IGNORECASE)
# What a spreadsheet writes for a formula that failed, such as #DIV/0!. It starts no comment.
SPREADSHEET_ERROR = r"#(?:N/A\b|NV\b|[A-Z/0]{3,}[!?])"
# A word that is no header, but a number gone wrong.
_NOT_QUITE_A_NUMBER = re.compile(
    rf"[+-]?(nan|inf|[\d.]++[a-z][\w.]*+)|{SPREADSHEET_ERROR}", re.IGNORECASE
)
_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR})#|%|//")
# The label of a row that a spreadsheet adds below a table.
_SUMMARY = re.compile(r"((grand )?totals?|sum(me)?|mean|average|count|min|max):?", re.IGNORECASE)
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
# A header is looked for in so many lines. Each try goes through the whole table.
_MOST_TITLES = 60
# A column's name is searched only so far, which bounds the time on a file that is no table.
_LONGEST_NAME = 200


class _Line(NamedTuple):
    """One line of a text file, with its number from 1 and its cells."""

    line: int
    cells: list[str]


def unit_named(text: str) -> str | None:
    """Return `deg` or `rad` if the text names exactly one of the two."""
    degrees = re.search(r"°|(?<![a-z])(deg(ree)?s?|degrés?|grad)(?![a-z])", text, re.IGNORECASE)
    radians = re.search(r"(?<![a-z])rad(ian)?s?(?![a-z])", text, re.IGNORECASE)
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"


def read_angle_file(path: Path) -> Angles:
    """Read a row or a column of angles, or the column of a table that is named as angles."""
    text, origin = plain_text(read_text(path, "the angle file")), f"the angle file {path}"
    for delimiter in "\t;,|":
        if found := _from_table(_csv_rows(text, delimiter), origin):
            values, label = found
            return Angles(values, unit_named(label) or unit_named(text), origin)
    header, lines = _split_header(text, origin)
    table = _numbers(lines, header, origin)
    values = table[0] if len(table) == 1 else _column(table, header, origin)
    return Angles(values, unit_named(text), origin)


def _angle_column(names: list[str]) -> int | None:
    """Find the column that is named as angles; None if none is, or several are alike."""
    for pattern in _ANGLE_NAMES:
        if chosen := [
            index for index, name in enumerate(names) if pattern.search(name[:_LONGEST_NAME])
        ]:
            return chosen[0] if len(chosen) == 1 else None
    return None


def _bare(cell: str) -> str:
    """Strip a cell of its unit, its comment and a spreadsheet's quotes."""
    return _UNIT_AFTER_NUMBER.sub("", _COMMENT.split(cell)[0]).strip(" \t\"'=")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def _value(cell: str, line: int, origin: str) -> float:
    if _is_number(cell):
        number = float(_bare(cell).translate(str.maketrans(",dD", ".ee")))
        if np.isfinite(number):
            return number
    raise SliceReconError(
        f"line {line} of {origin} has {cell[:40]!r} for its angle, which is not a finite number; "
        "correct it, remove the line, or start it with #"
    )


def _csv_rows(text: str, delimiter: str) -> list[_Line]:
    """Split the text into rows of cells, leaving out empty rows and comments."""
    if delimiter not in text:
        return []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Line(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    # A column of numbers may be headed by a lone #.
    return [
        row
        for row in rows
        if any(row.cells) and (not _COMMENT.match(row.cells[0]) or row.cells[0] == "#")
    ]


def _from_table(rows: list[_Line], origin: str) -> tuple[np.ndarray, str] | None:
    """Return the column or row that is named as angles, and its label."""
    found = None
    for place, (line, names) in enumerate(rows[:_MOST_TITLES]):
        filled = [name for name in names if name]
        is_sideways = len(rows) < len(filled) - 1 > 2 and all(map(_is_number, filled[1:]))
        if is_sideways and not _is_number(filled[0]) and _angle_column(filled[:1]) == 0:
            return np.array([_value(cell, line, origin) for cell in filled[1:]]), filled[0]
        column = None if any(map(_is_number, names)) else _angle_column(names)
        if column is None or len(names) < 2:
            continue
        body, label = [row for row in rows[place + 1 :] if row.cells != names], names[column]
        if body and not any(map(_is_number, body[0].cells)):
            units = body.pop(0).cells
            if _angle_column(units) is not None and not unit_named("".join(units[column:][:1])):
                continue
            label += " " + "".join(units[column:][:1])
        if _fits(body, len(names), column):
            found = found or (body, column, label)
    if found is None:
        return None
    body, column, label = found
    while len(body) > 1 and any(map(_SUMMARY.fullmatch, body[-1].cells)):
        body.pop()
    cells = ["".join(row.cells[column:][:1]) for row in body]
    values = [_value(cell, row.line, origin) for cell, row in zip(cells, body, strict=True)]
    return np.array(values), f"{label} {cells[0]}"


def _fits(body: list[_Line], width: int, column: int) -> bool:
    """Whether these rows are a table under a header of `width` names."""
    if not body or any(any(row.cells[width:]) for row in body):
        return False
    if not any(map(_is_number, body[0].cells)):
        return False
    # "Angle, degrees" above numbers with decimal commas is a title.
    is_pairs = all(
        len(r.cells) == 2 and all(c.lstrip("+-").isdecimal() for c in r.cells) for r in body
    )
    return not is_pairs and 2 * sum(len(row.cells) > column for row in body) > len(body)


def _split_header(text: str, origin: str) -> tuple[str, list[_Line]]:
    """Return the last line of words before the numbers, and each line of numbers as one cell."""
    header, lines = "", []
    for number, whole in enumerate(text.split("\n"), 1):
        line = _UNIT_AFTER_NUMBER.sub("", _COMMENT.split(whole)[0])
        # Nikon numbers its lines as "1:".
        line = re.sub(r"[\[\]()]|(?<=\d):(?=\s)|=(?=\")", " ", line).strip()
        words = [word for word in re.split(r"""[\s;,|"']+""", line) if word]
        if words and all(_NUMBER.fullmatch(word) for word in words):
            lines.append(_Line(number, [line.strip(" \t;,")]))
        elif (
            words
            and whole.strip("#%/ ") != header
            and (lines or _NOT_QUITE_A_NUMBER.fullmatch(line))
        ):
            _value(whole.strip(), number, origin)
        elif not lines and any(letter.isalpha() for letter in whole):
            header = whole.strip("#%/ ")
    if not lines:
        raise SliceReconError(
            f"{origin} holds no list of numbers; it needs an angle for each projection"
        )
    return header, lines


def _numbers(lines: list[_Line], header: str, origin: str) -> np.ndarray:
    texts = [row.cells[0] for row in lines]
    commas = _has_decimal_commas(texts, header, origin)
    word = r"[+-]?\d++(?:,\d++)?(?:[eE][+-]?\d++)?" if commas else r"""[^\s;,|"']+"""
    rows = [_Line(row.line, re.findall(word, row.cells[0])) for row in lines]
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise SliceReconError(
                f"line {line} of {origin} has {counted(len(cells), 'number')} but the first "
                f"has {len(rows[0].cells)}; save the angles as one row or one column"
            )
    return np.array([[_value(cell, line, origin) for cell in cells] for line, cells in rows])


def _has_decimal_commas(lines: list[str], header: str, origin: str) -> bool:
    """Whether commas are decimal marks. Refuses a file in which they may be separators too."""
    text = "\n".join(lines)
    if "." in text or not re.search(r"\d,\d", text):
        return False
    if re.search(r'"[+-]?\d++,\d++"', text):
        return True
    if re.search(r"\d,[+-]?\d++,[+-]?\d|\d,-\d", text):
        return False
    if len(lines) == 1 or not all(re.fullmatch(r"\d++,\d++", line) for line in lines):
        return True
    # Every line is `a,b`: a number with a decimal comma, or a view's number and its whole angle.
    firsts, seconds = zip(*(line.split(",") for line in lines), strict=True)
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.array([firsts, seconds], dtype=float), axis=1)
    numbered = (steps[0] == 1).all() and ((steps[1] > 0).all() or (steps[1] < 0).all())
    if not numbered or any(len(second) > 1 and second[0] == "0" for second in seconds):
        names = header.split(",")
        has_columns = len(names) == 2 and not (_angle_column(names) == 0 and unit_named(names[1]))
        return not has_columns
    if "," in header:
        return False
    raise SliceReconError(
        f"{lines[1][:40]!r} in {origin} may be one number or two; write decimals with a point, "
        "or add the header line view,angle"
    )


def _column(table: np.ndarray, header: str, origin: str) -> np.ndarray:
    columns = table.T
    if len(columns) == 1:
        return columns[0]
    names = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", header) else r"\s++(?![(\[])", header)
    chosen = _angle_column(names) if len(names) == len(columns) else None
    counts_views = columns[0, 0] in (0, 1) and (np.diff(columns[0]) == 1).all()
    if chosen is None and not (len(columns) == 2 and counts_views):
        raise SliceReconError(
            f"{origin} has {len(columns)} columns; keep only the angles, or name their column "
            "`angle` in a header line"
        )
    return columns[1 if chosen is None else chosen]
