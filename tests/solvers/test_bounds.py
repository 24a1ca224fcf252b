"""Missing angles, the upper bound and the support."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import slicerecon
from slicerecon import FanGeometry, ParallelGeometry, SliceReconError, SolverSettings, Status
from slicerecon._projectors.arrays import Arrays, at_once
from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.algorithm import resolve
from slicerecon._solvers.batching import run_alone
from slicerecon._solvers.priors.bounds import Bounds
from slicerecon._solvers.priors.tv import TotalVariation
from slicerecon._solvers.priors.wedge import has_wedge
from slicerecon._solvers.problem import Problem
from slicerecon._solvers.solver import solve_slice
from slicerecon._solvers.support import Mask, fit_disc
from tests.helpers import blob_problem, dense, half_turn, noisy, project, relative, solve_one

ARC = np.radians(np.arange(20, 80, 2))


def disc(shape, row, column, radius):
    rows, columns = np.indices(shape)
    return np.hypot(rows - row, columns - column) <= radius


def holed_disc(size=24):
    geometry = ParallelGeometry(angles_rad=ARC, bins=size)
    image = 1.0 * disc(geometry.shape, 12, 11, 9) - disc(geometry.shape, 10, 13, 3.5)
    data, _ = noisy(project(image.astype("f"), geometry), 0.01)
    return Problem(data, geometry.shape, geometry), geometry


def least_total_variation(A, b, shape, lam, limits, seen=0.0, unseen=1.0):
    """By L-BFGS-B, with the gradient's length rounded off at 0.

    Its part at right angles to the direction `seen` is multiplied by `unseen`.
    """
    cos, sin = np.cos(seen), np.sin(seen)

    def objective(x):
        image, misfit = x.reshape(shape), A @ x - b
        down = np.diff(image, axis=0, append=image[-1:])
        right = np.diff(image, axis=1, append=image[:, -1:])
        along, across = cos * right - sin * down, unseen * (cos * down + sin * right)
        lengths = np.sqrt(along**2 + across**2 + 1e-3**2)
        down = (unseen * cos * across - sin * along) / lengths
        right = (unseen * sin * across + cos * along) / lengths
        down[-1] = right[:, -1] = 0
        pull = np.diff(down, axis=0, prepend=0) + np.diff(right, prepend=0)
        return misfit @ misfit / 2 + lam * lengths.sum(), A.T @ misfit - lam * pull.ravel()

    options = {"maxiter": 3000, "ftol": 1e-13}
    start = np.zeros(A.shape[1])
    return scipy.optimize.minimize(objective, start, jac=True, bounds=limits, options=options).x


@pytest.mark.parametrize("upper", [None, 0.95])
def test_with_missing_angles_converged_means_at_the_minimum(upper):
    problem, geometry = holed_disc()
    options = {"prior": "tv", "nonnegative": True, "upper": upper}
    found = solve_one(problem, geometry, max_iter=400, **options)
    A, b = scipy.sparse.csr_array(dense(geometry, Operator.FORWARD)), problem.data.ravel()
    limits = [(0, upper)] * 24**2
    best = least_total_variation(A, b, (24, 24), found.regularization, limits, ARC.mean(), 0.4)
    assert found.status is Status.CONVERGED and relative(found.image, best) < 0.02
    assert solve_one(problem, geometry, max_iter=20, **options).status is Status.MAX_ITERATIONS


def test_rounds_that_only_slow_down_do_not_claim_to_have_converged():
    assert solve_one(*holed_disc(), prior="tv", param=0.5).status is Status.STAGNATION


def test_a_wedge_is_told_from_views_that_are_far_apart():
    golden = np.arange(14) * np.pi * (np.sqrt(5) - 1) / 2
    assert not any(map(has_wedge, [half_turn(6), 2 * half_turn(8), golden, half_turn(180)[8:]]))
    assert all(map(has_wedge, [ARC, np.r_[ARC, ARC + np.pi], np.r_[ARC, ARC + np.pi / 2]]))


def test_bounds_under_tikhonov_equal_scipys_bounded_solve():
    problem, geometry = blob_problem(16, 12, 0.1)
    inside, upper = disc((16, 16), 7, 9, 6), 0.5 * float(problem.truth.max())
    A = np.vstack([dense(geometry, Operator.FORWARD), 2 * np.eye(256)])[:, inside.ravel()]
    b = np.r_[problem.data.ravel(), np.zeros(256)]
    expected = scipy.optimize.lsq_linear(A, b, (-np.inf, upper), "bvls").x
    settings = SolverSettings(param=2, back="matched", stop="none", upper=upper, support="a.npy")
    backend, choice = open_backend("cpu", "native"), resolve(settings, mask=Mask.of(inside))
    (found,) = run_alone(backend.pair(geometry), solve_slice(problem, [choice], backend.arrays))
    assert expected.max() == pytest.approx(upper) and not found.image[~inside].any()
    assert relative(found.image[inside], expected) < 2e-3


@pytest.mark.slow
def test_the_proximal_map_within_bounds_equals_scipys():
    inside = disc((9, 12), 3, 6, 5).ravel()
    v = np.random.default_rng(0).normal(0.5, 1, inside.size)
    penalty = TotalVariation(Arrays(float), (9, 12), Bounds(0.0, 0.7, 1.0 * inside))
    for _ in range(200):
        found = at_once(penalty.prox(v, 0.2, 1.0))
    limits = [(0, 0.7 * within) for within in inside]
    assert relative(found, least_total_variation(np.eye(v.size), v, (9, 12), 0.2, limits)) < 5e-3


@pytest.mark.parametrize("is_fan", [False, True])
def test_the_disc_is_the_objects_own(is_fan):
    geometry = ParallelGeometry(angles_rad=ARC, bins=96, center=45.2)
    if is_fan:
        geometry = FanGeometry(angles_rad=ARC, bins=96, source_origin=100, source_detector=170)
    image = disc((96, 96), 41, 52, 28)
    found = fit_disc(project(image.astype("f"), geometry), geometry, 0.0)
    assert found[disc((96, 96), 41, 52, 27)].all() and not found[~disc((96, 96), 41, 52, 30)].any()


def test_the_disc_holds_an_object_that_is_not_round_and_needs_its_edges():
    geometry = ParallelGeometry(angles_rad=half_turn(90), bins=64)
    image = np.zeros((64, 64), "f")
    image[24:36, 12:50] = 1
    found = fit_disc(project(image, geometry), geometry, 0.0)
    assert found[image > 0].all() and found.mean() < 0.4
    assert fit_disc(np.random.default_rng(0).standard_normal((90, 64)), geometry, 1.0) is None
    with pytest.raises(SliceReconError, match="reaches the end of the detector"):
        fit_disc(project(np.ones_like(image), geometry), geometry, 0.0)


@pytest.fixture
def job(tmp_path):
    problem, geometry = holed_disc()
    geometry = replace(geometry, bin_size=0.25, pixel_size=0.25)

    def run(mask, **options):
        np.save(tmp_path / "mask.npy", mask)
        options = {"signal": "attenuation", "support": tmp_path / "mask.npy"} | options
        output = tmp_path / "result.zarr"
        return slicerecon.reconstruct(problem.data, output, geometry=geometry, **options)

    return run


def test_a_job_keeps_its_bounds_and_resumes_only_with_the_same_mask(job):
    mask = disc((24, 24), 12, 11, 10)
    image = job(mask, prior="tv", upper=3.5).reconstruction.values[0]
    assert image.max() == 3.5 and not image[~mask].any()
    np.testing.assert_array_equal(job(255 * mask, prior="tv", upper=3.5).reconstruction[0], image)
    with pytest.raises(SliceReconError, match=r"mask .* held other pixels"):
        job(mask.T, prior="tv", upper=3.5)
    with pytest.raises(SliceReconError, match=r"upper was 3\.5 and is now 4"):
        job(mask, prior="tv", upper=4)


@pytest.mark.parametrize(
    ("mask", "options", "message"),
    [
        (np.ones((24, 20)), {}, "is 24 x 20 but the image is 24 x 24"),
        (np.zeros((24, 24)), {}, "0 everywhere"),
        (np.arange(576).reshape(24, 24), {}, "576 values from 0 to 575"),
        (np.eye(24), {"support": "disk"}, "must be disc or a mask's file, but .*disk"),
        (np.eye(24), {"support": np.eye(2)}, "the name of a file"),
        (np.eye(24), {"upper": 0}, "upper is 0 but must be a positive number"),
        (np.eye(24), {"method": "fbp"}, "need a Krylov method"),
    ],
)
def test_bad_bounds_are_refused_with_their_cause(job, mask, options, message):
    with pytest.raises(SliceReconError, match=message):
        job(mask, **options)
