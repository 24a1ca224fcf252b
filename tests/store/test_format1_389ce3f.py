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
    assert f"Resuming: {len(before)} of {len(before)}" in said and "Newer rules" not in said
    cli("report", name)
    cli("export", name, "volume.nc")
    np.testing.assert_array_equal(images(name), before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["explicit.zarr", "simulated.zarr"])
def test_explicit_rules_give_the_images_that_they_gave(name, cli):
    cli(*command_of(name), "-o", "again.zarr", *["--center", 16.12] * (name == "explicit.zarr"))
    # The air of the measured scan is levelled by a rule of its own, to within its noise.
    assert relative(images("again.zarr"), images(name)) < (
        0.01 if name == "explicit.zarr" else 1e-5
    )


def test_explicit_rules_give_the_same_images_from_a_stored_scan(cli):
    rules = ("--max-iter", 12, "--param", "gcv", "--stop", "none", "--weights", "poisson")
    cli("submit", "imported.zarr", "-o", "again.zarr", *rules)
    assert relative(images("again.zarr"), images("explicit.zarr")) < 1e-5


def test_a_half_finished_result_keeps_its_slices_and_names_the_others(cli):
    said = cli("submit", "raw.h5", "-o", "half.zarr", "--max-iter", 12).err
    assert "Resuming: 2 of 4" in said and "Newer rules: slices 2-3 will be solved" in said
    result = slicerecon.open_result("half.zarr")
    assert "pending" not in outcomes(result) and "slices 2-3" in result.attrs["decisions"]
    np.testing.assert_array_equal(images("half.zarr")[:2], images("whole.zarr")[:2])
    assert relative(images("half.zarr")[2:], images("whole.zarr")[2:]) < 0.02


def test_a_result_that_was_cut_off_during_ingest_resumes(cli):
    cli(*command_of("ingesting.zarr"))
    np.testing.assert_array_equal(
        sinograms_of("ingesting.zarr/scan"), sinograms_of("whole.zarr/scan")
    )
    assert relative(images("ingesting.zarr"), images("whole.zarr")) < 0.02


@pytest.mark.slow
def test_an_import_that_was_cut_off_resumes(cli):
    cli("import", *IMPORT, "-o", "importing.zarr")
    np.testing.assert_allclose(
        sinograms_of("importing.zarr"), sinograms_of("imported.zarr"), atol=1e-5
    )
