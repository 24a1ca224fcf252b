"""Folders that hold more than one scan, and ordinary ones that only seem to."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from slicerecon import SliceReconError
from slicerecon._io.opening import open_source
from tests.io.test_instruments import SHEETS, scanner_folder
from tests.io.test_layouts import hdf5, tiffs
from tests.shifts import counts, write_scan

FRAMES = counts(np.arange(24) * 7.5)


def field(name, level):
    tiffs(name, [np.full(FRAMES.shape[1:], level)])


def pin(folder="mix/pin", frames="tiffs/"):
    tiffs(f"{folder}/{frames}raw_{{}}.tif", FRAMES[:9])
    field(f"{folder}/flat_1.tif", 30_000)
    field(f"{folder}/dark_1.tif", 50)


def laboratory_scan():
    scanner_folder(name := next(iter(SHEETS)), SHEETS[name].encode())
    shutil.move("run", "mix/part")
    tiffs("mix/bones/b_{}.tif", FRAMES[:1].repeat(121, 0), range(100, 221))


@pytest.mark.parametrize(
    "add", [pin, lambda: pin(frames=""), lambda: write_scan("mix/tooth.h5"), laboratory_scan]
)
def test_a_folder_of_scans_is_refused_with_the_remedy(add):
    tiffs("mix/bones/b_{}.tif", FRAMES)
    add()
    with pytest.raises(SliceReconError, match=r"several scans, bones, \S+; .* with mix/\*$"):
        open_source("mix")
    assert open_source("mix/bones").flat is None


def test_folders_with_no_one_run_get_a_pattern_too():
    write_scan("raw/a.h5"), write_scan("raw/b.h5")
    with pytest.raises(SliceReconError, match=r"name a single file, .* raw/\*\.h5$"):
        open_source("raw")
    pin("raw/pin")
    with pytest.raises(SliceReconError, match=r"a.h5, b.h5, pin; .* raw/\*$"):
        open_source("raw")
    tiffs("two/a/p_{}.tif", FRAMES), tiffs("two/b/p_{}.tif", FRAMES)
    with pytest.raises(SliceReconError, match=r"all with two/\* if"):
        open_source("two")


def test_fields_are_not_taken_from_a_scan_below_or_above():
    tiffs("mix/b_{}.tif", FRAMES)
    field("mix/flat_1.tif", 20_100)
    pin()
    found = open_source("mix")
    assert found.dark is None and np.unique(found.flat.read()).tolist() == [20_100]
    assert any(note.startswith("Warning") and "read of pin" in note for note in found.notes)
    inner = tiffs("mix/inner/c_{}.tif", FRAMES)
    assert open_source(inner).flat is None


@pytest.mark.parametrize("frames", ["", "projections/", "rock_40kV/"])
def test_an_ordinary_scans_folder_is_read_whole(frames):
    tiffs(f"scan/{frames}p_{{}}.tif", FRAMES)
    tiffs("scan/flats/img_{}.tif", np.full((10, *FRAMES.shape[1:]), 20_100))
    field("scan/flats/dark_1.tif", 100)
    Path("scan/run.log").write_text("began at noon")
    write_scan("scan/master.nxs", degrees=np.arange(24) * 7.5)
    hdf5({"motors/x": [1.0, 2.0]}, "scan/meta.h5")
    tiffs("scan/recon/8bit/s_{}.tif", FRAMES)
    Path("scan/recon/angles.txt").write_text("0\n1\n")
    Path("scan/movie").mkdir()
    for view in range(12):
        Image.new("L", (4, 4)).save(f"scan/movie/m_{view}.png")
    found = open_source("scan")
    np.testing.assert_array_equal(found.data.read(), FRAMES)
    assert (found.flat.shape[0], found.dark.read().max()) == (10, 100)
    assert found.notes[1:] == ["Unread: master.nxs, meta.h5, movie, recon"]


def test_a_copy_of_the_run_in_pictures_is_no_other_scan():
    tiffs("scan/rock/p_{}.tif", FRAMES)
    Path("scan/rock_png").mkdir()
    for name in (*(f"p_{view}" for view in range(24)), "flat"):
        Image.new("L", (4, 4)).save(f"scan/rock_png/{name}.png")
    assert open_source("scan").notes[1:] == ["Unread: rock_png"]
