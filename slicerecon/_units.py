"""Units of length, as files spell them."""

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
