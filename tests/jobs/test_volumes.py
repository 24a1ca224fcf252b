"""A volume's slices share one resolution, and may lend each other their data."""

import numpy as np
import pytest
import zarr

import slicerecon
from benchmarks import ellipses
from benchmarks.common import parallel_beam
from benchmarks.volumes import rock, scanned
from slicerecon import SliceReconError
from slicerecon._solvers.coupling import AxialFilter
from tests.helpers import project, relative

pytestmark = pytest.mark.slow

SCAN = {"axes": "slice,angle,detector", "angles": "0:180", "center": 31.5, "quiet": True}
HUBER = {"prior": "huber", "nonnegative": True, "method": "ba-gmres"}
FBP = {"method": "fbp", "filter": "auto"}


def solved(sinograms, *place, **options):
    return slicerecon.reconstruct(sinograms, *place, signal="attenuation", **SCAN, **options)


def images(sinograms, **options):
    return solved(sinograms, **options)["reconstruction"].values


@pytest.fixture(scope="module")
def porous():
    return scanned(rock(7, (40, 128, 128)), 600, 60)


@pytest.fixture(scope="module")
def grainy():
    """A rod with a channel all along, and a dense grain in its last three slices."""
    geometry, truth = parallel_beam(64, 80), np.zeros((16, 64, 64))
    y, x = np.ogrid[-31.5:32, -31.5:32]
    truth[:] = 1.0 * (np.hypot(x, y) < 28) - (np.hypot(x + 8, y) < 1.6)
    truth[-3:] += 15 * (np.hypot(x - 14, y - 10) < 3)
    clean = np.array([project(image.astype("f"), geometry) for image in truth])
    noise = np.random.default_rng(0).normal(0, 3, clean.shape)
    return (clean + noise).astype("f"), np.hypot(x + 6, y + 14) < 9


@pytest.mark.parametrize("options", [{}, {"method": "ab-gmres"}, FBP], ids=str)
def test_a_dense_grain_does_not_sharpen_its_slices(grainy, options):
    sinograms, matrix = grainy

    def unevenness(**tuning):
        found = images(sinograms, **options, **tuning)
        return found[-3:, matrix].std() / found[:8, matrix].std()

    assert unevenness() < 1.25 and unevenness(tuning="slice") > 1.6


@pytest.mark.parametrize("options", [{}, HUBER | {"across_slices": True}], ids=str)
def test_two_slices_alone_equal_those_of_the_whole_job(porous, options):
    whole, part = solved(porous[1], **options), solved(porous[1], slices="9:11", **options)
    assert part["slice"].values.tolist() == [9, 10]
    np.testing.assert_allclose(part["reconstruction"], whole["reconstruction"][9:11], atol=1e-4)
    assert 1 < part.attrs["resolution"] == whole.attrs["resolution"] < 8
    assert "tuning volume" in whole.attrs["algorithm"] and "Resolution" in whole.attrs["decisions"]
    assert len(set(whole["noise_norm"].values)) == len(porous[1])


def test_unrelated_slices_are_tuned_and_left_by_themselves():
    geometry, random = parallel_beam(64, 60), np.random.default_rng(0)
    clean = np.array([ellipses.sinogram(ellipses.blobs(32, k), geometry) for k in range(10)], "f")
    stack = clean + random.normal(0, 0.01 * clean.max(), clean.shape).astype("f")
    result = solved(stack)
    assert "tuning slice" in result.attrs["algorithm"] and "resolution" not in result.attrs
    np.testing.assert_allclose(result["reconstruction"][3], images(stack[3:4])[0], atol=1e-4)
    assert "tuning volume" in solved(stack, tuning="volume").attrs["algorithm"]
    truth = np.array([ellipses.image(ellipses.blobs(32, k), geometry) for k in range(10)])
    alone = relative(result["reconstruction"].values, truth)
    assert relative(images(stack, across_slices=True), truth) < 1.02 * alone


def test_explicit_rules_and_simulations_stay_a_slices_own(porous):
    rules = {"param": "gcv", "stop": "dp", "max_iter": 8}
    np.testing.assert_array_equal(
        images(porous[1], **rules), images(porous[1], tuning="slice", **rules)
    )
    simulated = slicerecon.reconstruct(porous[0][:4], views=30, quiet=True)
    assert "tuning slice" in simulated.attrs["algorithm"]


@pytest.mark.parametrize("options", [{}, HUBER, FBP], ids=str)
def test_neighbours_lower_the_error_and_keep_the_mean(porous, options):
    truth, sinograms = porous
    alone, together = (solved(sinograms, across_slices=on, **options) for on in (False, True))
    errors = [relative(result["reconstruction"].values, truth) for result in (alone, together)]
    assert errors[1] < 0.92 * errors[0]
    assert float(together["reconstruction"].mean()) == pytest.approx(truth.mean(), rel=0.02)
    # The residual is that of the slice's own data, with all its noise.
    assert together["residual_norm"].mean() > 0.95 * alone["residual_norm"].mean()
    assert "--across-slices uses them" in alone.attrs["decisions"]
    assert "--across-slices uses them" not in together.attrs["decisions"]


def test_slices_are_the_same_however_tasks_are_cut_and_after_a_resume(porous):
    options = {"across_slices": True, "method": "ba-gmres", "slices": "2:"}
    expected = solved(porous[1], "one.zarr", **options)["reconstruction"].values
    np.testing.assert_allclose(images(porous[1], workers=2, **options), expected, atol=1e-4)
    zarr.open_array("one.zarr/reconstruction")[[0, 17]] = np.nan
    np.testing.assert_allclose(
        solved(porous[1], "one.zarr", **options)["reconstruction"], expected, atol=1e-4
    )
    with pytest.raises(SliceReconError, match=r"across_slices.* was on"):
        solved(porous[1], "one.zarr", **options | {"across_slices": False})


def test_a_slice_that_fails_does_not_spoil_its_neighbours(porous):
    truth, sinograms = porous[0], porous[1].copy()
    sinograms[10] = np.nan
    with pytest.warns(UserWarning, match="1 slice failed"):
        found = images(sinograms, across_slices=True)
    assert np.isnan(found[10]).all()
    assert relative(found[[9, 11]], truth[[9, 11]]) < 1.25 * relative(found[:6], truth[:6])


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_slices_are_enough(porous, count):
    truth, sinograms = (part[:count] for part in porous)
    errors = [relative(images(sinograms, across_slices=on), truth) for on in (False, True)]
    assert errors[1] < 1.01 * errors[0]


def test_the_preview_and_validation_use_the_neighbours(porous):
    page = slicerecon.preview(porous[1], across_slices=True, slices="8:12", **SCAN)
    assert "and the neighbouring slices" in page._repr_html_()
    errors = [
        solved(porous[1], validate=True, across_slices=on)["validation_error"].mean()
        for on in (False, True)
    ]
    assert errors[1] < errors[0]


def test_the_filter_leaves_no_more_noise_at_finer_detail():
    random, geometry = np.random.default_rng(0), parallel_beam(64, 60)
    shadow = ellipses.sinogram(ellipses.foam(32, 0), geometry)
    # Each row of a detector has fine stripes of its own.
    stripes = random.normal(0, 1, (9, 1, 64)) * (-1) ** np.arange(64)
    run = shadow + np.diff(stripes, 2, prepend=0, append=0) + random.normal(0, 2, (9, 60, 64))
    own = AxialFilter.of([run.astype("f")], geometry, False).taps[0]
    assert own[-1] < 0.6 and (np.diff(own) < 1e-6).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_infinite_counts_are_filled_in_quietly(grainy):
    counts = 1e4 * np.exp(-grainy[0][:4] / 100)
    counts[:, :, 20] = np.inf
    result = slicerecon.reconstruct(counts, flat=np.full((4, 64), 1e4), **SCAN, **FBP)
    assert np.isfinite(result["reconstruction"]).all()
