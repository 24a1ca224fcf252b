"""Units of length, as files spell them."""

import string

# OME-Zarr's name: millimetres, and other spellings.
_UNITS = {
    "meter": (1e3, "m", "metre"),
    "centimeter": (10.0, "cm", "centimetre"),
    "millimeter": (1.0, "mm", "millimetre"),
    "micrometer": (1e-3, "um", "micron", "micrometre", "\u00b5m", "\u03bcm"),
    "nanometer": (1e-6, "nm", "nanometre"),
    "angstrom": (1e-7, "angstrom", "\u00e5"),
}


def ome_unit(spelling: str | None) -> str | None:
    """Return OME-Zarr's name of a unit of length, or None if it is not known."""
    word = (spelling or "").strip().lower().removesuffix("s")
    return next((name for name, known in _UNITS.items() if word in (name, *known)), None)


def in_millimetres(spelling: str | None) -> float | None:
    """Return the length of a unit in millimetres, or None if it is not known."""
    return float(_UNITS[name][0]) if (name := ome_unit(spelling)) else None


def short_unit(spelling: str | None) -> str | None:
    """Return the symbol of a unit of length, or None if it is not known."""
    return str(_UNITS[name][1]) if (name := ome_unit(spelling)) else None


def split_length(length: float | str) -> tuple[float, str | None]:
    """Split a length such as `0.65um` into its number and its unit's symbol, if it has one."""
    if not isinstance(length, str):
        return length, None
    number = length.rstrip(string.ascii_letters + "\u00b5\u03bc ")
    unit = short_unit(length[len(number) :])
    return float(number if unit else length), unit
