"""Stores that 389ce3f wrote, which every later release must open and resume. Never make them again.

Each has the `command` that made it. `half` lacks its last two slices, `ingesting` was cut off after
two slices were stored, and `importing`, which would have become `imported`, after two parts.
"""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import slicerecon
from tests.helpers import images, outcomes, relative

IMPORT = ["raw.h5", "--bin", "2", "--roll", "1", "--phase", "0.5", "--rings"]


@pytest.fixture(autouse=True)
def stores(tmp_path):
    shutil.copytree(Path(__file__).parent / "format1_389ce3f", tmp_path, dirs_exist_ok=True)


def command_of(name):
    return shlex.split(slicerecon.open_result(name).attrs["command"])[1:]


def sinograms_of(name):
    return slicerecon.open_scan(name)["sinogram"].values


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whole.zarr", "explicit.zarr", "simulated.zarr"])
def test_a_result_opens_resumes_reports_and_exports(name, cli):
    before = images(name)
    assert slicerecon.open_result(name).attrs["warnings"] == [] and np.isfinite(before).all()
    said = cli(*command_of(name)).err
    assert f"Resuming: {len(before)} of {len(before)}" in said and "solves the rest" not in said
    cli("report", name)
    cli("export", name, "volume.nc")
    np.testing.assert_array_equal(images(name), before)


def test_a_half_finished_result_keeps_its_slices(cli):
    said = cli("submit", "raw.h5", "-o", "half.zarr", "--max-iter", 12).err
    assert "Resuming: 2 of 4" in said and "0.1.0 solved those" in said
    result = slicerecon.open_result("half.zarr")
    assert "pending" not in outcomes(result)
    np.testing.assert_array_equal(images("half.zarr")[:2], images("whole.zarr")[:2])
    assert relative(images("half.zarr")[2:], images("whole.zarr")[2:]) < 0.02


def test_a_result_that_was_cut_off_during_ingest_resumes(cli):
    cli(*command_of("ingesting.zarr"))
    np.testing.assert_allclose(
        sinograms_of("ingesting.zarr/scan"), sinograms_of("whole.zarr/scan"), atol=1e-5
    )
    assert relative(images("ingesting.zarr"), images("whole.zarr")) < 0.02


@pytest.mark.slow
def test_an_import_that_was_cut_off_resumes(cli):
    cli("import", *IMPORT, "-o", "importing.zarr")
    # All its slices are made again, and that release had another filter of stripes.
    assert relative(sinograms_of("importing.zarr"), sinograms_of("imported.zarr")) < 0.01
