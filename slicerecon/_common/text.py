"""Text in and out: decoding what people saved, and wording figures for them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._errors import SliceReconError

# What JSON can hold, as the attributes of a store do.
Attributes = dict[str, Any]

# Far more than any list of angles or scanner's log, and still harmless to read whole.
_LARGEST_TEXT = 64 * 2**20
# Those that instruments and spreadsheets write. Other code pages differ only in titles.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: Path, what: str) -> str:
    """Read a small text file in any common encoding. `what` names it in errors."""
    import chardet

    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_TEXT + 1)
    except OSError as error:
        raise SliceReconError(f"cannot read {what} {path}: {error.strerror}") from None
    if len(raw) > _LARGEST_TEXT:
        raise SliceReconError(
            f"{what} {path} is over {size_text(_LARGEST_TEXT)}; is it the right file?"
        )
    encoding = chardet.detect(raw, include_encodings=_ENCODINGS)["encoding"]
    text = raw.decode(encoding or "cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def plain_text(text: str) -> str:
    """Replace typeset digits, spaces, quotes, minus and degree signs with plain ones."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    text = re.sub("[\u2212\u2010-\u2014]", "-", re.sub("[\u200b-\u200f\u2060]", "", text))
    return re.sub("[\u201c-\u201e]", '"', text)


def printable(text: object) -> str:
    """Escape control characters, so that the text cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Put a count before its noun, as in `1 slice` and `2,048 slices`."""
    return f"{count:,} {plural(noun, count)}"


def so_many_are(count: int, total: int, noun: str) -> str:
    """Begin a sentence such as `1 of 6 slices is` or `2 of 6 slices are`."""
    return f"{count:,} of {counted(total, noun)} {'is' if 1 in (count, total) else 'are'}"


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def listed(names: Iterable[object], most: int = 8) -> str:
    """Join the first `most` names with commas, and count the rest."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def spans_text(numbers: Iterable[int]) -> str:
    """Abbreviate rising numbers as ranges, such as `0-3, 7`."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return listed(f"{first}-{last}" if last > first else first for first, last in runs)


def duration_text(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def frozen(values: Attributes) -> Attributes:
    """Turn the lists among values read from JSON into tuples."""

    def freeze(value: object) -> object:
        return tuple(map(freeze, value)) if isinstance(value, list) else value

    return {name: freeze(value) for name, value in values.items()}
