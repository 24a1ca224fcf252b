"""The result store: its schema, and the reading and writing of one block of slices.

Diagnostics are chunked by block. A task owns its block, so no chunk has two writers.
"""

import contextlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._common.units import ome_unit
from .._errors import SliceReconError
from .._io.versions import FORMAT, check_format
from .._solvers.problem import Solution, Status
from . import arrays, metadata
from .chunks import Chunks
from .comparisons import GRID
from .places import accessing, read_attributes, shown, write_attributes

# Name: type and meaning. `status` is written last.
_PER_SLICE: dict[str, tuple[Any, str]] = {
    "iterations": (np.int32, "steps"),
    "regularization": (float, "regularization parameter"),
    "residual_norm": (float, "residual norm |b - A x|"),
    "noise_norm": (float, "noise norm |e|"),
    "seconds": (float, "solve time (s)"),
    "worker": (str, "worker"),
    "message": (str, "message"),
    "input_checksum": (np.uint32, "CRC-32 of the sinogram"),
    "diagnostics_checksum": (np.uint32, "CRC-32 of the slice's other diagnostics"),
    "projected_remainder": (float, "last entry of beta U^T e_1"),
    "rre": (float, "relative error"),
    "psnr": (float, "PSNR (dB)"),
    "ssim": (float, "SSIM"),
    "validation_error": (float, "error on the views left out"),
}
_PER_STEP = {
    "residual_history": "residual norm |b - A x|",
    "regularization_history": "regularization parameter",
    "rre_history": "relative error",
    "projected_singular_values": "singular values of the last H",
    "projected_data": "first entries of beta U^T e_1",
}
_NEED_TRUTH = ("rre", "psnr", "ssim", "rre_history")
_OTHERS = ("reconstruction", "truth", "status", "center", "slice", "iteration", "y", "x")
ARRAYS = (*_OTHERS, *_PER_SLICE, *_PER_STEP, *GRID)


@dataclass(frozen=True)
class Layout:
    """The sizes and coordinates from which a result's arrays are made."""

    labels: np.ndarray
    centers: np.ndarray
    shape: tuple[int, int]
    pixel_size: float
    steps: int
    block: int
    has_truth: bool
    validates: bool = False
    # The images' middle as x and y, in pixels from the axis.
    middle: tuple[float, float] = (0.0, 0.0)


def _is_stored(name: str, has_truth: bool, validates: bool) -> bool:
    return validates if name == "validation_error" else has_truth or name not in _NEED_TRUTH


def long_name(name: str) -> str:
    """Return a diagnostic's description, or nothing if none has this name."""
    return _PER_SLICE[name][1] if name in _PER_SLICE else _PER_STEP.get(name, "")


def diagnostics_of(solution: Solution) -> dict[str, Any]:
    """Return a solution's figures by their arrays' names, without a time if it kept none."""
    figures = {name: value for name, value in vars(solution).items() if name in ARRAYS}
    if np.isnan(solution.seconds):
        del figures["seconds"]
    if spectrum := solution._spectrum:
        figures |= {"projected_singular_values": spectrum.s, "projected_data": spectrum.c[:-1]}
        figures["projected_remainder"] = spectrum.c[-1]
    return figures


def create_result(
    place: str,
    layout: Layout,
    attributes: Mapping[str, Any],
    rules: Mapping[str, list[str]],
    keeps_truth: bool,
) -> None:
    """Make a blank result store. `rules` are each slice's own settings, if a plan varies them."""
    count, (rows, columns) = len(layout.labels), layout.shape
    write_attributes(place, {"slicerecon_format": FORMAT, "unfinished": 1})
    images = {"slice": count, "y": rows, "x": columns}
    unit = (
        "pixel" if "pixel_size" not in attributes else attributes.get("length_unit", "unit length")
    )
    arrays.create(
        place, "reconstruction", images, np.float32, 1, long_name=f"attenuation per {unit}"
    )
    if layout.has_truth and keeps_truth:
        arrays.create(place, "truth", images, np.float32, 1)
    variables: dict[str, Any] = {name: ({}, *about) for name, about in _PER_SLICE.items()}
    variables |= {
        name: ({"iteration": layout.steps}, float, text) for name, text in _PER_STEP.items()
    }
    for name, (more, dtype, text) in variables.items():
        if _is_stored(name, layout.has_truth, layout.validates):
            arrays.create(place, name, {"slice": count} | more, dtype, layout.block, long_name=text)
    flags = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(map(str, Status))}
    arrays.create(place, "status", {"slice": count}, np.int8, layout.block, **flags)
    arrays.store(place, "center", "slice", layout.centers, long_name="center (bins)")
    arrays.store(place, "slice", "slice", layout.labels)
    arrays.store(place, "iteration", "iteration", np.arange(1, layout.steps + 1))
    x = (layout.middle[0] + np.arange(columns) - (columns - 1) / 2) * layout.pixel_size
    y = (layout.middle[1] + (rows - 1) / 2 - np.arange(rows)) * layout.pixel_size
    arrays.store(place, "y", "y", y)
    arrays.store(place, "x", "x", x)
    for name, values in rules.items():
        arrays.store(place, name, "slice", values)
    write_attributes(place, {"slicerecon_format": FORMAT, **attributes, "ome": _ome(attributes)})
    metadata.keep_spare(place, ARRAYS)


def _ome(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return OME-Zarr 0.5 metadata for one level, so that viewers open the store."""
    unit = ome_unit(attributes.get("length_unit"))
    axes = [
        {"name": name, "type": "space"} | ({"unit": unit} if unit else {})
        for name in ("slice", "y", "x")
    ]
    scale = [{"type": "scale", "scale": list(attributes["voxel_size"])}]
    level = {"path": "reconstruction", "coordinateTransformations": scale}
    return {
        "version": "0.5",
        "multiscales": [{"name": "reconstruction", "axes": axes, "datasets": [level]}],
    }


def check_result(place: str) -> dict[str, Any]:
    """Return a result's attributes, or raise an error that says what is there instead."""
    with accessing(place):
        attributes = read_attributes(place)
    if "input_fingerprint" not in (attributes or {}):
        metadata.refuse_damaged(place)
    if attributes is None:
        raise SliceReconError(f"there is no Zarr store of slicerecon's at {shown(place)}")
    check_format(attributes, shown(place))
    if "input_fingerprint" not in attributes:
        kind = "a scan, not a result" if "slicerecon_format" in attributes else "no result"
        raise SliceReconError(f"{shown(place)} is {kind}; `slicerecon submit` makes one")
    return attributes


def block_size(place: str) -> int | None:
    """Return the slices in a chunk of the diagnostics, or None if none of them can be opened."""
    for name in ("status", *_PER_SLICE):
        with contextlib.suppress(*arrays.DAMAGE):
            return int(arrays.open_array(place, name).chunks[0])
    return None


class Block:
    """The slices `rows` of a result, which must be exactly one chunk's worth."""

    def __init__(self, place: str, rows: range, has_truth: bool, validates: bool = False) -> None:
        self.rows, self._place = rows, place
        names = self.names(has_truth, validates)
        self._arrays = {name: Chunks(f"{place}/{name}") for name in names}
        self._unsaved = False
        self.values = {name: array.blank(len(rows)) for name, array in self._arrays.items()}

    @staticmethod
    def names(has_truth: bool, validates: bool) -> list[str]:
        """List the diagnostics in the order in which they are written, with `status` last."""
        return [
            n for n in (*_PER_SLICE, *_PER_STEP, "status") if _is_stored(n, has_truth, validates)
        ]

    def load(self) -> None:
        """Read the diagnostics, unless all slices are pending. Raises if a chunk is damaged."""
        if self._arrays["status"].read(self.rows).any():
            self.values = {name: array.read(self.rows) for name, array in self._arrays.items()}

    def status(self, row: int) -> Status:
        return Status(self.values["status"][row - self.rows.start])

    def get(self, name: str, row: int) -> Any:
        return self.values[name][row - self.rows.start]

    def set(self, row: int, figures: Mapping[str, Any]) -> None:
        """Replace all of a slice's diagnostics. Those not given go back to their blanks."""
        for name, values in self.values.items():
            values[row - self.rows.start] = self._arrays[name].fill_value
            if name in figures and values.ndim == 2:
                values[row - self.rows.start, : len(figures[name])] = figures[name]
            elif name in figures:
                values[row - self.rows.start] = figures[name]
        self.values["diagnostics_checksum"][row - self.rows.start] = self._checksums([row])[0]
        self._unsaved = True

    def is_intact(self, row: int) -> bool:
        return not self.spoilt([row])

    def spoilt(self, rows: Sequence[int]) -> list[int]:
        """Return the rows whose checksums are wrong, as where a missing chunk reads as blanks."""
        found = zip(rows, self._checksums(rows), strict=True)
        return [row for row, total in found if total != self.get("diagnostics_checksum", row)]

    def _checksums(self, rows: Sequence[int]) -> list[int]:
        places, totals = np.array(rows, int) - self.rows.start, [0] * len(rows)
        for name in sorted(self.values.keys() - {"diagnostics_checksum"}):
            values = self.values[name][places]
            if values.dtype.kind in "fiu":
                values = np.where(np.isnan(values), np.nan, values).astype("<f8")
                parts = list(values[:, None])
            else:
                parts = [text.encode() for text in values]
            totals = list(map(zlib.crc32, parts, totals))
        return totals

    def save(self) -> None:
        for name, array in self._arrays.items() if self._unsaved else ():
            array.write(self.rows.start, self.values[name], keeps_blanks=False)
        self._unsaved = False

    @cached_property
    def images(self) -> Chunks:
        return Chunks(f"{self._place}/reconstruction")

    @cached_property
    def truths(self) -> Chunks:
        return Chunks(f"{self._place}/truth")
