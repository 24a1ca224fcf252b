"""Stores that 879ed16 wrote, which every later release must open and resume. Never make them again.

Each result has the `command` that made it. `half` and `revised` lack their last three slices, and
the fingerprint of `revised` ends in -2. `ingesting` was cut off after two slices were stored.
"""

import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import slicerecon
from tests.helpers import images, outcomes, relative


@pytest.fixture(autouse=True)
def stores(tmp_path):
    shutil.copytree(Path(__file__).parent / "format1_879ed16", tmp_path, dirs_exist_ok=True)


def command_of(name):
    return shlex.split(slicerecon.open_result(name).attrs["command"])[1:]


@pytest.mark.parametrize("name", ["whole.zarr", "discarded.zarr"])
def test_a_result_opens_resumes_reports_and_exports(name, cli):
    before = images(name)
    assert before.shape == (6, 32, 32) and np.isfinite(before).all()
    assert "Resuming: 6 of 6" in cli(*command_of(name)).err
    cli("report", name)
    cli("export", name, "volume.nc")
    np.testing.assert_array_equal(images(name), before)


def test_a_stored_scan_outlives_its_job_being_run_again(cli):
    before = slicerecon.open_scan("whole.zarr/scan").load()
    Path("whole.zarr/reconstruction/c/2/0/0").unlink()
    assert "Damaged: 1 slice" in cli(*command_of("whole.zarr")).err
    assert slicerecon.open_scan("whole.zarr/scan").identical(before)


@pytest.mark.parametrize("name", ["half.zarr", "revised.zarr"])
def test_a_half_finished_result_keeps_its_slices(name, cli):
    before = images(name)
    assert "Resuming: 3 of 6" in cli(*command_of(name)).err
    assert "pending" not in outcomes(slicerecon.open_result(name))
    np.testing.assert_array_equal(images(name)[:3], before[:3])
    cli(*command_of(name), "-o", "again.zarr")
    assert relative(images(name), images("again.zarr")) < 0.01


def test_a_result_without_its_scan_is_mended_from_the_input(cli):
    Path("discarded.zarr/reconstruction/c/2/0/0").unlink()
    assert "Damaged: 1 slice" in cli(*command_of("discarded.zarr")).err
    assert relative(images("discarded.zarr"), images("whole.zarr")) < 2e-3
    assert "Resuming: 6 of 6" in cli(*command_of("discarded.zarr")).err


@pytest.mark.parametrize("name", ["half.zarr", "discarded.zarr", "ingesting.zarr"])
def test_a_changed_input_is_refused(name, cli):
    with h5py.File("raw.h5", "r+") as file:
        file["exchange/data"][7, 1, 9] += 1
    assert "held other data" in cli(*command_of(name), status=2).err


def test_a_result_that_was_cut_off_during_ingest_resumes(cli):
    cli(*command_of("ingesting.zarr"))
    cli("submit", "imported.zarr", "-o", "again.zarr", "--max-iter", 12)
    assert relative(images("ingesting.zarr"), images("again.zarr")) < 0.01
