"""FBP, validation and the choice of pair, as whole jobs."""

import shlex

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.transform import iradon

import slicerecon
from slicerecon import SliceReconError
from tests.helpers import images, noisy, outcomes, relative, sinograms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "projector"), [("ramp", "fourier"), ("shepp-logan", "native"), ("hann", "fourier")]
)
def test_fbp_equals_scikit_images(name, projector):
    clean, degrees = sinograms(2, 120, 101)
    data = noisy(clean, 0.02)[0]
    options = {"method": "fbp", "filter": name, "projector": projector, "center": 50}
    result = slicerecon.reconstruct(data, angles=degrees, quiet=True, **options)
    assert outcomes(result) == ["direct"] * 2 and result.attrs["filter"] == name
    inside = np.hypot(*np.ogrid[-50:51, -50:51]) < 45
    expected = iradon(data[1].T, degrees, filter_name=name)
    assert relative(result["reconstruction"].values[1][inside], expected[inside]) < 0.04


@pytest.mark.slow
def test_fbp_resumes_and_its_automatic_filter_beats_the_fixed_ones(cli, refused):
    slicerecon.simulate(slicerecon.phantom(96, 2), "noisy.zarr", noise=0.15, quiet=True)
    errors = {}
    for name in ("ramp", "hann", "auto"):
        cli("submit", "noisy.zarr", "-o", f"{name}.zarr", "--method", "fbp", "--filter", name)
        errors[name] = slicerecon.open_result(f"{name}.zarr")["rre"].values.max()
    assert errors["auto"] < errors["hann"] < errors["ramp"]
    command = shlex.split(slicerecon.open_result("auto.zarr").attrs["command"])[1:]
    assert "Resuming: 2 of 2" in cli(*command).err
    assert "--filter was auto" in refused(*command, "--filter", "hann")
    assert "takes no --prior" in refused("submit", "noisy.zarr", "--method", "fbp", "--prior", "tv")


@pytest.mark.slow
def test_validation_ranks_choices_as_the_true_error_does(cli):
    volume = slicerecon.phantom(96, 1)
    slicerecon.simulate(volume, "scan.zarr", views=160, noise=0.05, oversample=2, quiet=True)
    plan = [
        {"method": "fbp"},
        {"param": "none", "stop": "none", "max_iter": 2},
        {},
        {"prior": "huber", "nonnegative": True},
    ]
    results = [
        slicerecon.reconstruct("scan.zarr", f"{index}.zarr", validate=True, quiet=True, **options)
        for index, options in enumerate(plan)
    ]
    true, validated = ([float(r[name][0]) for r in results] for name in ("rre", "validation_error"))
    np.testing.assert_array_equal(np.argsort(validated), np.argsort(true))
    assert slicerecon.to_table(results[0])["validation_error"][0] == validated[0]
    cli("report", "2.zarr", "-o", "report.html")


def test_a_comparison_validates_every_run(cli, scan):
    out = cli("compare", scan, "-o", "grid", "--method", "ba-gmres", "--validate").out
    assert "validation" in out.lower()
    assert (slicerecon.open_result("grid")["validation_error"] > 0).all()


def test_each_slice_may_have_its_centre():
    centers = [97.0, 99.5, 103.25]
    data = np.array([sinograms(1, 200, 200, center)[0][0] for center in centers])
    options = {"angles": np.arange(200) * 0.9, "quiet": True}
    result = slicerecon.reconstruct(data, "result.zarr", center=centers, **options)
    assert result.attrs["projector"] == "fourier" and list(result["center"].values) == centers
    # The bins fall differently on each slice's edges, which a slight blur evens out.
    first, *others = gaussian_filter(images("result.zarr"), (0, 1, 1))
    assert max(relative(image, first) for image in others) < 0.015
    with pytest.raises(SliceReconError, match=r"2 .* 3 slices"):
        slicerecon.reconstruct(data, center=centers[:2], **options)


def test_explicit_rules_give_the_same_image_on_either_pair():
    slicerecon.simulate(slicerecon.phantom(64, 1), "scan.zarr", views=90, quiet=True)
    options = {"method": "ba-gmres", "param": 30, "stop": "none", "max_iter": 8, "quiet": True}
    native, fourier = (
        slicerecon.reconstruct("scan.zarr", f"{name}.zarr", projector=name, **options).isel(slice=0)
        for name in ("native", "fourier")
    )
    assert float(fourier["rre"]) == pytest.approx(float(native["rre"]), rel=0.03)
    # The direct kernels alias the finest detail, and differ there.
    coarse = [gaussian_filter(result["reconstruction"].values, 1) for result in (fourier, native)]
    assert 0 < relative(*coarse) < 0.01


@pytest.mark.parametrize("size", [65, 193])
def test_the_pixel_on_the_axis_is_as_bright_as_its_neighbours(size):
    offsets = np.arange(size) - size // 2
    chords = 2 * np.sqrt(np.clip((0.4 * size) ** 2 - offsets**2, 0, None)) / size
    data = np.tile(chords, (1, 300, 1))
    result = slicerecon.reconstruct(data, angles=np.arange(300) * 0.6, center=size // 2, quiet=True)
    middle = result["reconstruction"].values[0, size // 2, size // 2 - 2 : size // 2 + 3]
    np.testing.assert_allclose(middle * size, 1, atol=0.01)
