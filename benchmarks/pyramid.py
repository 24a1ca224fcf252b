"""An OME-Zarr pyramid of slices of real size: its cost, its memory, its files and a cut's reads."""

import math
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

from slicerecon._common.text import size_text
from slicerecon._export import pyramids
from slicerecon._export.excerpts import Volume
from slicerecon._store import arrays
from slicerecon._store.datasets import open_result
from slicerecon._store.results import Layout, create_result

from .common import measure, table, verdict
from .real_size import BINS, fft_seconds, image, sandstone

FEW, MANY = 64, 640
# Slices that repeated within a chunk would compress too well.
DISTINCT = 64


def write_result(place: str, slices: int, filled: bool = True) -> None:
    """Its slices are links to a few noisy images, which spares the disk."""
    layout = Layout(np.arange(slices), np.zeros(slices), (BINS, BINS), 1.0, 1, slices, False)
    about = {"voxel_size": [1, 1, 1], "image_pixel_size": 1, "image_shape": [BINS, BINS]}
    create_result(os.path.abspath(place), layout, about | {"input_fingerprint": ""}, {}, False)
    images, clean = arrays.open_array(place, "reconstruction", "r+"), image(sandstone(0))
    for row in range(slices * filled):
        chunk = Path(arrays.chunk_place(place, images, "reconstruction", row))
        if row < DISTINCT:
            noise = np.random.default_rng(row).standard_normal(clean.shape, "f")
            arrays.write_plane(images, row, clean + 0.05 * clean.max() * noise)
        else:
            chunk.parent.mkdir(parents=True)
            os.link(arrays.chunk_place(place, images, "reconstruction", row % DISTINCT), chunk)


def exported(result: str, *flags: object) -> tuple[float, int]:
    """The seconds of processor time that all processes take, and the largest worker's memory."""
    shutil.rmtree("a.ome.zarr", ignore_errors=True)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    usage = measure("export", result, "a.ome.zarr", "--workers", 1, *flags)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, usage.worker


class Counting(WrapperStore):
    fetched = 0

    async def get(self, *arguments, **options):
        found = await super().get(*arguments, **options)
        Counting.fetched += len(found or ())
        return found


def files_in(place: str) -> list[Path]:
    return [path for path in Path(place).rglob("*") if path.is_file()]


def share_of_a_cut() -> float:
    """Of the finest level's bytes, for the worse of the two directions."""
    level = zarr.open_array(Counting(LocalStore("a.ome.zarr/0", read_only=True)), mode="r")
    fetched = []
    for cut in (np.s_[:, BINS // 2], np.s_[:, :, BINS // 2]):
        Counting.fetched = 0
        level[cut]
        fetched.append(Counting.fetched)
    return max(fetched) / sum(path.stat().st_size for path in files_in("a.ome.zarr/0"))


def files_for(slices: int) -> int:
    """From the layout: a file for each shard, and the metadata."""
    write_result("blank.zarr", slices, filled=False)
    pyramid = pyramids.Pyramid.of(
        Volume.of(open_result("blank.zarr")), "blank.ome.zarr", "0.5", None
    )
    count = 1
    for number in range(len(pyramid.shapes)):
        pyramids._create_level(pyramid, number)
        level = pyramid.level(number)
        count += 1 + math.prod(-(-a // b) for a, b in zip(level.shape, level.shards, strict=True))
    for place in ("blank.zarr", "blank.ome.zarr"):
        shutil.rmtree(place)
    return count


def rows():
    write_result("few.zarr", FEW)
    write_result("many.zarr", MANY)
    for name, flags in (("16 bits", ("--bits", 16)), ("float32", ())):
        (few, small), (many, large) = exported("few.zarr", *flags), exported("many.zarr", *flags)
        cost = (many - few) / (MANY - FEW) / fft_seconds()
        yield f"Each further slice, {name}", f"{cost:.1f} FFTs", f"8: {verdict(cost <= 8)}"
        memory = f"{size_text(small)}, {size_text(large)}"
        is_met = max(small, large) <= 1.5e9
        yield f"A worker at {FEW} and {MANY} slices, {name}", memory, f"1.5 GB: {verdict(is_met)}"
    share = share_of_a_cut()
    yield "What a vertical cut reads", f"{share:.1%}", f"5%: {verdict(share <= 0.05)}"
    yield (
        f"Files of {MANY} slices: found, laid out",
        f"{len(files_in('a.ome.zarr'))}, {files_for(MANY)}",
        "",
    )
    files = files_for(BINS)
    yield f"Files of {BINS}^3, laid out", f"{files:,}", f"2,000: {verdict(files <= 2000)}"


def run() -> None:
    title = f"A pyramid of slices of {BINS} x {BINS}; an FFT took {1e3 * fft_seconds():.1f} ms"
    table(title, ["", "Measured", "Target"], rows())
