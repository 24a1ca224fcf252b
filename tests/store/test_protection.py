"""No command writes over an input, or a file of another kind than it makes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import slicerecon
from slicerecon._jobs.launch import _log_beside
from slicerecon._store import new_files
from slicerecon._store.lease import FolderLock, host_tag
from tests.helpers import images, sinograms

# As an export's own, so that only the record of the inputs tells them apart.
LIKE_AN_EXPORT = {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 1, "unit": "mm"}}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with a scan, its flats, angles and plan, and their result."""
    folder, (lines, degrees) = tmp_path_factory.mktemp("made"), sinograms(4, 24, 24)
    counts = (3000 * np.exp(-lines)).transpose(1, 0, 2).astype("u2")
    tifffile.imwrite(folder / "raw.tif", counts, **LIKE_AN_EXPORT)
    tifffile.imwrite(folder / "white.tif", np.full((2, 4, 24), 3000, "u2"), **LIKE_AN_EXPORT)
    np.savetxt(folder / "turns.csv", degrees)
    (folder / "plan.html").write_text('[[range]]\nslices = "0"\nfilter = "hann"')
    files = {"flat": "white.tif", "angles": "turns.csv", "plan": "plan.html", "keep_scan": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        slicerecon.reconstruct("raw.tif", "r.zarr", method="fbp", quiet=True, **files)
    return folder


@pytest.fixture
def here(made, tmp_path):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def spares(refused):
    """Checks that a command leaves a file alone, with and without --overwrite. Returns why."""

    def run(file, *command):
        before = Path(file).read_bytes()
        messages = {refused(*command), refused(*command, "--overwrite")}
        assert Path(file).read_bytes() == before and len(messages) == 1
        (message,) = messages
        assert "--overwrite" not in message
        return message

    return run


@pytest.mark.parametrize("name", ["raw.tif", "white.tif", "turns.csv", "plan.html"])
def test_a_results_inputs_are_spared_from_any_folder(made, spares, name):
    command = ("report", made / "r.zarr", "-o") if "html" in name else ("export", made / "r.zarr")
    assert "is an input" in spares(made / name, *command, made / name)
    os.symlink(made / name, link := f"link{Path(name).suffix}")
    assert "is an input" in spares(link, *command, link)


def test_inputs_that_were_moved_with_their_result_are_spared(here, spares):
    assert "is an input" in spares("raw.tif", "export", "r.zarr", "raw.tif")
    with pytest.raises(slicerecon.SliceReconError, match="is an input"):
        slicerecon.export(slicerecon.open_result("r.zarr").isel(slice=[0]), "white.tif", True)


@pytest.mark.parametrize("name", ["raw.tif", "white.tif", "turns.csv", "plan.html"])
def test_a_preview_spares_what_it_reads(here, spares, name):
    flags = ("--flat", "white.tif", "--angles", "turns.csv", "--plan", "plan.html")
    assert "is an input" in spares(name, "preview", "raw.tif", *flags, "-o", name)


def test_the_input_of_an_input_is_spared(cli, spares):
    nibabel.save(nibabel.Nifti1Image(slicerecon.phantom(16, 2).T, np.eye(4)), "v.nii")
    cli("simulate", "v.nii", "-o", "s.zarr", "--views", 12)
    cli("submit", "s.zarr", "-o", "r.zarr", "--method", "fbp")
    assert "is an input" in spares("v.nii", "export", "r.zarr", "v.nii")


def test_exported_slices_that_became_an_input_are_spared(here, cli, spares):
    cli("export", "r.zarr", "out/")
    cli("submit", "out", "-o", "again.zarr", "--method", "fbp", "--axes", "slice,y,x")
    assert "is an input" in spares("out/slice_00001.tif", "export", "again.zarr", "out/")


def test_files_of_another_kind_are_spared(here, spares, refused):
    with h5py.File("other.nc", "w") as file:
        file["data"] = np.ones((3, 4, 5))
    shutil.copy("other.nc", "other.html"), shutil.copy("other.nc", "other.nii")
    tifffile.imwrite("other.tif", np.ones((3, 8, 8), "u2"), photometric="minisblack")
    Path("other.csv").write_text("0\n1\n2\n"), Path("notes.txt").write_text("mine")
    for name in ("other.nc", "other.nii", "other.tif", "other.csv"):
        assert "exists and is not" in spares(name, "export", "r.zarr", name)
    for name in ("other.html", "notes.txt", "r.zarr/zarr.json"):
        assert "not an HTML page" in spares(name, "report", "r.zarr", "-o", name)
    os.mkfifo("pipe.html")
    assert "is not" in refused("preview", "raw.tif", "-o", "pipe.html", "--overwrite")
    assert "is a folder" in refused("report", "r.zarr", "-o", ".", "--overwrite")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.tif", "a.nii.gz", "a.nc", "a.csv", "a/"])
def test_an_earlier_export_is_replaced_when_asked(here, cli, refused, name):
    cli("export", "r.zarr", name)
    assert "--overwrite" in refused("export", "r.zarr", name)
    assert "Warning" not in cli("export", "r.zarr", name, "--overwrite").err


def test_a_store_spares_scans_results_and_inputs(here, scan, spares):
    assert "a scan, not" in spares(scan / "zarr.json", "submit", "raw.tif", "-o", scan)
    assert "a result, not" in spares("r.zarr/zarr.json", "import", scan, "-o", "r.zarr")
    inner = "r.zarr/scan"
    assert "the input of r.zarr" in spares(f"{inner}/zarr.json", "import", scan, "-o", inner)
    fields = ("--flat", f"{scan}:/truth")
    assert "the input" in spares(scan / "zarr.json", "import", "raw.tif", *fields, "-o", scan)
    with pytest.raises(slicerecon.SliceReconError, match="the input"):
        slicerecon.import_scan(slicerecon.open_scan(scan), scan, overwrite=True)


def test_overwriting_is_not_advised_where_a_users_array_would_stop_it(here, scan, refused):
    zarr.create_array("r.zarr/mask", data=np.ones(4))
    for flags in ((), ("--overwrite",)):
        message = refused("submit", scan, "-o", "r.zarr", *flags)
        assert "move away its array mask" in message and "--overwrite" not in message


def test_the_demo_spares_a_users_volume(spares):
    np.save("phantom.npy", np.ones((2, 8, 8)))
    assert "not the demo's" in spares("phantom.npy", "demo", "-o", ".")


def test_a_detached_job_adds_nothing_to_a_scanners_log():
    Path("scan.log").write_text("[System]\nScanner=SkyScan1272\n")
    Path("ours.log").write_text("Device: cpu\nFinished\n")
    assert (_log_beside("scan").name, _log_beside("ours").name) == ("scan.1.log", "ours.log")


def test_a_second_range_joins_the_first_in_a_folder(here):
    result = slicerecon.open_result("r.zarr")
    for rows, overwrite in (([0], False), ([1], False), ([2, 3], True)):
        slicerecon.export(result.isel(slice=rows), "out/", overwrite)
    planes = [tifffile.imread(path) for path in sorted(Path("out").iterdir())]
    np.testing.assert_array_equal(planes, images("r.zarr"))


# A limit on the size of files fails a write as a full disk does, and needs no privileges.
FULL_DISK = """
import os, resource, signal, sys
from slicerecon._cli.main import main
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for name in sys.argv[1:]:
    assert main(["export", "r.zarr", name]) == 0
    size = os.path.getsize(name)
    os.remove(name)
    # The order of HDF5's writes, and with it the size, varies by some hundred bytes.
    nearly = size - (2000 if name == "a.nc" else 1)
    for limit in (size // 50, size // 2, nearly)[name != "a.nc" :]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        assert main(["export", "r.zarr", name]) == 2
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
import tifffile
tifffile.imwrite = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
main(["export", "r.zarr", "a.tif"])
"""


@pytest.mark.slow
def test_an_export_that_fills_the_disk_or_is_killed_leaves_nothing(here):
    before, names = set(os.listdir()), ["a.nc", "a.tif", "a.nii", "a.csv"]
    ran = subprocess.run([sys.executable, "-c", FULL_DISK, *names], capture_output=True, text=True)
    assert ran.returncode == -9, ran.stderr
    assert [line[:20] for line in ran.stderr.splitlines()] == ["Error: cannot write "] * 9
    if nameless := new_files._open_nameless(Path()):
        nameless.close()
        assert set(os.listdir()) == before


def test_the_next_export_clears_what_a_killed_one_left(here, cli, monkeypatch):
    monkeypatch.setattr(new_files, "_open_nameless", lambda _: None)
    endings = (f"0{host_tag()}", "1-a.nc", f"2{host_tag()}", "3@00000000", "4-b.nc")
    left = [Path(f".partial-0123abc{ending}") for ending in endings]
    for path in left:
        path.write_text("half")
    Path(f".partial-0123abcd{host_tag()}/slice_00000.tif").mkdir(parents=True)
    running = FolderLock(left[2])
    cli("export", "r.zarr", "a.nc")
    running.close()
    assert sorted(Path().glob(".partial*")) == left[2:]
    np.testing.assert_array_equal(xr.load_dataset("a.nc")["reconstruction"], images("r.zarr"))
