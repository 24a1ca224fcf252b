"""Chunks that are read and written without Zarr are those of Zarr, whatever the disk."""

import errno
import os
from collections import defaultdict
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import zarr

from slicerecon._store import arrays, uncached
from slicerecon._store.chunks import Chunks
from slicerecon._store.fencing import Fence

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal((2, 1031, 1033)).astype("f")
# Values, and the rows of a chunk.
CASES = {
    "noise": (NOISE, 1),
    "noise within a blank rim": (np.pad(NOISE[:, :800], ((0, 0), (100, 131), (0, 0))), 1),
    "histories": (np.where(RANDOM.random((7, 9)) < 0.5, np.nan, 1.5), 3),
    "statuses": (np.arange(7, dtype="i1"), 4),
    "text": (np.array(["", "é,\n", "a" * 300, "", "z"], np.dtypes.StringDType()), 2),
}


@pytest.fixture(autouse=True)
def untried_disks(monkeypatch):
    monkeypatch.setattr(uncached, "_DISKS", defaultdict(uncached._Disk))


def make(name, values, step):
    sizes = dict(zip("abc", values.shape, strict=False))
    return arrays.create(".", name, sizes, str if values.dtype.kind == "T" else values.dtype, step)


@pytest.mark.parametrize("case", CASES)
def test_each_reads_what_the_other_wrote(case):
    values, step = CASES[case]
    ours, theirs = make("ours", values, step), make("theirs", values, step)
    theirs[:] = values
    Path("job").mkdir()
    with Fence(".", "task") as fence, fence.guarding():
        for first in range(0, len(values), step):
            Chunks("ours").write(first, values[first : first + step])
    np.testing.assert_array_equal(ours[:], values)
    for name in ("ours", "theirs"):
        assert Chunks(name)._codecs, "it was left to Zarr"
        np.testing.assert_array_equal(Chunks(name).read(range(1, len(values))), values[1:])


def test_only_what_shrinks_is_compressed():
    sizes = {}
    for index, case in enumerate(["noise", "noise within a blank rim"]):
        plane = CASES[case][0][:1]
        make(f"a{index}", plane, 1)
        Chunks(f"a{index}").write(0, plane)
        frame = Path(f"a{index}/c/0/0/0").read_bytes()[:-4]
        assert imagecodecs.blosc_decode(frame) == plane.tobytes()
        sizes[case] = len(frame) / plane.nbytes
    assert 1 < sizes["noise"] < 1.001 and sizes["noise within a blank rim"] < 0.8


@pytest.mark.parametrize("case", ["noise", "histories", "text"])
def test_damage_is_found(case):
    values, step = CASES[case]
    make("a", values, step)
    (array := Chunks("a")).write(0, values[:step])
    sound = (file := Path(array.file(0))).read_bytes()
    flipped = bytearray(sound)
    flipped[len(sound) // 2] ^= 1
    for content in (b"", sound[:-1], bytes(4), bytes(len(sound)), flipped):
        file.write_bytes(content)
        with pytest.raises(arrays.DAMAGE):
            array.plane(0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chunks": (2, 2)},
        {"shards": (4, 4)},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"zarr_format": 2},
    ],
)
def test_anybodys_array_is_read_and_written(options):
    values = RANDOM.random((6, 4))
    array = zarr.create_array("a", data=values, **{"chunks": (2, 4)} | options)
    np.testing.assert_array_equal(Chunks("a").read(range(1, 5)), values[1:5])
    Chunks("a").write(2, -values[2:4])
    np.testing.assert_array_equal(array[2:4], -values[2:4])


@pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="this system always uses its cache")
@pytest.mark.parametrize(("disk", "tries"), [("fast", 20), ("slow", 2), ("refusing", 1)])
def test_the_cache_is_bypassed_only_on_a_disk_that_keeps_up(monkeypatch, disk, tries):
    tried, opened = [], os.open

    def open_file(path, flags, *rest):
        tried.append(flags & os.O_DIRECT)
        if disk == "refusing":
            raise OSError(errno.EINVAL, "Invalid argument")
        return opened(path, flags & ~os.O_DIRECT, *rest)

    monkeypatch.setattr(uncached, "LEAST_BYTES", 1)
    monkeypatch.setattr(uncached, "_FAST", 1e12 if disk == "slow" else 1)
    monkeypatch.setattr(uncached.time, "thread_time", lambda: 0)
    monkeypatch.setattr(os, "open", open_file)
    for index in range(10):
        uncached.write(file := Path(str(index)).absolute(), [b"ab", memoryview(b"c" * 5000)])
        assert uncached.read(str(file)).tobytes() == b"ab" + b"c" * 5000
    assert sum(map(bool, tried)) == tries
