from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import slicerecon
from slicerecon import Status
from slicerecon._analysis.findings import find
from slicerecon._analysis.ranking import rank
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from tests.helpers import METHODS, noisy, outcomes, sinograms


@pytest.mark.slow
def test_one_lazy_dataset_whose_cells_equal_single_runs(compared):
    grid = slicerecon.open_result(compared)
    assert grid["reconstruction"].dims == ("method", "param", "stop", "slice", "y", "x")
    assert grid["reconstruction"].chunks and grid["method"].values.tolist() == [
        *METHODS,
        "fbp",
        "fbp-auto",
    ]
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


@pytest.mark.slow
def test_the_tidy_table(compared):
    grid = slicerecon.open_result(compared)
    table = slicerecon.to_table(grid)
    assert len(table) == (16 + 2) * 5 and list(table)[:5] == [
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


@pytest.mark.slow
def test_a_comparison_resumes_and_grows(scan, cli, refused):
    command = ("compare", scan, "-o", "grid", "--max-iter", 9, "--method")
    assert "BA-GKB" in cli(*command, "ba-gkb").out
    before = slicerecon.open_result("grid")["seconds"].sel(method="ba-gkb", param="auto").values
    ran = cli(*command, "ba-gkb,ab-gmres", "--param", "auto,0.5")
    assert "Resuming: 18 of 36" in ran.err and "AB-GMRES, param 0.5" in ran.out
    grid = slicerecon.open_result("grid")
    np.testing.assert_array_equal(grid["seconds"].sel(method="ba-gkb", param="auto"), before)
    assert (grid["regularization"].sel(method="ab-gmres", param=0.5) == 0.5).all()
    assert (grid["regularization"].sel(method="ab-gmres", param="0.5") == 0.5).all()
    assert "Complete: 36 of 36" in cli("status", "grid").out
    assert "--back was auto" in refused(*command, "ba-gkb", "--back", "matched")
    assert "one of ba-gkb" in refused(*command, "ba-gkb,sirt")
    assert "several volumes" in refused("export", "grid", "a.tif")


@pytest.mark.slow
def test_the_summary_flags_the_step_limit_and_a_spoilt_slice(cli):
    lines = noisy(sinograms(9, 60, 48)[0], 0.01)[0]
    lines[5] = noisy(lines[5], 0.1, 1)[0]
    np.save("a.npy", lines)
    out = cli("submit", "a.npy", "--angles", "0:180").out
    assert "Outliers: slice 5: noise" in out and "step limit" not in out
    out = cli("submit", "a.npy", "--angles", "0:180", "--max-iter", 1, "--overwrite").out
    assert "At the step limit: slices 0-8: try a larger --max-iter" in out


@pytest.mark.parametrize("values", [1.6 ** np.arange(12), np.repeat([1.0, 9], 6), np.ones(12)])
def test_trends_and_steps_are_no_outliers(values):
    figures = {"slice": np.arange(12), "status": np.full(12, Status.DISCREPANCY), "stop": "auto"}
    assert not find(
        figures | dict.fromkeys(["residual_norm", "noise_norm", "iterations", "rre"], values)
    )


@pytest.mark.slow
def test_any_setting_is_a_dimension_and_a_comparison_can_gain_one(scan, cli):
    command = ("compare", scan, "-o", "grid", "--method", "ba-gmres", "--slices", "2:4")
    cli(*command)
    lists = ("--tau", "0.5,1", "--prior", "tikhonov,tv", "--max-iter", "150,4")
    assert "Resuming: 6 of 20" in cli(*command, *lists).err
    grid = slicerecon.open_result("grid")
    assert grid["rre"].dims == ("method", "param", "stop", "max_iter", "tau", "prior", "slice")
    cell = {"method": "ba-gmres", "tau": 0.5, "prior": "tv", "max_iter": 4}
    alone = slicerecon.reconstruct(scan, slices="2:4", quiet=True, **cell)
    np.testing.assert_array_equal(
        grid.sel(cell).squeeze()["reconstruction"], alone["reconstruction"]
    )
    control = slicerecon.reconstruct(scan, "c.zarr", slices="2:4", method="fbp", filter="auto")
    np.testing.assert_array_equal(
        grid.sel(cell | {"method": "fbp-auto"}).squeeze().rre, control.rre
    )
    assert len(slicerecon.to_table(grid)) == 20


@pytest.mark.slow
def test_switches_and_absent_values_are_dimensions_too(scan):
    lists = {"nonnegative": [False, True], "noise_level": [None, 0.2]}
    grid = slicerecon.compare(scan, method="ba-gmres", slices=2, quiet=True, **lists).sel(
        method="ba-gmres"
    )
    assert grid["reconstruction"].sel(nonnegative=True).min() == 0 > grid["reconstruction"].min()
    assert (
        grid["noise_norm"].sel(noise_level=0.2) > 5 * grid["noise_norm"].sel(noise_level=None)
    ).all()


@pytest.mark.slow
def test_each_cell_says_how_it_began_and_has_its_own_time(scan, capsys):
    settings = slicerecon.SolverSettings(max_iter=60)
    grid = slicerecon.compare(scan, settings=settings, stop=["auto", "dp", "none"], slices=2)
    assert grid["method"].values.tolist()[:4] == list(METHODS)
    runs = grid.sel(method="ab-gmres", param="auto")
    assert runs["start_used"].values.tolist() == ["fbp", "zero", "zero"]
    assert runs["back_used"].values.tolist() == ["filtered", "pixel", "pixel"]
    assert 0 < runs["seconds"].sel(stop="dp") < runs["seconds"].sel(stop="none")
    assert "--start zero --back pixel compares the rules alone" in capsys.readouterr().err


def test_the_ranking_counts_wins_and_failures():
    def run(errors, seconds):
        status = np.where(np.isnan(errors), Status.FAILED, Status.DISCREPANCY)
        return {"rre": np.array(errors), "status": status, "seconds": np.full(3, seconds)}

    runs = {
        "FBP-AUTO": run([4, 4, 1], 1),
        "quick": run([3, 3, np.nan], 2),
        "good": run([2, 2, 2], 8),
    }
    headline, table = rank(runs)
    assert table[1:] == [
        ["good", "2", "1.000", "2.000", "0.500", "8"],
        ["quick", "0", "1.500", "failed", "0.750", "2"],
        ["FBP-AUTO", "1", "2.000", "2.000", "1.000", "1"],
    ]
    assert "'good' wins on 2 of 3 slices; 'quick' has 1.500 times its error, in 0.25" in headline


@pytest.mark.parametrize(("steps", "count"), [(3, 0), (12, 1)])
def test_one_step_or_three_is_no_outlier(steps, count):
    figures = {"slice": np.arange(9), "status": np.full(9, Status.DISCREPANCY), "stop": "auto"}
    figures |= dict.fromkeys(["residual_norm", "noise_norm"], np.ones(9))
    assert len(find(figures | {"iterations": np.where(np.arange(9) == 4, steps, 1)})) == count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("begun", "added", "lacking"),
    [
        ((), ("--across-slices", "off,on"), "without --across-slices,"),
        ((), ("--tuning", "auto,volume"), "without --tuning volume,"),
        (
            ("--across-slices",),
            ("--prior", "tikhonov,tv"),
            "without --across-slices for --prior tv",
        ),
    ],
)
def test_a_comparison_gains_no_run_that_its_recipe_cannot_serve(
    scan, cli, refused, begun, added, lacking
):
    command = ("compare", scan, "-o", "c", "--method", "ba-gkb", "--max-iter", 1, *begun)
    cli(*command)
    before = sorted(Path("c").iterdir())
    assert lacking in refused(*command, *added)
    assert sorted(Path("c").iterdir()) == before
