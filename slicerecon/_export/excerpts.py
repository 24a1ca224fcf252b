"""The part of a result that is exported: its slices, its region and its binning."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from .._common.text import Attributes
from .._errors import SliceReconError
from .._io.stack import reading
from .._settings import ExportSettings, select_region

AXES = ("slice", "y", "x")
# Dask takes time in proportion to a graph to plan a read. So small slices are read together, and
# the graph is cut down for so many reads at a time.
_BLOCK_BYTES, _BLOCKS = 2**24, 64


def images_of(result: xr.Dataset) -> xr.Variable:
    """Return a result's images. Raises if a selection has left too little of them to export."""
    if "reconstruction" not in result:
        raise SliceReconError(
            "the dataset has no `reconstruction`; give a result, as open_result returns it"
        )
    _check_axes(result["reconstruction"].sizes, AXES)
    for name in ("voxel_size", "image_pixel_size"):
        if name not in result.attrs:
            raise SliceReconError(
                f"the result has lost its attribute `{name}`, which gives the images their scale; "
                "copy its attributes back with assign_attrs"
            )
    return result["reconstruction"].variable


def _check_axes(sizes: Mapping[Hashable, int], axes: Sequence[str]) -> None:
    for axis in axes:
        if not sizes.get(axis):
            fault = "are empty along" if axis in sizes else "have no dimension"
            raise SliceReconError(f"the images {fault} `{axis}`; select a range of one or more")


def cropped(result: xr.Dataset, settings: ExportSettings) -> xr.Dataset:
    """Cut a result to `--region` and `--slices`. Slices go by their numbers, as in a report."""
    result = result if "slice" in result.dims else result.expand_dims("slice")
    if settings.slices:
        _check_axes(result.sizes, AXES[:1])
        numbers = result["slice"].values
        first, after = int(numbers.min()), int(numbers.max()) + 1
        start, stop = (
            int(end) + after * (int(end) < 0) if end else default
            for end, default in zip(settings.slices.split(":"), (first, after), strict=True)
        )
        if not (wanted := np.flatnonzero((start <= numbers) & (numbers < stop))).size:
            raise SliceReconError(
                f"--slices {settings.slices} names none of the result's slices, whose numbers "
                f"run from {first} to {after - 1}"
            )
        is_a_run = wanted[-1] - wanted[0] == len(wanted) - 1
        result = result.isel(slice=slice(wanted[0], wanted[-1] + 1) if is_a_run else wanted)
    if settings.region:
        _check_axes(result.sizes, AXES[1:])
        rows, columns = select_region(settings.region, (result.sizes["y"], result.sizes["x"]))
        result = result.isel(y=slice(rows.start, rows.stop), x=slice(columns.start, columns.stop))
    return _within_the_field(result) if settings.circle else result


def _within_the_field(result: xr.Dataset) -> xr.Dataset:
    """Set the images to 0 outside the field of view, a circle about the rotation axis."""
    images, about = images_of(result), result.attrs
    width = max(about["bins"], *about.get("whole_image_shape", about["image_shape"]))
    radii = np.hypot(result["y"].variable, result["x"].variable) / about["image_pixel_size"]
    return result.assign(
        reconstruction=images.where(xr.Variable(("y", "x"), radii) <= width / 2, 0)
    )


def binning(shape: Sequence[int], factor: int) -> tuple[int, ...]:
    """Return how many voxels are averaged along each axis. A shorter axis becomes one voxel."""
    return tuple(min(factor, size) for size in shape)


def binned(planes: Iterable[np.ndarray], factors: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield the means of boxes of voxels. What fills no box at the end of an axis is left out."""
    if math.prod(factors) == 1:
        yield from planes
        return
    deep, tall, wide = factors
    total = None
    for count, plane in enumerate(planes, 1):
        rows, columns = plane.shape[0] // tall * tall, plane.shape[1] // wide * wide
        # Sums of strided views are several times as fast as a mean over a reshaped array.
        lines = plane[:rows:tall].astype(np.float32)
        for row in range(1, tall):
            lines += plane[row:rows:tall]
        boxes = reduce(np.add, (lines[:, column:columns:wide] for column in range(wide)))
        total = boxes if total is None else total + boxes
        if count % deep == 0:
            yield total / np.float32(deep * tall * wide)
            total = None


@dataclass(frozen=True)
class Volume:
    """Images that are read and binned as they are asked for."""

    # As (time, slice, y, x), before binning. It is lazy.
    data: Any
    factors: tuple[int, ...]
    # The number of each step, if this is a series; and of each slice, after binning.
    times: tuple[int, ...]
    numbers: tuple[int, ...]
    # In the result's voxels along (slice, -y, x): the first one's middle, and the gaps.
    first: tuple[float, ...]
    strides: tuple[float, ...]
    attributes: Attributes

    @classmethod
    def of(cls, result: xr.Dataset, factor: int = 1) -> Self:
        images = images_of(result)
        others = [name for name in images.dims if name not in AXES]
        images = images.transpose(*others, *AXES)
        data = images.stack(all=others).transpose("all", ...) if len(others) > 1 else images
        data = data if others else images.set_dims(("time", *AXES))
        factors, pixel = binning(data.shape[1:], factor), result.attrs["image_pixel_size"]
        first, strides = [], []
        for name, unit, count in zip(AXES, (1, -pixel, pixel), factors, strict=True):
            places = result[name].values / unit
            gap = round(float(np.median(np.diff(places))), 6) if len(places) > 1 else 1
            first.append(float(places[:count].mean()))
            strides.append(gap * count)
        numbers = result["slice"].values.astype(int)[:: factors[0]] // factors[0]
        return cls(
            data,
            factors,
            tuple(result["time"].values.tolist()) if others == ["time"] else (),
            tuple(numbers[: data.shape[1] // factors[0]].tolist()),
            tuple(first),
            tuple(strides),
            dict(result.attrs),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape as (time, slice, y, x), after binning."""
        sizes = zip(self.data.shape[1:], self.factors, strict=True)
        return (self.data.shape[0], *(size // factor for size, factor in sizes))

    @property
    def voxel_size(self) -> list[float]:
        """The stored voxel size, times the stride by which each axis is thinned or binned."""
        return np.multiply(self.attributes["voxel_size"], np.abs(self.strides)).tolist()

    @property
    def origin(self) -> list[float]:
        """The first voxel's middle, measured from the rotation axis and slice 0."""
        return (np.sign(self.strides) * self.first * self.attributes["voxel_size"]).tolist()

    @property
    def offset(self) -> list[float]:
        """The first voxel's middle, measured from that of the whole image in slice 0."""
        whole = self.attributes.get("whole_image_shape", self.attributes["image_shape"])
        corner = np.array([0, *(np.array(whole) - 1) / 2]) * self.attributes["voxel_size"]
        return np.where(np.abs(found := self.origin + corner) < 1e-9 * corner, 0, found).tolist()

    def slab(self, time: int, rows: range) -> Any:
        """Return the lazy, unbinned slices from which these binned ones are made."""
        return self.data[time, rows.start * self.factors[0] : rows.stop * self.factors[0]]

    def planes(self, time: int, rows: range | None = None) -> Iterator[np.ndarray]:
        rows = rows or range(self.shape[1])
        name = f"slices from {self.numbers[rows.start]} on"
        return binned(read_planes(self.slab(time, rows), name), self.factors)


def culled(slab: xr.Variable) -> xr.Variable:
    """Drop all other slices from a slab's Dask graph, so that it is quick to send and plan."""
    return dask.optimize(slab)[0] if slab.chunks else slab


def read_planes(slab: xr.Variable, name: str) -> Iterator[np.ndarray]:
    """Yield a lazy slab's slices in bounded memory. `name` stands for them in errors."""
    step = max(1, _BLOCK_BYTES // (4 * math.prod(slab.shape[1:])))
    for start in range(0, len(slab), _BLOCKS * step):
        part = culled(slab[start : start + _BLOCKS * step])
        for first in range(0, len(part), step):
            with reading(name):
                block = part[first : first + step].compute(scheduler="synchronous").values
            yield from block


def binned_dataset(result: xr.Dataset, factor: int) -> xr.Dataset:
    """Bin a result's images. The diagnostics keep their slices, along `solved_slice`."""
    if factor == 1:
        return result
    volume = Volume.of(result, factor)
    names = [name for name, variable in result.data_vars.items() if "x" in variable.dims]
    boxes = (
        result[names]
        .reset_coords(drop=True)
        .coarsen(dict(zip(AXES, volume.factors, strict=True)), boundary="trim")
    )
    images = boxes.reduce(np.mean).assign_coords(slice=list(volume.numbers))
    merged = result.drop_dims(["y", "x"]).rename(slice="solved_slice").assign(images)
    merged.attrs = {n: v for n, v in result.attrs.items() if not n.startswith(("affine", "whole_"))}
    merged.attrs |= {"voxel_size": volume.voxel_size, "image_shape": list(volume.shape[2:])}
    merged.attrs["image_pixel_size"] *= volume.factors[2]
    return merged
