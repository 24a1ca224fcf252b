"""The auto rules on noise as detectors make it. The bar is FBP under its best Gaussian blur."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
from skimage.transform import iradon

import slicerecon
from benchmarks import ellipses
from benchmarks.detectors import blur, counted
from slicerecon import ParallelGeometry
from slicerecon._projectors.arrays import Arrays, at_once
from slicerecon._solvers.noise import measure_noise
from slicerecon._solvers.priors.bounds import Bounds
from slicerecon._solvers.priors.tv import TotalVariation
from slicerecon._solvers.problem import Problem
from tests.helpers import METHODS, half_turn, relative, solve_one

# An odd size puts the axis where scikit-image has it.
GEOMETRY = ParallelGeometry(angles_rad=half_turn(150), bins=129)


@cache
def exact(kind="blobs"):
    shapes = getattr(ellipses, kind)(60, 31)
    clean = ellipses.sinogram(shapes, GEOMETRY, 4)
    return clean * 2 / clean.max(), ellipses.image(shapes, GEOMETRY) * 2 / clean.max()


def blurred(spread, level, kind="blobs"):
    clean, truth = exact(kind)
    noise = blur(np.random.default_rng(5).standard_normal(clean.shape), spread)
    noise *= level * np.linalg.norm(clean) / np.linalg.norm(noise)
    return Problem((clean + noise).astype("f"), truth.shape, GEOMETRY, truth=truth)


def best_fbp_error(problem):
    image = iradon(problem.data.T, np.degrees(GEOMETRY.angles_rad))
    blurs = (scipy.ndimage.gaussian_filter(image, width) for width in np.geomspace(0.2, 5, 25))
    return min(relative(smooth, problem.truth) for smooth in blurs)


@pytest.mark.parametrize("spread", [0, 0.7, 1.2, 2])
def test_the_norm_of_blurred_noise_is_found(spread):
    noise = measure_noise(blurred(spread, 0.05).data, GEOMETRY.angles_rad)
    assert noise.norm == pytest.approx(0.05 * np.linalg.norm(exact()[0]), rel=0.1)
    assert (np.ptp(noise.bands.noise) == 0) == (spread == 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("spread", "level"), [(0, 0.05), (0.7, 0.1), (1.2, 0.02), (2, 0.08)])
def test_the_default_is_as_good_as_a_tuned_fbp_in_a_few_steps(method, spread, level):
    problem = blurred(spread, level)
    found = solve_one(problem, GEOMETRY, method=method)
    assert found.rre < 1.1 * best_fbp_error(problem) and found.iterations <= 8
    assert found.regularization > 0 and not found._remarks


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1.2])
@pytest.mark.parametrize(
    ("options", "share"),
    [({"prior": "tv"}, 0.8), ({"prior": "huber"}, 0.8), ({"nonnegative": True}, 1.05)],
    ids=str,
)
def test_priors_hold_under_blurred_noise(spread, options, share):
    problem = blurred(spread, 0.03, "foam")
    assert solve_one(problem, GEOMETRY, **options).rre < share * best_fbp_error(problem)


@pytest.mark.parametrize("fault", ["center", "rings"])
def test_a_model_that_does_not_fit_does_not_drive_the_solver_into_the_noise(fault):
    problem = blurred(1.0, 0.03)
    if fault == "center":
        data = scipy.ndimage.shift(problem.data, (0, 0.5))
    else:
        data = problem.data + np.random.default_rng(0).normal(0, 0.005, 129).astype("f")
    problem = replace(problem, data=data)
    assert solve_one(problem, GEOMETRY).rre < 1.15 * best_fbp_error(problem)


def test_too_few_views_are_said_to_leave_the_rules_unsure(cli):
    np.save("few.npy", blurred(1.2, 0.05).data[None, ::25])
    flags = ("--angles", "0:180", "--axes", "slice,angle,detector", "--center", 64)
    assert "unsure" in cli("submit", "few.npy", *flags, "--signal", "attenuation").out
    assert "so few views" in str(slicerecon.open_result("few.recon.zarr")["message"].values[0])


@pytest.mark.slow
def test_the_counts_tame_the_streaks_of_metal():
    (clean, truth), pins = exact(), [(1.0, -22, 5, 4, 4, 0), (1.0, 20, -9, 4, 4, 0)]
    lines = clean + ellipses.sinogram(pins, GEOMETRY, 4)
    data, flat = counted(lines, 5000, 0, np.random.default_rng(0))
    away = ~scipy.ndimage.binary_dilation(ellipses.image(pins, GEOMETRY) > 0, iterations=3)
    problem = Problem(data, truth.shape, GEOMETRY, open_beam=flat)
    for options in ({}, {"prior": "huber", "nonnegative": True}):
        plain, weighted = (
            relative(solve_one(problem, GEOMETRY, weights=name, **options).image[away], truth[away])
            for name in ("none", "auto")
        )
        assert weighted < 0.6 * plain


def test_automatic_weights_leave_a_well_lit_slice_alone():
    data, flat = counted(exact()[0], 5000, 0, np.random.default_rng(0))
    problem = Problem(data, GEOMETRY.shape, GEOMETRY, open_beam=flat)
    images = [solve_one(problem, GEOMETRY, weights=name).image for name in ("none", "auto")]
    np.testing.assert_array_equal(*images)


def test_hubers_proximal_map_equals_scipys_minimiser():
    noisy, weight, threshold = np.random.default_rng(0).normal(size=(7, 9)), 0.4, 0.5

    def cost(flat):
        x = flat.reshape(noisy.shape)
        length = np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:]))
        huber = np.where(length < threshold, length**2 / (2 * threshold), length - threshold / 2)
        return np.sum((x - noisy) ** 2) / 2 + weight * huber.sum()

    prior = TotalVariation(Arrays(float), noisy.shape, Bounds())
    prior.threshold = threshold
    *_, found = (at_once(prior.prox(noisy.ravel(), weight, 1.0)) for _ in range(50))
    assert relative(found, scipy.optimize.minimize(cost, noisy.ravel(), tol=1e-10).x) < 1e-4


def test_huber_keeps_the_texture_that_tv_flattens():
    random = np.random.default_rng(0)
    texture = scipy.ndimage.gaussian_filter(random.standard_normal((129, 129)), 2.5)
    truth = (exact()[1] > 0) * (1 + 0.25 * texture / texture.std())
    scan = slicerecon.simulate(truth[None], views=150, noise=0.01, oversample=2, quiet=True)
    problem = Problem(scan["sinogram"].values[0], truth.shape, GEOMETRY, truth=truth)
    inside = scipy.ndimage.binary_erosion(truth > 0, iterations=4)
    huber, tv = (
        relative(solve_one(problem, GEOMETRY, prior=prior).image[inside], truth[inside])
        for prior in ("huber", "tv")
    )
    assert huber < 0.9 * tv
