"""Stores that release 0.1.0 wrote, which every later release must open. Never make them again.

They came from `simulate(phantom(16, 3), "scan.zarr", views=20, noise=0.02)` and the result's own
`command`. Those in `format1_unfinished` came from `slicerecon submit scan.zarr -o result.zarr`,
with the second slice still to solve.
"""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import slicerecon
from tests.helpers import images, outcomes, project, relative


@pytest.fixture(autouse=True)
def stores(tmp_path):
    shutil.copytree(Path(__file__).parent / "format1", tmp_path, dirs_exist_ok=True)


def test_both_open_whole():
    scan, result = slicerecon.open_scan("scan.zarr"), slicerecon.open_result("result.zarr")
    assert scan.attrs["slicerecon_format"] == result.attrs["slicerecon_format"] == 1
    assert set(scan) == {"sinogram", "center", "noise_norm", "truth"} and len(result) == 22
    assert outcomes(result) == ["max_iterations", "max_iterations", "discrepancy"]
    np.testing.assert_array_equal(result["iterations"], [40, 40, 37])
    np.testing.assert_array_equal(result["rre_history"].count("iteration"), [40, 40, 37])
    np.testing.assert_allclose(result["rre"], [0.215689, 0.182601, 0.223329], atol=1e-6)
    np.testing.assert_array_equal(result["noise_norm"], scan["noise_norm"])
    geometry = slicerecon.ParallelGeometry(angles_rad=scan["angle"].values, bins=16)
    for row, image in enumerate(images("result.zarr")):
        assert relative(image, scan["truth"][row]) == pytest.approx(result["rre"].values[row])
        residual = np.linalg.norm(scan["sinogram"].values[row] - project(image, geometry))
        assert residual == pytest.approx(result["residual_norm"].values[row], rel=1e-4)


def test_the_result_resumes_reports_and_exports(cli):
    command = shlex.split(slicerecon.open_result("result.zarr").attrs["command"])[1:]
    assert "Resuming: 3 of 3" in cli(*command).err
    cli("report", "result.zarr", "-o", "report.html")
    cli("export", "result.zarr", "volume.tif")
    np.testing.assert_array_equal(tifffile.imread("volume.tif"), images("result.zarr"))


def test_an_unfinished_result_keeps_its_slice_and_gets_the_other(cli, monkeypatch):
    shutil.copytree(Path(__file__).parent / "format1_unfinished", "unfinished")
    monkeypatch.chdir("unfinished")
    assert outcomes(slicerecon.open_result("result.zarr")) == ["discrepancy", "pending"]
    before = images("result.zarr")
    assert "Resuming: 1 of 2" in cli("submit", "scan.zarr", "-o", "result.zarr").err
    result = slicerecon.open_result("result.zarr")
    assert (result.attrs["back"], result.attrs["projector"]) == ("pixel", "native")
    np.testing.assert_array_equal(images("result.zarr")[0], before[0])
    scan = slicerecon.open_scan("scan.zarr")
    geometry = slicerecon.ParallelGeometry(angles_rad=scan["angle"].values, bins=192)
    assert relative(project(images("result.zarr")[1], geometry), scan["sinogram"][1]) < 0.02
