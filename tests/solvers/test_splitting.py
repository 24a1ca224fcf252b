import numpy as np
import pytest
import scipy.optimize
from skimage.restoration import denoise_tv_chambolle

import slicerecon
from slicerecon import ParallelGeometry, SliceReconError, SolverSettings, Status
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.problem import Problem
from tests.helpers import (
    METHODS,
    blob_problem,
    dense,
    half_turn,
    project,
    relative,
    solve_batch,
    solve_one,
)


@pytest.mark.parametrize("method", METHODS)
def test_nonnegative_equals_scipys_constrained_solve(method):
    problem, geometry = blob_problem(16, 12, 0.1)
    A = dense(geometry, Operator.FORWARD)
    expected = scipy.optimize.nnls(
        np.vstack([A, 2 * np.eye(256)]), np.r_[problem.data.ravel(), np.zeros(256)]
    )[0]
    options = {"method": method, "param": 2, "back": "matched", "stop": "none", "max_iter": 200}
    found = solve_one(problem, geometry, nonnegative=True, **options)
    assert found.image.min() == 0 and relative(found.image, expected) < 1e-3
    clipped = np.linalg.solve(A.T @ A + 4 * np.eye(256), A.T @ problem.data.ravel()).clip(0)
    assert relative(clipped, expected) > 0.02


@pytest.mark.parametrize("method", METHODS)
def test_tv_with_the_identity_equals_scikit_images_denoising(method):
    image = 100 * (
        slicerecon.phantom(20, 1)[0, :, 2:]
        + 0.1 * np.random.default_rng(0).standard_normal((20, 18))
    )
    options = {"method": method, "prior": "tv", "param": 15, "stop": "none", "max_iter": 300}
    found = slicerecon.solve(np.eye(360), None, image, image_shape=(20, 18), **options)
    assert found.regularization == 15
    assert (
        relative(found.image, denoise_tv_chambolle(image, 15, eps=1e-12, max_num_iter=5000)) < 2e-3
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({"prior": "tv"}, 0.8),
        ({"prior": "tv", "nonnegative": True}, 0.7),
        ({"prior": "tv", "param": "dp", "back": "filtered"}, 0.85),
        ({"nonnegative": True}, 1.0),
    ],
    ids=str,
)
def test_priors_beat_tikhonov_and_report_the_same_diagnostics(method, options, gain):
    problem, geometry = blob_problem(96, 40, 0.03, seed=22)
    found = solve_one(problem, geometry, method=method, **options)
    assert found.rre < gain * solve_one(problem, geometry, method=method).rre
    assert found.status in (Status.CONVERGED, Status.DISCREPANCY)
    assert (found.image.min() >= 0) == ("nonnegative" in options)
    assert len(found.residual_history) == len(found.regularization_history) == found.iterations
    residual = np.linalg.norm(problem.data - project(found.image, geometry))
    assert found.residual_history[-1] == pytest.approx(residual, rel=1e-4)
    assert found.rre_history[-1] == pytest.approx(relative(found.image, problem.truth), rel=1e-4)


@pytest.mark.parametrize("prior", ["tv", "tikhonov"])
def test_dp_steers_the_weight_to_the_noise(prior):
    problem, geometry = blob_problem(level=0.05, known=True)
    found = solve_one(
        problem, geometry, prior=prior, nonnegative=True, param="dp", stop="none", tau=1.1
    )
    assert found.residual_norm == pytest.approx(1.1 * problem.noise_norm, rel=0.01)


@pytest.mark.parametrize(
    ("stop", "status"), [("dp", "discrepancy"), ("rns", "stagnation"), ("ncp", "ncp")]
)
def test_stopping_rules_apply_to_rounds(stop, status):
    found = solve_one(*blob_problem(level=0.05), prior="tv", stop=stop, tau=1.1)
    assert str(found.status) == status


def test_rules_of_the_linear_problem_are_refused():
    with pytest.raises(SliceReconError, match="linear problem only"):
        SolverSettings(prior="tv", param="gcv")


@pytest.mark.parametrize("prior", ["tv", "huber"])
def test_noise_alone_ends_soon_and_a_speck_in_it_is_found(prior):
    geometry = ParallelGeometry(angles_rad=half_turn(128), bins=128)
    speck = np.zeros(geometry.shape, "f")
    speck[40:43, 70:73] = 0.5
    noise = np.random.default_rng(0).standard_normal((128, 128), "f")
    problems = [
        Problem(data, geometry.shape, geometry)
        for data in (noise, noise + project(speck, geometry).astype("f"))
    ]
    empty, found = solve_batch(problems, geometry, prior=prior)
    assert empty.iterations < 30 and found.iterations < 50
    assert found.image[40:43, 70:73].mean() > 0.3 > 10 * np.abs(empty.image).max()
