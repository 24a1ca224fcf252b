from dataclasses import replace

import numpy as np
import pytest

from slicerecon import Status
from slicerecon._projectors.arrays import Arrays
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._settings import SimulationSettings
from slicerecon._solvers.batching import run_alone
from slicerecon._solvers.krylov.projected import ProjectedProblem
from slicerecon._solvers.krylov.space import KrylovSpace
from slicerecon._solvers.noise import measure_noise
from slicerecon._solvers.rules.gcv import gcv
from slicerecon._solvers.rules.lcurve import lcurve
from slicerecon._solvers.rules.search import search_grid
from slicerecon._solvers.rules.step import History
from slicerecon._solvers.rules.target import met_or_out_of_reach
from slicerecon._solvers.rules.wgcv import weighted_gcv
from slicerecon._tasks.simulate import add_noise
from tests.helpers import METHODS, blob_problem, project, sinograms, solve_one


def grown(method, steps, problem, geometry):
    """The space after each step."""
    space, pair = (
        KrylovSpace(Arrays(), method, problem.data.ravel(), problem.truth.ravel()),
        CpuPair(geometry),
    )
    run_alone(pair, space.start())
    for _ in range(steps):
        run_alone(pair, space.extend())
        yield space


def small_problem(method, steps, scale=1.0):
    *_, space = grown(method, steps, *blob_problem(level=0.05))
    return scale * space.process.matrix, space.process.beta


def brute_force(H, beta, count=1500):
    """Lambdas, and for each R, |u|^2 and T, with no SVD."""
    lambdas = np.linalg.norm(H, 2) * np.logspace(-6, 1, count)
    rows = []
    for lam in lambdas:
        inverse = np.linalg.solve(H.T @ H + lam**2 * np.eye(H.shape[1]), H.T)
        u = beta * inverse[:, 0]
        rows.append((np.sum((H @ u - beta * np.eye(len(H))[0]) ** 2), u @ u, np.trace(H @ inverse)))
    return lambdas, *np.transpose(rows)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_gcv_against_brute_force(method, scale):
    H, beta = small_problem(method, 25, scale)
    lambdas, misfit, _, trace = brute_force(H, beta)
    found = gcv(ProjectedProblem(H, beta).spectrum)
    assert found == pytest.approx(lambdas[np.argmin(misfit / (26 - trace) ** 2)], rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_wgcv_against_brute_force(method):
    H, beta = small_problem(method, 20)
    notes, weights = [], []
    for k in range(1, 21):
        found = weighted_gcv(ProjectedProblem(H[: k + 1, :k], beta).spectrum, notes)
        # The weight is the one for which the function is level at the least singular value.
        U, s, _ = np.linalg.svd(H[: k + 1, :k])
        f = s**2 / (s**2 + (s[-1] * np.array([[1 - 1e-6], [1 + 1e-6]])) ** 2)
        R, T = (1 - f) ** 2 @ U[0, :k] ** 2 + U[0, k] ** 2, f.sum(axis=1)
        slope = np.diff(R)[0]
        weights.append(min(1, (k + 1) * slope / (T.mean() * slope - 2 * R.mean() * np.diff(T)[0])))
    lambdas, misfit, _, trace = brute_force(H, beta)
    expected = lambdas[np.argmin(misfit / (21 - np.mean(weights) * trace) ** 2)]
    assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("scale", [1, 1e7])
def test_lcurve_against_brute_force(noise, scale):
    # An ill-posed problem, turned so that its data lies along e_1.
    singular = np.vstack([np.diag(np.logspace(0, -6, 30)), np.zeros(30)])
    data = singular @ np.logspace(0, -2, 30) + noise * np.random.default_rng(0).standard_normal(31)
    H, beta = scale * np.linalg.qr(data[:, None], "complete")[0].T @ singular, np.linalg.norm(data)
    lambdas, misfit, size, _ = brute_force(H, beta)
    dx, dy = np.gradient(np.log(misfit) / 2), np.gradient(np.log(size) / 2)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / (dx**2 + dy**2) ** 1.5
    # Differences drown in rounding where the curve has all but stopped.
    curvature[np.hypot(dx, dy) < 1e-5] = 0
    spectrum = ProjectedProblem(H, beta).spectrum
    sound = np.flatnonzero(curvature)[2:-2]
    np.testing.assert_allclose(
        spectrum.curvature(lambdas[sound]), curvature[sound], rtol=0.02, atol=0.02
    )
    assert lcurve(spectrum) == pytest.approx(lambdas[np.argmax(curvature)], rel=0.03)


@pytest.mark.parametrize("method", ["ab-gkb", "ba-gkb"])
def test_the_bidiagonal_shortcut_equals_the_svd(method):
    H, beta = small_problem(method, 70)
    fast, plain = ProjectedProblem(H, beta, is_bidiagonal=True), ProjectedProblem(H, beta)
    lambdas = np.array([0, 0.1, 10, 1000])
    assert fast._by_eigenvalues() is not None
    np.testing.assert_allclose(fast.solve(lambdas), plain.solve(lambdas), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(fast.spectrum.gcv(lambdas), plain.spectrum.gcv(lambdas), rtol=1e-6)


def test_lcurve_is_zero_with_no_corner():
    assert lcurve(ProjectedProblem(*small_problem("ab-gkb", 10)).spectrum) == 0
    assert lcurve(ProjectedProblem(np.array([[1.0], [0.3]]), 1.0).spectrum) == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_dp_is_the_largest_lambda_that_meets_the_noise(method):
    problem, geometry = blob_problem(known=True)
    options = {"method": method, "stop": "none", "max_iter": 40, "tau": 1.1}
    found, target = solve_one(problem, geometry, param="dp", **options), 1.1 * problem.noise_norm
    assert found.regularization_history[0] == 0 and found.residual_history[0] > target
    assert found.residual_norm == pytest.approx(target, rel=1e-3)
    for factor in (1.01, 1.5, 10, 1000):
        image = solve_one(problem, geometry, param=factor * found.regularization, **options).image
        assert np.linalg.norm(problem.data - project(image, geometry)) > target


@pytest.mark.parametrize("method", METHODS)
def test_dp_and_rns_stop_at_the_first_step_that_qualifies(method):
    problem, geometry = blob_problem(known=True)
    options = {"method": method, "param": "none", "max_iter": 80}
    residuals = solve_one(problem, geometry, stop="none", **options).residual_history
    for more, target in [
        ({}, problem.noise_norm),
        ({"tau": 1.5}, 1.5 * problem.noise_norm),
        ({"noise_level": 0.1}, 0.1 * np.linalg.norm(problem.data)),
    ]:
        found = solve_one(problem, geometry, stop="dp", **options, **more)
        assert (found.status, found.iterations) == (
            Status.DISCREPANCY,
            np.argmax(residuals <= target) + 1,
        )
    found = solve_one(problem, geometry, stop="rns", rns_tol=0.03, **options)
    first = np.argmax(abs(np.diff(residuals)) < 0.03 * residuals[:-1]) + 2
    assert (found.status, found.iterations) == (Status.STAGNATION, first)


@pytest.mark.parametrize("method", METHODS)
def test_ncp_returns_the_whitest_residual(method):
    problem, geometry = blob_problem(level=0.05)
    found = solve_one(problem, geometry, method=method, param="none", stop="ncp")
    distances = []
    for steps in range(1, found.iterations + 4):
        image = solve_one(
            problem, geometry, method=method, param="none", stop="none", max_iter=steps
        ).image
        power = abs(np.fft.fft(problem.data - project(image, geometry)))[:, 1:25] ** 2
        cumulative = np.cumsum(power, axis=1) / power.sum(axis=1, keepdims=True)
        distances.append(np.linalg.norm(cumulative - np.arange(1, 25) / 24, axis=1).mean())
    assert (found.status, found.iterations) == (Status.NCP, np.argmin(distances) + 1)
    assert len(found.residual_history) == found.iterations


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("views", "level"), [(30, 0.01), (120, 0.03), (60, 0.2)])
def test_auto_is_near_the_best_and_does_not_run_away(method, views, level):
    problem, geometry = blob_problem(96, views, level, seed=20)
    least = min(
        space.error_norm(space.projected.solve(search_grid(space.projected.spectrum))).min()
        for space in grown(method, 100, problem, geometry)
    )
    for back in ("auto", "pixel"):
        found = solve_one(problem, geometry, method=method, back=back, max_iter=100_000)
        assert found.status is Status.DISCREPANCY and found.iterations < 100
        assert found.rre < 1.2 * least / np.linalg.norm(problem.truth)
    endless = solve_one(problem, geometry, method=method, stop="none", max_iter=120)
    assert endless.rre < 1.15 * found.rre


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"back": "pixel"}, {"nonnegative": True}], ids=str)
def test_auto_stops_where_the_noise_is_out_of_reach(method, options):
    problem, geometry = blob_problem(48, 180, 0.03, known=True)
    good = solve_one(problem, geometry, method=method)
    hopeful = replace(problem, noise_norm=problem.noise_norm / 5)
    found = solve_one(hopeful, geometry, method=method, max_iter=5000, **options)
    assert found.status is Status.STAGNATION and found.iterations < 150 and found.rre < 2 * good.rre


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_auto_does_not_fit_what_pixels_cannot_render(method):
    problem, geometry = blob_problem(80, 150, level=0, seed=23)
    found = solve_one(problem, geometry, method=method)
    least = solve_one(problem, geometry, method=method, param="none", stop="none").rre_history.min()
    assert found.status is Status.DISCREPANCY and found.rre < 1.2 * least


def test_auto_is_not_misled_by_a_plateau():
    residuals = [*(100 / np.arange(1, 21)), *[5.0] * 5, *(5 * 0.8 ** np.arange(1, 20))]
    history = History()
    for residual in residuals:
        history.record(residual, 0, 0)
        if status := met_or_out_of_reach(history, 1.0, 1.0):
            break
    assert status is Status.DISCREPANCY


@pytest.mark.parametrize("method", METHODS)
def test_filtered_takes_fewer_steps_for_the_same_error(method):
    uneven = np.pi * np.random.default_rng(0).random(120) ** 1.5
    geometry = replace(blob_problem(128)[1], angles_rad=uneven)
    problem, _ = blob_problem(level=0.01, seed=21, geometry=geometry)
    plain, found = (
        solve_one(problem, geometry, method=method, back=back) for back in ("pixel", "filtered")
    )
    assert found.iterations < 0.65 * plain.iterations and found.rre < 1.1 * plain.rre


@pytest.mark.parametrize("level", [0.005, 0.02, 0.2])
@pytest.mark.parametrize("model", ["gaussian", "poisson"])
@pytest.mark.parametrize("span", [60, 180, 360])
def test_noise_is_estimated_in_any_order_of_views(level, model, span):
    (clean,), degrees = sinograms(1, 180, 200, span=span)
    data, norm = add_noise(clean, SimulationSettings(noise=level, noise_model=model), 0)
    assert norm == pytest.approx(level * np.linalg.norm(clean), rel=0.05)
    order = np.random.default_rng(0).permutation(180)
    assert measure_noise(data[order], np.radians(degrees[order])).norm == pytest.approx(
        norm, rel=0.05
    )
