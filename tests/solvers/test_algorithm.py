"""`auto` is resolved once, is said and stored, and rests on neither a truth nor a noise level."""

import numpy as np
import pytest
import xarray as xr

import slicerecon
from benchmarks import ellipses
from benchmarks.common import parallel_beam
from tests.helpers import METHODS, algorithm, blob_problem, noisy, project, relative, solve_one

GEOMETRY = parallel_beam(64, 90)
OPTIONS = [{}, {"prior": "huber"}, {"back": "pixel"}, {"method": "fbp", "filter": "auto"}]


def dataset(shapes, level=0.02):
    data = noisy(ellipses.sinogram(shapes, GEOMETRY, 4), level)[0]
    angle = ("angle", list(GEOMETRY.angles_rad), {"units": "rad"})
    variables = {
        "sinogram": (("slice", "angle", "detector"), data[None]),
        "center": ("slice", [31.5]),
    }
    return xr.Dataset(variables, {"angle": angle})


def solved(scan, **options):
    return slicerecon.reconstruct(scan, quiet=True, **options).isel(slice=0).compute()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {},
            "start fbp, back filtered, weights starved, metal bridged, param wiener, stop settled",
        ),
        (
            {"param": "gcv"},
            "start zero, back pixel, weights none, metal none, param gcv, stop target",
        ),
        (
            {"prior": "tv"},
            "start fbp, back pixel, weights starved, metal bridged, param noise, stop converged",
        ),
        ({"weights": "none"}, "start fbp, back filtered, weights none, metal none"),
        (
            {"start": "fbp", "stop": "dp"},
            "start fbp, back pixel, weights none, metal none, param target",
        ),
    ],
)
def test_what_auto_stands_for(options, expected):
    assert expected in str(algorithm(has_counts=True, **options))


def test_it_is_printed_and_stored(scan, cli):
    said = cli("submit", scan, "-o", "r.zarr", "--start", "zero").err
    stored = slicerecon.open_result("r.zarr").attrs["algorithm"]
    assert stored.startswith("ba-gkb, start zero, back filtered")
    assert "Method: hybrid BA-GKB, with " in said and "back filtered" not in said


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_noise_level_that_is_estimated_changes_nothing_when_given(options):
    scan = dataset(ellipses.blobs(30, 1))
    found = solved(scan, **options)
    level = float(found["noise_norm"] / np.linalg.norm(scan["sinogram"]))
    again = solved(scan, noise_level=level, **options)
    assert relative(again["reconstruction"], found["reconstruction"]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"param": "gcv", "max_iter": 8}], ids=str)
def test_a_truth_changes_no_image_of_a_truncated_scan(options):
    shapes = ellipses.blobs(48, 1)
    scan, truth = dataset(shapes), ellipses.image(shapes, GEOMETRY)[None]
    scored = solved(scan.assign(truth=(("slice", "y", "x"), truth)), **options)
    np.testing.assert_array_equal(
        scored["reconstruction"], solved(scan, **options)["reconstruction"]
    )
    assert "larger grid" in scored["message"].item() and np.isfinite(scored["rre"])


def test_a_simulated_scan_that_is_cropped_is_truncated_like_any_other():
    whole = slicerecon.simulate(slicerecon.phantom(64, 1), views=90, noise=0.01, quiet=True)
    scan = whole.drop_vars(["center", "noise_norm"]).isel(detector=slice(16, -16))
    scored, plain = (solved(given, size=32) for given in (scan, scan.drop_vars("truth")))
    np.testing.assert_array_equal(scored["reconstruction"], plain["reconstruction"])
    assert "larger grid" in plain["message"].item()


def test_the_larger_grid_can_be_turned_off():
    scan = dataset(ellipses.blobs(48, 1))
    wide, plain = (solved(scan, truncation=word) for word in ("auto", "none"))
    assert plain["message"].item() == ""
    assert relative(plain["reconstruction"], wide["reconstruction"]) > 0.2


@pytest.mark.parametrize("method", METHODS)
def test_either_start_serves_either_kind_of_rule(method):
    problem, geometry = blob_problem(64, 90)
    usual = solve_one(problem, geometry, method=method)
    assert solve_one(problem, geometry, method=method, start="zero").rre < 1.25 * usual.rre
    one_step = {"method": method, "param": "none", "stop": "none", "max_iter": 1}
    cold, warm = (
        solve_one(problem, geometry, start=start, **one_step) for start in ("auto", "fbp")
    )
    assert warm.rre < 1.1 * usual.rre < 0.5 * cold.rre


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ab-gmres"},
        {"prior": "tv"},
        {"weights": "poisson", "param": "gcv", "max_iter": 6},
    ],
    ids=str,
)
def test_residuals_are_the_plain_ones_under_weights(options):
    lines = ellipses.sinogram([(0.03, 0, 0, 27, 27, 0), (1.2, 9, 5, 3, 3, 0)], GEOMETRY, 4)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-lines))[None]
    given = {
        "angles": "0:180",
        "axes": "slice,angle,detector",
        "flat": np.full(64, 2e4),
        "center": 31.5,
    }
    scan = slicerecon.import_scan(counts, quiet=True, **given)
    found = solved(scan, **options)
    true = np.linalg.norm(
        scan["sinogram"].values[0] - project(found["reconstruction"].values, GEOMETRY)
    )
    last = found["residual_history"][int(found["iterations"]) - 1]
    assert [float(found["residual_norm"]), float(last)] == pytest.approx([true] * 2, rel=0.01)
    if "weights" not in options:
        assert (
            "--weights none" in found["message"].item()
            and "--metal none" in found["message"].item()
        )
        assert "bridged" not in solved(scan, metal="none", **options)["message"].item()


def test_flags_that_fbp_has_no_use_for_are_named(scan, cli):
    said = cli("submit", scan, "--method", "fbp", "--weights", "poisson", "--param", "gcv").err
    assert "Warning: --method fbp has no use for --param or --weights" in said
