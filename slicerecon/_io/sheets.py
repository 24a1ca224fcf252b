"""The lines of `name=value` in which instruments describe a scan."""

import math
import re
from pathlib import Path
from typing import Self

from .._common.text import plain_text, read_text
from .._errors import SliceReconError

# A larger file with such an ending is some other program's log.
LARGEST_SHEET = 2**20


class Sheet:
    """An instrument's file of `name=value` lines.

    Case, spaces and sections do not count. A name's first line wins.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        for line in text.split("\n"):
            name, equals, value = line.strip(" \t\"'").partition("=")
            if equals and not name.startswith((";", "#")):
                self._values.setdefault(_key(name), value.strip(" \t\"';,"))

    @classmethod
    def of(cls, path: Path) -> Self:
        return cls(path, plain_text(read_text(path, "the scanner's file")))

    def text(self, name: str) -> str:
        return self._values.get(_key(name), "")

    def word(self, name: str) -> str:
        """Return a value without the comment that may follow it."""
        return re.split(r"\s[;#]", self.text(name))[0].strip(" \t\"'")

    def number(self, name: str, default: float | None = None) -> float:
        text = self.word(name)
        if not text and default is not None:
            return default
        if not text:
            raise SliceReconError(f"{self.path} gives no {name}")
        try:
            # Scanners follow the decimal mark of their computer.
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise SliceReconError(
                f"{name} in {self.path} is {text[:40]!r}, which is not a finite number"
            )
        return number

    def positive(self, name: str) -> float:
        if (number := self.number(name)) <= 0:
            raise SliceReconError(f"{name} in {self.path} is {number:g}, but must be positive")
        return number


def _key(name: str) -> str:
    return re.sub(r"\s", "", name).lower().replace("\u03bc", "u")
