"""The kinds of value that settings take, each with its check and its one stored form."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._common.text import counted
from .._common.units import split_length
from .._errors import SliceReconError
from .._functions import UserFunction


@dataclass(frozen=True)
class Kind:
    """The values that a setting takes. `convert` raises ValueError or TypeError on any other."""

    needs: str
    metavar: str | None
    convert: Callable[[Any], Any]


def number(
    needs: str, fits: Callable[[float], bool], metavar: str = "X", kind: type = float
) -> Kind:
    """Makes the kind of finite numbers that `fits` accepts. `needs` words that for errors."""

    def convert(value: Any) -> Any:
        found = float(value)
        if isinstance(value, bool) or not math.isfinite(found) or not fits(found):
            raise ValueError
        if kind(found) != found:
            raise ValueError
        return kind(found)

    return Kind(needs, metavar, convert)


def whole(least: int, most: int) -> Kind:
    return number(f"a whole number from {least} to {most}", lambda n: least <= n <= most, "N", int)


def one_of(*words: str, otherwise: Kind | None = None) -> Kind:
    """Makes the kind of these words, in any case, and of the values of `otherwise`."""

    def convert(value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if otherwise is None:
            raise ValueError
        return otherwise.convert(value)

    needs = ", ".join(words) + (f" or {otherwise.needs}" if otherwise else "")
    metavar = "|".join([*words, otherwise.metavar or ""] if otherwise else words)
    return Kind(f"one of {needs}", metavar, convert)


def or_function(setting: str, kind: Kind) -> Kind:
    """Extends a kind so that, in Python, the setting also takes a user's own function."""

    def convert(value: Any) -> Any:
        if isinstance(value, UserFunction) and value.setting == setting:
            return value
        if not callable(value):
            return kind.convert(value)
        function = UserFunction(setting, value)
        # Stores and tables must not take it for the built-in one.
        is_taken = function.name.lower() in (kind.metavar or "").split("|")
        return function.renamed(f"own_{function.name}") if is_taken else function

    return Kind(kind.needs, kind.metavar, convert)


def _nothing(_: Any) -> None:
    raise ValueError


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError
    return bool(value)


def text(metavar: str) -> Kind:
    return Kind("text or a path", metavar, os.fspath)


def file_name(value: Any) -> str:
    if not isinstance(name := os.fspath(value), str) or not name:
        raise ValueError
    return name


def anything(metavar: str) -> Kind:
    return Kind("", metavar, lambda value: value)


def _span(value: Any) -> str:
    if isinstance(value, slice | range):
        if value.step not in (None, 1):
            raise ValueError
        value = (value.start, value.stop)
    parts = list(value) if isinstance(value, tuple | list) else str(value).split(":")
    ends = [None if str(part).strip() in ("", "None") else int(str(part)) for part in parts]
    if len(ends) == 1 and ends[0] is not None and not isinstance(value, tuple | list):
        ends.append(ends[0] + 1 or None)
    start, stop = ends
    return f"{'' if start is None else start}:{'' if stop is None else stop}"


def _spans(value: Any) -> str:
    is_list = hasattr(value, "__iter__") and not isinstance(value, str)
    return ",".join(map(_span, value if is_list else str(value).strip(" ,").split(",")))


def _region(value: Any) -> str:
    rows, columns = value.split(",") if isinstance(value, str) else value
    return f"{_span(rows)},{_span(columns)}"


def axis_names(value: Any) -> str:
    """Converts names of axes to one lower-case string with commas."""
    names = value.split(",") if isinstance(value, str) else value
    return ",".join(str(name).strip().lower() for name in names)


def columns(value: Any) -> float | tuple[float, ...]:
    """Converts detector columns: one number or, from Python, one for each slice."""
    column = number("", lambda x: True).convert
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return tuple(map(column, value)) if is_list else float(column(value))


def interval(value: Any) -> tuple[float, float]:
    """Converts `LOW:HIGH`, or a pair, to two rising numbers."""
    low, high = map(float, value.split(":") if isinstance(value, str) else value)
    if not 0 < high - low < math.inf:
        raise ValueError
    return low, high


FUNCTION = Kind("a function", None, _nothing)
SWITCH = Kind("True or False", None, _switch)
SPAN = Kind("a range such as 10:20, or one slice's number", "A:B", _span)
SPANS = Kind("numbers and ranges with commas between, such as 3,17,40:45", "LIST", _spans)
REGION = Kind("rows and columns, such as 100:200,300:400", "Y0:Y1,X0:X1", _region)
AUTO_OR_NONE = one_of("auto", "none")
# Beyond this a number, or its square, overflows in the arithmetic of a solve.
LARGEST = 1e30
POSITIVE = number(f"a positive number up to {LARGEST:g}", lambda x: 0 < x <= LARGEST)
QUANTITY = Kind(f"{POSITIVE.needs}, written without its unit", "X", POSITIVE.convert)
FRACTION = number("a fraction from 0 to 1, such as 0.05 for 5%", lambda x: 0 <= x <= 1, "FRACTION")


def _length(value: Any) -> float | str:
    size, unit = split_length(value)
    return f"{POSITIVE.convert(size)!r}{unit}" if unit else float(POSITIVE.convert(value))


LENGTH = Kind(f"{POSITIVE.needs}, bare or with nm, um, mm, cm or m", "LENGTH", _length)


def select(span: str | None, count: int, name: str = "slices", things: str = "slices") -> range:
    """Returns those of `count` things that a span names. Negative ends count from the last."""
    start, stop = (int(end) if end else None for end in (span or ":").split(":"))
    chosen = range(count)[start:stop]
    if not chosen and count == 1:
        raise SliceReconError(f"{name} {span} names none of the {things}; the only one is number 0")
    if not chosen:
        raise SliceReconError(
            f"{name} {span} names none of the {count} {things}, which count from 0 to {count - 1} "
            "by their place in the input"
        )
    return chosen


def select_region(region: str | None, shape: tuple[int, int]) -> tuple[range, range]:
    """The rows and columns that a region names, of an image of this shape."""
    spans = [span.split(":") for span in (region or ":,:").split(",")]
    rows, columns = (
        range(size)[slice(*(int(end) if end else None for end in span))]
        for size, span in zip(shape, spans, strict=True)
    )
    if not rows or not columns:
        raise SliceReconError(
            f"--region {region} holds no pixel of the image, which has "
            f"{counted(shape[0], 'row')} and {counted(shape[1], 'column')}, counted from 0"
        )
    return rows, columns


def frame_layout(value: Any) -> tuple[int, int, str, int]:
    """Split WIDTHxHEIGHT:TYPE[:OFFSET] into its parts."""
    pattern = r"([1-9]\d*)[xX]([1-9]\d*):(u?int(?:8|16|32)|float(?:32|64))(?::(\d+))?"
    if not (found := re.fullmatch(pattern, str(value).strip())):
        raise ValueError(value)
    return int(found[1]), int(found[2]), found[3], int(found[4] or 0)


FRAME = Kind(
    "a size and a type, such as 2048x1536:uint16, and then any offset in bytes",
    "WIDTHxHEIGHT:TYPE[:OFFSET]",
    lambda value: frame_layout(value) and value.strip(),
)
