"""Lists of angles in text files, as instruments, people and spreadsheets write them."""

import csv
import re
import unicodedata
from itertools import product
from pathlib import Path

import numpy as np

from .._errors import SliceReconError
from .._text import read_text
from .source import Angles

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)\s*(°|deg(ree)?s?\b|rad(ian)?s?\b)", re.IGNORECASE)
# A word that is no header, but a number gone wrong.
_NOT_QUITE_A_NUMBER = re.compile(r"[+-]?(nan|inf|[\d.]+[a-z][\w.]*)", re.IGNORECASE)
_COMMENT = re.compile(r"#|%|//")
ANGLE_WORDS = re.compile(r"angle|theta|tilt|omega|rot|deg|rad|winkel", re.IGNORECASE)
_MOST_TITLES = 20

Line = tuple[int, str]


def unit_named(text: str) -> str | None:
    degrees = re.search(r"°|(?<![a-z])(deg(ree)?s?|degrés?|grad)(?![a-z])", text, re.IGNORECASE)
    radians = re.search(r"(?<![a-z])rad(ian)?s?(?![a-z])", text, re.IGNORECASE)
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"


def read_angle_file(path: Path) -> Angles:
    text = unicodedata.normalize("NFKC", read_text(path, "the angle file").replace("º", "°"))
    text = re.sub("[\u2212\u2010-\u2014]", "-", re.sub("[\u200b-\u200f\u2060]", "", text))
    if table := _from_table(text, path):
        return table
    header, lines = _split_header(text, path)
    rows = _rows(lines, header, path)
    values = rows[0] if len(rows) == 1 else _column(rows, header, path)
    return Angles(np.array(values), unit_named(text), f"the angle file {path}")


def _from_table(text: str, path: Path) -> Angles | None:
    """The one column that a header names as angles, whatever the other columns hold."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;") and not _COMMENT.match(line.lstrip())
    ]
    for first, delimiter in product(range(min(len(lines) - 1, _MOST_TITLES)), "\t;,"):
        reader = csv.reader((line for _, line in lines[first:]), delimiter=delimiter)
        try:
            names = next(reader)
            chosen = [index for index, name in enumerate(names) if ANGLE_WORDS.search(name)]
            is_header = len(names) > 1 and not any(_NUMBER.fullmatch(own.strip()) for own in names)
            if not is_header or len(chosen) != 1:
                continue
            rows = list(reader)
        except csv.Error:
            continue
        if any(len(row) != len(names) for row in rows):
            continue
        # A row of units may follow the names, and then serves as the header.
        if not re.search(r"\d", lines[first + 1][1]):
            continue
        # These may be single numbers with decimal commas.
        if all(re.fullmatch(r"[+-]?\d+,\d+", line.strip()) for _, line in lines[first + 1 :]):
            return None
        cells = [_UNIT_AFTER_NUMBER.sub("", _COMMENT.split(r[chosen[0]])[0]).strip() for r in rows]
        for (number, _), cell in zip(lines[first + 1 :], cells, strict=True):
            if not _NUMBER.fullmatch(cell):
                raise SliceReconError(
                    f"line {number} of the angle file {path} has {cell[:40]!r} for its angle, "
                    "which is not a finite number"
                )
        unit = unit_named(f"{names[chosen[0]]} {rows[0][chosen[0]]}") or unit_named(text)
        return Angles(np.array(list(map(_value, cells))), unit, f"the angle file {path}")
    return None


def _value(cell: str) -> float:
    return float(cell.translate(str.maketrans(",dD", ".ee")))


def _split_header(text: str, path: Path) -> tuple[str, list[Line]]:
    """The last line of words before the numbers, and the lines of numbers."""
    header, lines = "", []
    for number, whole in enumerate(text.split("\n"), 1):
        line = _UNIT_AFTER_NUMBER.sub("", _COMMENT.split(whole)[0]).strip()
        line = re.sub(r"[\[\]()]", " ", line).strip()
        words = [word for word in re.split(r"""[\s;,|"']+""", line) if word]
        if words and all(_NUMBER.fullmatch(word) for word in words):
            lines.append((number, line))
        elif (words and lines) or (words and _NOT_QUITE_A_NUMBER.fullmatch(line)):
            raise SliceReconError(
                f"line {number} of the angle file {path} is {whole.strip()[:40]!r}, which is not "
                "a finite number; remove it, or start it with #"
            )
        elif not lines and any(c.isalpha() for c in whole):
            header = whole.strip("#%/ ")
    if not lines:
        raise SliceReconError(f"the angle file {path} holds no list of numbers")
    return header, lines


def _rows(lines: list[Line], header: str, path: Path) -> list[list[float]]:
    if _has_decimal_commas([line for _, line in lines], header, path):
        cells = [re.findall(r"[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?", line) for _, line in lines]
    else:
        cells = [re.findall(r"""[^\s;,|"']+""", line) for _, line in lines]
    for (number, _), row in zip(lines, cells, strict=True):
        if len(row) != len(cells[0]):
            raise SliceReconError(
                f"line {number} of the angle file {path} has {len(row)} numbers but the first has "
                f"{len(cells[0])}; save the angles as one row or one column"
            )
    return [list(map(_value, row)) for row in cells]


def _has_decimal_commas(lines: list[str], header: str, path: Path) -> bool:
    text = "\n".join(lines)
    if "." in text or not re.search(r"\d,\d", text):
        return False
    if re.search(r'"[+-]?\d+,\d+"', text):
        return True
    if re.search(r"\d,[+-]?\d+,[+-]?\d|\d,-\d", text):
        return False
    if len(lines) == 1 or not all(re.fullmatch(r"\d+,\d+", line) for line in lines):
        return True
    # Every line is `a,b`: a number with a decimal comma, or a view's number and its whole angle.
    firsts, seconds = zip(*(line.split(",") for line in lines), strict=True)
    steps = np.diff(np.array([firsts, seconds], dtype=float), axis=1)
    numbered = (steps[0] == 1).all() and ((steps[1] > 0).all() or (steps[1] < 0).all())
    if not numbered or any(len(second) > 1 and second[0] == "0" for second in seconds):
        return "," not in header or not (steps[0] == 1).all()
    if "," in header:
        return False
    raise SliceReconError(
        f"{lines[1]!r} in the angle file {path} may be one number or two; write decimals with a "
        "point, or add the header line view,angle"
    )


def _column(rows: list[list[float]], header: str, path: Path) -> np.ndarray:
    columns = np.transpose(rows)
    if len(columns) == 1:
        return columns[0]
    names = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", header) else r"\s+(?![(\[])", header)
    chosen = [index for index, name in enumerate(names) if ANGLE_WORDS.search(name)]
    if len(names) != len(columns) or len(chosen) != 1:
        counts = np.arange(len(rows))
        is_count = [c[0] in (0, 1) and (c - c[0] == counts).all() for c in columns]
        chosen = [1] if len(columns) == 2 and is_count[0] else []
    if not chosen:
        raise SliceReconError(
            f"the angle file {path} has {len(columns)} columns; keep only the angles, or name "
            "their column `angle` in a header line"
        )
    return columns[chosen[0]]
