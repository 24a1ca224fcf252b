"""Zarr 2 and 3: a bare array, a group of named arrays, or an OME-Zarr image."""

import base64
import contextlib

import numpy as np
import zarr

from ..._common.text import Attributes
from ..._common.urls import zarr_store
from ..._errors import SliceReconError
from ..._scan_geometry import ScanGeometry
from ..containers import from_container
from ..entries import Container, Entry
from ..source import Source, upright_affine
from ..stack import Stack
from ..versions import check_format

# Arrays are looked for so many groups deep, which bounds the listing. `--dataset` may go deeper.
_DEEPEST = 4


def read(place: str, dataset: str | None) -> Source:
    try:
        root = zarr.open(store=zarr_store(place), mode="r", use_consolidated=False)
    except TypeError:
        # An array takes no such keyword.
        root = zarr.open_array(store=zarr_store(place), mode="r")
    except FileNotFoundError:
        raise SliceReconError(f"there is no Zarr store at {place}") from None
    if isinstance(root, zarr.Array):
        entry = _entry(place, root)
        return Source(entry.unpacked(), entry.dims)
    attrs = dict(root.attrs)
    check_format(attrs, place)
    # The groups within a store of ours serve its job.
    members = dict(sorted(root.members(max_depth=0 if "slicerecon_format" in attrs else _DEEPEST)))
    if dataset and dataset not in members and dataset in root:
        members[dataset] = root[dataset]
    entries = {
        name: _entry(f"{name} in {place}", member)
        for name, member in members.items()
        if isinstance(member, zarr.Array)
    }
    groups = {"": root} | {f"{n}/": m for n, m in members.items() if isinstance(m, zarr.Group)}
    for prefix, group in groups.items():
        for image in group.attrs.get("ome", group.attrs).get("multiscales") or ():
            # The finest level comes first.
            for level in image["datasets"]:
                if dataset is None or (dataset.strip("/") == prefix + level["path"]):
                    return _ome_image(image, level, entries[prefix + level["path"]].stack)
    source = from_container(Container(place, entries, attrs), dataset)
    if source.is_scan_dataset and source.data is entries["sinogram"].stack:
        source.store = place
    return source


def _entry(name: str, array: zarr.Array) -> Entry:
    attrs = dict(array.attrs)
    dims = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    # xarray marks missing values by the fill value in format 2, and floats in base 64 in format 3.
    if "_ARRAY_DIMENSIONS" in attrs and array.metadata.fill_value:
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    if isinstance(mark := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        with contextlib.suppress(ValueError):
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8").astype(array.dtype)
    return Entry(Stack.of(name, array, array.chunks), attrs, dims and tuple(map(str, dims)))


def _ome_image(image: Attributes, level: Attributes, stack: Stack) -> Source:
    axes = [
        {"name": axis} if isinstance(axis, str) else axis for axis in image.get("axes", "tczyx")
    ]
    source = Source(stack, tuple(axis["name"] for axis in axes))
    steps = [step for part in (level, image) for step in part.get("coordinateTransformations", [])]
    spacing, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in steps:
        spacing, origin = spacing * step.get("scale", 1), origin * step.get("scale", 1)
        origin += step.get("translation", 0)
    if steps:
        source.spacing = tuple(spacing.tolist())
        source.affine = upright_affine(source.spacing, tuple(origin.tolist()))
    source.geometry = ScanGeometry(length_unit=axes[-1].get("unit"))
    return source
