import numpy as np
import pytest
import xarray as xr

import slicerecon
from slicerecon import Status
from slicerecon._analysis.findings import find
from slicerecon._projectors.direct.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from tests.helpers import METHODS, noisy, outcomes, sinograms


def test_one_lazy_dataset_whose_cells_equal_single_runs(compared):
    grid = slicerecon.open_result(compared)
    assert grid["reconstruction"].dims == ("method", "param", "stop", "slice", "y", "x")
    assert grid["reconstruction"].chunks and grid["method"].values.tolist() == [*METHODS, "fbp"]
    for cell in (
        {"method": "ab-gkb", "param": "gcv", "stop": "rns"},
        {"method": "ba-gmres", "param": "auto", "stop": "dp"},
    ):
        alone = slicerecon.reconstruct(
            compared.parent / "scan.zarr", "r.zarr", max_iter=20, overwrite=True, **cell
        )
        for name in ("reconstruction", "iterations", "rre_history", "psnr", "ssim", "truth"):
            np.testing.assert_array_equal(grid.sel(cell)[name], alone[name])
    baseline = grid.sel(method="fbp")
    assert set(outcomes(baseline)) == {"direct"} and 0.1 < float(baseline["rre"].mean()) < 0.6


def test_sel_takes_method_for_the_dimension_and_keeps_its_own_meaning(compared):
    grid = slicerecon.open_result(compared)
    expected = slicerecon.open_result(compared / "ab-gkb_gcv_dp.zarr")["rre"].values
    cell = {"param": "gcv", "stop": "dp"}
    for chosen in (
        grid.sel(method="ab-gkb").sel(cell)["rre"],
        grid.rre.sel(method="ab-gkb", **cell),
        grid.sel({"method": "ab-gkb", **cell}).rre,
        grid[["rre", "ssim"]].compute().sel(cell).sel(method=["ab-gkb"])["rre"][0],
        (grid["rre"] + 0).sel(cell, method="ab-gkb"),
        grid.mean("iteration").rre.loc[cell].sel(method="ab-gkb"),
    ):
        np.testing.assert_array_equal(chosen, expected)
    assert grid["rre"].sel(slice=1.2, method="nearest")["slice"] == 1
    with pytest.raises(KeyError):
        grid.sel(method="sirt")


def test_the_tidy_table(compared):
    grid = slicerecon.open_result(compared)
    table = slicerecon.to_table(grid)
    assert len(table) == (16 + 1) * 5 and list(table)[:5] == [
        "method",
        "param",
        "stop",
        "slice",
        "status",
    ]
    (rre,) = table.query(
        "method == 'ab-gmres' and param == 'gcv' and stop == 'rns' and slice == 3"
    )["rre"]
    assert rre == grid["rre"].sel(method="ab-gmres", param="gcv", stop="rns", slice=3)
    slicerecon.export(grid, "all.nc")
    with xr.open_dataset("all.nc") as saved:
        np.testing.assert_array_equal(saved["rre"], grid["rre"])


def test_rules_share_their_projections(scan, monkeypatch):
    counts, project = dict.fromkeys(Operator, 0), CpuPair.__call__

    def counting(self, operator, batch):
        counts[operator] += len(batch)
        return project(self, operator, batch)

    monkeypatch.setattr(CpuPair, "__call__", counting)
    grid = slicerecon.compare(
        scan, method="ba-gkb", param="gcv,none,2", stop="dp,rns", max_iter=30, slices=2
    )
    assert counts[Operator.BACK_T] == grid["iterations"].max()


def test_a_comparison_resumes_and_grows(scan, cli, refused):
    command = ("compare", scan, "-o", "grid", "--max-iter", 9, "--method")
    assert "BA-GKB" in cli(*command, "ba-gkb").out
    before = slicerecon.open_result("grid")["seconds"].sel(method="ba-gkb", param="auto").values
    ran = cli(*command, "ba-gkb,ab-gmres", "--param", "auto,0.5")
    assert "Resuming: 12 of 30" in ran.err and "AB-GMRES, param 0.5" in ran.out
    grid = slicerecon.open_result("grid")
    np.testing.assert_array_equal(grid["seconds"].sel(method="ba-gkb", param="auto"), before)
    assert (grid["regularization"].sel(method="ab-gmres", param=0.5) == 0.5).all()
    assert (grid["regularization"].sel(method="ab-gmres", param="0.5") == 0.5).all()
    assert "Complete: 30 of 30" in cli("status", "grid").out
    assert "--back was auto" in refused(*command, "ba-gkb", "--back", "matched")
    assert "one of ba-gkb" in refused(*command, "ba-gkb,sirt")
    assert "several volumes" in refused("export", "grid", "a.tif")


def test_the_summary_flags_the_step_limit_and_a_spoilt_slice(cli):
    lines = noisy(sinograms(9, 60, 48)[0], 0.01)[0]
    lines[5] = noisy(lines[5], 0.1, 1)[0]
    np.save("a.npy", lines)
    out = cli("submit", "a.npy", "--angles", "0:180").out
    assert "Outliers: slice 5: noise" in out and "step limit" not in out
    out = cli("submit", "a.npy", "--angles", "0:180", "--max-iter", 3, "--overwrite").out
    assert "At the step limit: slices 0-8: try a larger --max-iter" in out


@pytest.mark.parametrize("values", [1.6 ** np.arange(12), np.repeat([1.0, 9], 6), np.ones(12)])
def test_trends_and_steps_are_no_outliers(values):
    figures = {"slice": np.arange(12), "status": np.full(12, Status.DISCREPANCY), "stop": "auto"}
    assert not find(
        figures | dict.fromkeys(["residual_norm", "noise_norm", "iterations", "rre"], values)
    )
