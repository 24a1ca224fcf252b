"""Tables of numbers in text files, with a line for each view. Columns go by their names."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._common.limits import MOST_VIEWS
from .._common.text import counted, listed, plain_text, read_text
from .._errors import SliceReconError

_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][+-]?\d++)?")
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)\s*+(°|deg(ree)?s?\b|rad(ian)?s?\b|px\b)", re.IGNORECASE)
# What a spreadsheet writes for a formula that failed, such as #DIV/0!. It starts no comment.
_SPREADSHEET_ERROR = r"#(?:N/A\b|NV\b|[A-Z/0]{3,}[!?])"
# A word that is no header, but a number gone wrong.
_NOT_QUITE_A_NUMBER = re.compile(
    rf"[+-]?(nan|inf|[\d.]++[a-z][\w.]*+)|{_SPREADSHEET_ERROR}", re.IGNORECASE
)
_COMMENT = re.compile(rf"(?!{_SPREADSHEET_ERROR})#|%|//")
# The label of a row that a spreadsheet adds below a table.
_SUMMARY = re.compile(r"((grand )?totals?|sum(me)?|mean|average|count|min|max):?", re.IGNORECASE)
# In a log, as in `angle: 1.5` or `theta (deg) = 1.5`.
_LABELLED = re.compile(r"(?<!\w)([^\W\d]\w*+(?: ?[(\[]\w++[)\]])?) *+[:=] *+([^\s;]*[^\s;,])")
# A file's name, with which a line may begin.
_FILE_NAME = re.compile(r"""^["']?[^\s;,|]*\.[a-z]{3,4}["']?(?=[\s;,|])""", re.IGNORECASE)
# A header is looked for in so many lines. Each try goes through the whole table.
_MOST_TITLES = 60
# A column's name is searched only so far, which bounds the time on a file that is no table.
_LONGEST_NAME = 200
# For each view, a table may have so many lines, bytes, and bytes in a single row of numbers.
_LINES, _BYTES, _BYTES_IN_A_ROW = 3, 200, 30


class Wanted(NamedTuple):
    """The columns that are looked for."""

    titles: tuple[str, ...]
    # Gives the place of each among some names, or None.
    places: Callable[[list[str]], list[int | None]]
    names_a_unit: Callable[[str], object]

    def among(self, names: list[str]) -> dict[int, int]:
        """Map the number of each that is there to its place."""
        found = self.places([name[:_LONGEST_NAME] for name in names])
        return {number: place for number, place in enumerate(found) if place is not None}


# The place and the label of each wanted column that is there, by its number.
_Columns = dict[int, tuple[int, str]]


class Table(NamedTuple):
    """The wanted columns, with 0 for any that is missing; or else all, if none is named so."""

    values: np.ndarray
    # Of the wanted columns that were found: the name, with any unit.
    labels: list[str]
    # Otherwise those of all the columns, if they have names.
    names: list[str]
    text: str = ""

    @property
    def in_words(self) -> str:
        count = counted(self.values.shape[1], "column")
        return f"{count}, {listed(repr(name[:40]) for name in self.names)}" if self.names else count


class _Line(NamedTuple):
    """One line of a text file, with its number from 1 and its cells."""

    line: int
    cells: list[str]

    def cell(self, place: int) -> str:
        return "".join(self.cells[place:][:1])


def read_table(path: Path, origin: str, wanted: Wanted) -> Table:
    """Read a table with a header, a log of labelled values, or bare numbers."""
    text = read_text(path, origin.removesuffix(f" {path}"))
    is_long = len(text) > _BYTES * MOST_VIEWS or text.count("\n") > _LINES * MOST_VIEWS
    if is_long or max(map(len, text.split("\n"))) > _BYTES_IN_A_ROW * MOST_VIEWS:
        raise SliceReconError(f"{origin} is far too long; a scan has up to {MOST_VIEWS:,} views")
    text = plain_text(text)
    for body, names in _layouts(text, wanted):
        while len(body) > 1 and any(map(_SUMMARY.fullmatch, body[-1].cells)):
            body.pop()
        return _chosen(body, names, wanted, origin)._replace(text=text)
    return _of_bare_numbers(text, wanted, origin)._replace(text=text)


def _chosen(body: list[_Line], names: _Columns, wanted: Wanted, origin: str) -> Table:
    """Take the wanted columns from these rows."""
    values = np.zeros((len(body), len(wanted.titles)))
    for row, line in zip(values, body, strict=True):
        for number, (place, _) in names.items():
            cell, title = line.cell(place), wanted.titles[number]
            # Of several, one may have been left empty for 0, or by mistake.
            if not cell and len(wanted.titles) > 1:
                raise SliceReconError(f"line {line.line} of {origin} has no value for {title}")
            row[number] = _value(cell, line.line, title, origin)
    return Table(values, [f"{label} {body[0].cell(place)}" for place, label in names.values()], [])


def _layouts(text: str, wanted: Wanted) -> Iterator[tuple[list[_Line], _Columns]]:
    """Yield each way to read the text as rows, with the wanted columns' places and labels."""
    for delimiter in "\t;,|":
        yield from _under_a_header(_csv_rows(text, delimiter), wanted)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    pairs = _LABELLED.findall(lines[len(lines) // 2][1][: 10 * _LONGEST_NAME]) if lines else []
    if found := wanted.among([name for name, _ in pairs]):
        names = [pairs[place][0] for place in found.values()]
        logged = ((number, dict(_LABELLED.findall(line))) for number, line in lines)
        body = [_Line(n, [own.get(name, "") for name in names]) for n, own in logged]
        body = [row for row in body if row.cells[0]]
        if len(body) > max(len(lines) / 2, 1):
            yield body, {number: (place, names[place]) for place, number in enumerate(found)}


def _bare(cell: str) -> str:
    """Strip a cell of its unit, its comment and a spreadsheet's quotes."""
    return _UNIT_AFTER_NUMBER.sub("", _COMMENT.split(cell)[0]).strip(" \t\"'=")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def _is_a_value(cell: str) -> bool:
    return _is_number(cell) or bool(_NOT_QUITE_A_NUMBER.fullmatch(cell))


def _value(cell: str, line: int, title: str, origin: str) -> float:
    if _is_number(cell):
        number = float(_bare(cell).translate(str.maketrans(",dD", ".ee")))
        if np.isfinite(number):
            return number
    raise SliceReconError(
        f"line {line} of {origin} has {cell[:40]!r} for {title}, which is not a finite number; "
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


def _under_a_header(rows: list[_Line], wanted: Wanted) -> Iterator[tuple[list[_Line], _Columns]]:
    """Yield the rows under each line that names a wanted column, or a row that is named so."""
    for place, (line, names) in enumerate(rows[:_MOST_TITLES]):
        filled = [name for name in names if name]
        is_sideways = len(rows) < len(filled) - 1 > 2 and all(map(_is_number, filled[1:]))
        if is_sideways and len(wanted.titles) == 1 and wanted.among(filled[:1]):
            yield [_Line(line, [cell]) for cell in filled[1:]], {0: (0, filled[0])}
        if len(names) < 2 or any(map(_is_number, names)) or not (found := wanted.among(names)):
            continue
        body, units = [row for row in rows[place + 1 :] if row.cells != names], _Line(0, [])
        if body and not any(map(_is_a_value, body[0].cells)):
            units = body.pop(0)
            is_a_unit = wanted.names_a_unit(units.cell(min(found.values())))
            if wanted.among(units.cells) and not is_a_unit:
                continue
        if _fits(body, names, list(found.values())):
            yield body, {n: (at, f"{names[at]} {units.cell(at)}") for n, at in found.items()}


def _fits(body: list[_Line], names: list[str], places: list[int]) -> bool:
    """Whether these rows are a table under a header of these names."""
    if not body or any(any(row.cells[len(names) :]) for row in body):
        return False
    # A # that only starts a comment has no column of its own.
    is_a_comment = names[0] == "#" and not any(row.cell(len(names) - 1) for row in body)
    if is_a_comment or not any(map(_is_a_value, body[0].cells)):
        return False
    # "Angle, degrees" above numbers with decimal commas is a title.
    is_pairs = all(
        len(r.cells) == 2 and all(c.lstrip("+-").isdecimal() for c in r.cells) for r in body
    )
    return len(places) > 1 or (
        not is_pairs and 2 * sum(len(row.cells) > places[0] for row in body) > len(body)
    )


def _of_bare_numbers(text: str, wanted: Wanted, origin: str) -> Table:
    """Read lines of numbers, whose header may be a comment, or have another separator."""
    header, lines = _split_header(text, wanted.titles[0], origin)
    commas = _has_decimal_commas([row.cells[0] for row in lines], header, wanted, origin)
    word = r"[+-]?\d++(?:,\d++)?(?:[eE][+-]?\d++)?" if commas else r"""[^\s;,|"']+"""
    rows = [_Line(row.line, re.findall(word, row.cells[0])) for row in lines]
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            lacks = f", and so no value for {wanted.titles[-1]}" if len(cells) < width else ""
            raise SliceReconError(
                f"line {line} of {origin} has {counted(len(cells), 'number')} but the first has "
                f"{width}{lacks}; save one row, or a line for each view"
            )
    # A unit in brackets belongs to the name before it.
    names = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", header) else r"\s++(?![(\[])", header)
    names = [name.strip(" \"'") for name in names if name.strip()]
    # An index may have no name.
    is_indexed = width == len(names) + 1 > 2 and wanted.among(names)
    names = ["", *names] if is_indexed else names if len(names) == width else []
    if found := wanted.among(names):
        return _chosen(rows, {n: (at, names[at]) for n, at in found.items()}, wanted, origin)
    title = wanted.titles[0]
    values = [[_value(cell, line, title, origin) for cell in cells] for line, cells in rows]
    return Table(np.array(values), [], names)


def _split_header(text: str, title: str, origin: str) -> tuple[str, list[_Line]]:
    """Return the last line of words before the numbers, and each line of numbers as one cell."""
    header, lines = "", []
    for number, whole in enumerate(text.split("\n"), 1):
        line = _UNIT_AFTER_NUMBER.sub("", _FILE_NAME.sub("", _COMMENT.split(whole)[0]))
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
            _value(whole.strip(), number, title, origin)
        elif not lines and any(letter.isalpha() for letter in whole):
            header = whole.strip("#%/ ")
    if not lines:
        raise SliceReconError(
            f"{origin} holds no list of numbers; it needs {title} for each projection"
        )
    return header, lines


def _has_decimal_commas(lines: list[str], header: str, wanted: Wanted, origin: str) -> bool:
    """Whether commas are decimal marks. Refuses a file in which they may be separators too."""
    text = "\n".join(lines)
    if "." in text or not re.search(r"\d,\d", text):
        return False
    if re.search(r'"[+-]?\d++,\d++"', text):
        return True
    if re.search(r"\d,[+-]?\d++,[+-]?\d|\d,-\d", text):
        return False
    if len(wanted.titles) > 1:
        # Two numbers to a line are expected, so only another separator frees the comma.
        return bool(re.search(r"\d *+[;|\t]|\d ++[+-]?\d", text))
    if len(lines) == 1 or not all(re.fullmatch(r"\d++,\d++", line) for line in lines):
        return True
    # Every line is `a,b`: a number with a decimal comma, or a view's number and its whole angle.
    firsts, seconds = zip(*(line.split(",") for line in lines), strict=True)
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.array([firsts, seconds], dtype=float), axis=1)
    numbered = (steps[0] == 1).all() and ((steps[1] > 0).all() or (steps[1] < 0).all())
    if not numbered or any(len(second) > 1 and second[0] == "0" for second in seconds):
        names = header.split(",")
        if len(names) != 2:
            return True
        # "Angle, degrees" is the title of one column.
        return wanted.among(names) == {0: 0} and bool(wanted.names_a_unit(names[1]))
    if "," in header:
        return False
    raise SliceReconError(
        f"{lines[1][:40]!r} in {origin} may be one number or two; write decimals with a point, "
        "or add the header line view,angle"
    )
