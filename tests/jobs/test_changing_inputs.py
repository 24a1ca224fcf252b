"""Inputs that change under a job, are still being written, or claim more than can be worked on."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import slicerecon
from benchmarks import kills
from slicerecon._calibrate.reader import RowReader
from slicerecon._io import stack
from slicerecon._jobs import capacity, unfinished_inputs
from slicerecon._tasks import sources
from slicerecon._tasks.ingest import Ingester
from tests.helpers import Read, images, sinograms

FBP = ("--method", "fbp")


def once(monkeypatch, owner, name, when, action):
    """Runs `action` before the first call of a function whose last argument suits `when`."""
    function, done = getattr(owner, name), []

    def hooked(*arguments):
        if not done and when(arguments[-1]):
            done.append(action())
        return function(*arguments)

    monkeypatch.setattr(owner, name, hooked)


def cut_short(path):
    os.truncate(path, os.path.getsize(path) // 3)


def rewrite_keeping_size_and_time(path):
    before = os.stat(path)
    with open(path, "r+b") as file:
        file.seek(before.st_size // 2)
        file.write(bytes(before.st_size // 4))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def write_frames():
    with h5py.File("raw.h5") as file:
        Path("run").mkdir()
        for kind, name in (("proj", "data"), ("flat", "data_white")):
            for k, frame in enumerate(file[f"exchange/{name}"][::4]):
                tifffile.imwrite(f"run/{kind}_{k:03}.tif", frame)
    return ("run", "--angles", "0:180"), "run/proj_029.tif"


def write_virtual():
    shutil.copy("raw.h5", "master.h5")
    with h5py.File("master.h5", "r+") as file:
        shape = file["exchange/data"].shape
        layout = h5py.VirtualLayout(shape, "u2")
        layout[...] = h5py.VirtualSource("raw.h5", "exchange/data", shape)
        del file["exchange/data"]
        file.create_virtual_dataset("exchange/data", layout)
    return ("master.h5",), "raw.h5"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "change"),
    [
        (lambda: (("raw.h5",), "raw.h5"), cut_short),
        (write_virtual, rewrite_keeping_size_and_time),
        (write_frames, rewrite_keeping_size_and_time),
    ],
    ids=["hdf5", "virtual", "frames"],
)
def test_a_change_stops_the_job_and_none_of_it_is_kept(cli, monkeypatch, write, change):
    monkeypatch.setattr(stack, "SLAB_BYTES", 2**15)
    kills.write_input(4)
    given, file = write()
    sound = Path(file).read_bytes()
    cli("submit", *given, *FBP, "-o", "calm.zarr")
    monkeypatch.setattr("slicerecon._jobs.scan_input._SMALL_INPUT", 0)
    once(monkeypatch, RowReader, "_read", lambda _: Path("r.zarr").exists(), lambda: change(file))
    said = cli("submit", *given, *FBP, "-o", "r.zarr", status=1).err
    assert f"the input {given[0]} changed while it was read" in said
    Path(file).write_bytes(sound)
    cli("submit", *given, *FBP, "-o", "r.zarr")
    assert kills.differences(other="r.zarr") == []


def test_a_scan_store_that_changes_under_its_workers(scan, cli, monkeypatch):
    cli("submit", scan, *FBP, "-o", "calm.zarr")
    sinogram = zarr.open_array(scan / "sinogram", mode="r+")
    sound = sinogram[4]
    once(monkeypatch, sources.ScanSource, "fetch", bool, lambda: sinogram.__setitem__(4, 2 * sound))
    assert "changed while" in cli("submit", scan, *FBP, "-o", "r.zarr", status=1).err
    sinogram[4] = sound
    cli("submit", scan, *FBP, "-o", "r.zarr")
    np.testing.assert_array_equal(images("r.zarr"), images("calm.zarr"))


def test_other_files_may_come_and_go_beside_a_run(cli, monkeypatch):
    kills.write_input(2)
    given, _ = write_frames()
    other = np.ones((2, 96), "u2")
    once(monkeypatch, Ingester, "run", bool, lambda: tifffile.imwrite("run/next_000.tif", other))
    assert "Warning" not in cli("import", *given, "-o", "run/s.zarr").err


def age_frames(interval, newest):
    for k, path in enumerate(sorted(Path("run").glob("proj*"), reverse=True)):
        os.utime(path, (time.time() - newest - k * interval,) * 2)


def test_a_run_whose_next_frame_is_due(cli, monkeypatch):
    kills.write_input(2)
    given, last = write_frames()
    age_frames(interval=600, newest=3000)
    assert "Warning" not in Read("run", angles="0:180").notes
    age_frames(interval=600, newest=100)
    assert "unfinished, since its files came every 10 min" in Read("run", angles="0:180").notes
    age_frames(interval=8, newest=0)
    arrives = lambda _: shutil.copy(last, "run/proj_030.tif")  # noqa: E731
    monkeypatch.setattr(unfinished_inputs.time, "sleep", arrives)
    assert "still being written" in cli("import", *given, "-o", "s.zarr", status=1).err


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="only Linux shows open files")
def test_a_file_that_is_open_for_writing():
    np.save("a.npy", sinograms(1)[0])
    for mode, is_warned_of in (("rb", False), ("r+b", True)):
        with open("a.npy", mode):
            assert ("open for writing" in Read("a.npy", angles="0:180").notes) == is_warned_of


def test_hdf5_that_its_writer_has_not_closed_or_filled(refused):
    lines, degrees = sinograms(2, 40)
    with h5py.File("open.h5", "w", libver="latest") as file:
        file["exchange/theta"] = degrees
        data = file.create_dataset("exchange/data", (40, 2, 40), "f4", chunks=(1, 2, 40))
        data[:30] = lines.transpose(1, 0, 2)[:30]
        file.flush()
        shutil.copy("open.h5", "copied.h5")
    assert "open for write" in refused("submit", "copied.h5")
    assert "25% of its chunks were never written" in Read("open.h5", signal="attenuation").notes


def write_claim(name, shape, flats=2, views=None):
    with h5py.File(name, "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=(1, 4, 64))
        file.create_dataset("exchange/data_white", (flats, *shape[1:]), "u2", chunks=(1, 4, 64))
        if views:
            file.create_dataset("exchange/theta", (views,), "f8", chunks=(64,))
        else:
            file["exchange/theta"] = np.arange(shape[0], dtype="f4") * 180 / shape[0]
        if shape[2] == 64:
            file["exchange/data"][...] = 1000


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
from slicerecon._cli.main import main
for line in sys.argv[1:]:
    assert main(line.split()) == 2, line
# The peak that getrusage gives starts from that of the parent process.
assert int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) < 700_000
"""


@pytest.mark.slow
def test_huge_claims_are_refused_from_their_headers():
    write_claim("huge.h5", (900, 30_000, 30_000))
    write_claim("empty.h5", (900, 2000, 2000))
    write_claim("flats.h5", (20, 4, 64), flats=900_000)
    write_claim("angles.h5", (20, 4, 64), views=10**10)
    expected = {
        "submit huge.h5": "of memory",
        "preview huge.h5": "of memory",
        "import huge.h5 -o s.zarr": "of memory",
        "submit empty.h5": "holds none of them",
        "submit flats.h5": "claims 900,000 flats",
        "submit angles.h5": "claims 10000000000 values",
    }
    before = set(os.listdir())
    ran = subprocess.run([sys.executable, "-c", CAPPED, *expected], capture_output=True, text=True)
    errors = [line for line in ran.stderr.splitlines() if line.startswith("Error: ")]
    assert ran.returncode == 0 and set(os.listdir()) == before, ran.stderr
    for error, cause in zip(errors, expected.values(), strict=True):
        assert cause in error


def test_no_read_is_begun_that_memory_cannot_hold():
    claimed = stack.Stack("it", (10**6,) * 2, np.dtype("f8"), (1, 1), lambda _: pytest.fail("read"))
    with pytest.raises(slicerecon.SliceReconError, match="TB of them do not fit in memory"):
        claimed.read()


def test_a_slice_that_cannot_be_solved_is_refused_before_the_sample_is_read(refused, monkeypatch):
    zarr.create_array("wide.zarr", shape=(20, 4, 30_000), dtype="u2")
    monkeypatch.setattr("slicerecon._jobs.scan_input.fingerprint", lambda *_: pytest.fail("read"))
    flags = ("--angles", "0:180", "--axes", "angle,slice,detector", "--memory-limit", "2GB")
    assert "one slice of 30000 x 30000 pixels" in refused("submit", "wide.zarr", *flags)


def test_a_job_that_cannot_fit_on_its_disk_is_refused(refused, monkeypatch):
    zarr.create_array("tall.zarr", shape=(20, 100_000, 200), chunks=(20, 1, 200), dtype="u2")
    usage = shutil.disk_usage(".")._replace(free=10**9)
    monkeypatch.setattr(capacity.shutil, "disk_usage", lambda _: usage)
    command = ("submit", "tall.zarr", "--angles", "0:180", "--axes", "angle,slice,detector")
    assert "would write 16 GB, but its disk has 1 GB free" in refused(*command)
    assert "would write 17.6 GB" in refused(*command, "--keep-scan")


def test_an_image_beyond_float32_fails_its_slice():
    with pytest.warns(UserWarning, match="1 slice failed"):
        result = slicerecon.reconstruct(
            1e25 * sinograms(1)[0],
            angles="0:180",
            signal="attenuation",
            center=19.5,
            method="fbp",
            pixel_size=1e-17,
            quiet=True,
        )
    assert "beyond float32" in result["message"].values[0]
