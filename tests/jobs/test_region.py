"""`--region` stores a part of each image, where it lies in the whole."""

import numpy as np
import pytest

import slicerecon


@pytest.mark.slow
@pytest.mark.parametrize("region", ["3:17,20:", (slice(3, 17), (20, None))])
def test_a_region_is_that_part_of_the_whole(scan, region):
    whole = slicerecon.reconstruct(scan, "whole.zarr", quiet=True)
    part = slicerecon.reconstruct(scan, "part.zarr", region=region, quiet=True)
    expected = whole.isel(y=slice(3, 17), x=slice(20, None))
    for name in ("reconstruction", "truth", "y", "x"):
        np.testing.assert_array_equal(part[name], expected[name])
    difference = (expected["reconstruction"] - expected["truth"])[2]
    error = np.linalg.norm(difference) / np.linalg.norm(expected["truth"][2])
    assert float(part["rre"][2]) == pytest.approx(error, rel=1e-4)


def test_a_region_beside_the_image_is_refused(scan, refused):
    assert "32 rows and 32 columns" in refused("submit", scan, "--region", "40:50,0:8")
    assert "rows and columns" in refused("submit", scan, "--region", "4:9")


def test_another_region_is_another_job(scan, cli):
    cli("submit", scan, "--region", "0:8,0:8", "--method", "fbp")
    again = cli("submit", scan, "--region", "8:16,0:8", "--method", "fbp", status=2)
    assert "--region was 0:8,0:8" in again.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "region"), [(None, "3:17,20:"), (20, "1:2,4:15"), (41, "0:9,30:")]
)
def test_fbp_makes_only_the_region(scan, size, region):
    options = {"method": "fbp", "projector": "fourier", "size": size, "slices": 3, "quiet": True}
    whole = slicerecon.reconstruct(scan, "whole.zarr", **options)["reconstruction"]
    part = slicerecon.reconstruct(scan, "part.zarr", region=region, **options)
    expected = whole.sel(y=part["y"], x=part["x"])
    np.testing.assert_allclose(part["reconstruction"], expected, atol=1e-3 * float(whole.max()))
    assert np.isnan(part["residual_norm"]).all()
