"""A file of several named arrays, as its reader lists it."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .._common.text import Attributes
from .._errors import SliceReconError
from .stack import Stack


@dataclass(frozen=True)
class Entry:
    """One array of a container, with its attributes and the names of its axes."""

    stack: Stack
    attrs: Attributes = field(default_factory=dict)
    dims: tuple[str, ...] | None = None
    # Equal for two names of one array.
    identity: Hashable = None

    @property
    def lengths(self) -> list[int]:
        return [size for size in self.stack.shape if size != 1]

    @property
    def is_numeric(self) -> bool:
        return self.stack.dtype.kind in "buif"

    def text(self, name: str) -> str:
        return as_text(self.attrs.get(name, ""))

    def unpacked(self) -> Stack:
        """Return the array with the CF conventions' packing undone, and missing values as NaN."""
        if not self.is_numeric:
            return self.stack
        names = ("scale_factor", "add_offset", "_FillValue", "missing_value")
        scale, offset, *marks = (np.ravel(self.attrs.get(name, [])) for name in names)
        missing = [mark[0] for mark in marks if mark.size and mark.dtype.kind in "uif"]
        # netCDF-3 has no unsigned types, and marks them so.
        unsigned = self.text("_Unsigned").lower() == "true" and self.stack.dtype.kind == "i"
        if not (scale.size or offset.size or np.isfinite(missing).any() or unsigned):
            return self.stack

        def unpack(block: np.ndarray) -> np.ndarray:
            stored = block.astype(f"u{block.itemsize}") if unsigned else block
            values = stored * float([*scale, 1][0]) + float([*offset, 0][0])
            return np.where(np.isin(block, missing), np.nan, values)

        return self.stack.mapped(unpack, float)


@dataclass
class Container:
    """A file of named arrays, such as HDF5, Zarr, MATLAB or .npz."""

    name: str
    entries: dict[str, Entry]
    attrs: Attributes = field(default_factory=dict)
    # Links that lead nowhere, and the file that each needs.
    dangling: dict[str, str] = field(default_factory=dict)
    # The attributes of the outermost groups, such as NeXus's entries.
    groups: dict[str, Attributes] = field(default_factory=dict)

    def named(self, fits: Callable[[str], object], near: str = "") -> list[str]:
        """List the numeric arrays whose last name fits, the nearest to the array `near` first."""
        names = [n for n, entry in self.entries.items() if entry.is_numeric and fits(leaf(n))]
        return sorted(names, key=lambda name: -_kinship(name, near))

    def scalars(self, ending: str, near: str) -> Iterator[tuple[float, str]]:
        """Yield the numbers whose names end so, with their units, that go with the array `near`."""
        for name in self.named(leaf(ending).__eq__, near):
            entry = self.entries[name]
            if name.endswith(ending) and not entry.lengths and self._belongs(name, near):
                yield float(entry.stack.read().item()), entry.text("units") or entry.text("unit")

    def number(self, name: str, near: str) -> float | None:
        """Return the nearest of the `scalars`."""
        return next((value for value, _ in self.scalars(name, near)), None)

    def _belongs(self, fact: str, name: str) -> bool:
        """Tell whether a figure is of the array `name`, and not of another detector or scan."""
        identity = self.entries[name].identity or name
        images = {n: e.identity or n for n, e in self.entries.items() if len(e.lengths) >= 3}
        groups = fact.split("/")[:-1]
        for group in {"/".join(groups[:1]), "/".join(groups)} - {""}:
            held = {found for other, found in images.items() if other.startswith(f"{group}/")}
            if held and identity not in held and not name.startswith(f"{group}/"):
                return False
        return True

    def missing_file(self, link: str) -> SliceReconError:
        return SliceReconError(
            f"{link} in {self.name} is a link to {self.dangling[link]}, which is missing; "
            "put that file where the link points, or beside this one"
        )


def as_text(value: object) -> str:
    """Return an attribute's first value as text, whether it is bytes, a string or an array."""
    first = next(iter(np.asarray(value).ravel()), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


def leaf(name: str) -> str:
    """Return the last part of a path within a container."""
    return name.rpartition("/")[2]


def _kinship(one: str, other: str) -> int:
    """How many leading groups two names share."""
    pairs = zip(one.split("/")[:-1], other.split("/")[:-1], strict=False)
    return int(np.cumprod([a == b for a, b in pairs]).sum())
