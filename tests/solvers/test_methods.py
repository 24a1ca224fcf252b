from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import slicerecon
from slicerecon import SliceReconError, Status
from slicerecon._projectors.arrays import Arrays
from slicerecon._projectors.filters import back_filter
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.adapters import filtered
from slicerecon._solvers.batching import run_alone
from slicerecon._solvers.krylov.space import KrylovSpace
from slicerecon._solvers.problem import Problem
from slicerecon._solvers.solver import solve_slice
from tests.helpers import (
    METHODS,
    algorithm,
    blob_problem,
    dense,
    project,
    relative,
    solve_batch,
    solve_one,
)


@pytest.fixture(scope="module")
def small():
    problem, geometry = blob_problem(16, 14)
    return problem, geometry, dense(geometry, Operator.FORWARD), dense(geometry, Operator.BACK)


def square_problem(method, A, B, b):
    return (A @ B, b, B) if method.startswith("ab") else (B @ A, B @ b, np.eye(A.shape[1]))


def dense_hybrid(method, A, B, b, steps, lam):
    """Tikhonov over the Krylov space, with that space built from its definition."""
    M, r, to_image = square_problem(method, A, B, b)
    step, Q = (M.T @ M, (M.T @ r)[:, None]) if method.endswith("gkb") else (M, r[:, None])
    for _ in range(steps - 1):
        Q = np.linalg.qr(np.column_stack([Q, step @ Q[:, -1]]))[0]
    Q = np.linalg.qr(Q)[0]
    u = np.linalg.lstsq(np.vstack([M @ Q, lam * np.eye(steps)]), np.r_[r, np.zeros(steps)])[0]
    return to_image @ Q @ u


@pytest.mark.parametrize("method", METHODS)
def test_process_identities(small, method):
    problem, geometry, A, B = small
    space = KrylovSpace(Arrays(), method, problem.data.ravel())
    run_alone(CpuPair(geometry), space.start())
    for _ in range(21):
        assert run_alone(CpuPair(geometry), space.extend())
    M, r, _ = square_problem(method, A, B, problem.data.ravel())
    Q, H = np.array([space.process.basis[i] for i in range(21)], float).T, space.process.matrix
    np.testing.assert_allclose(Q.T @ Q, np.eye(21), atol=3e-5)
    assert space.process.beta == pytest.approx(np.linalg.norm(r), rel=1e-5)
    if method.endswith("gmres"):
        assert relative(Q[:, 0], r / np.linalg.norm(r)) < 1e-5
        assert relative(M @ Q[:, :20], Q @ H[:21, :20]) < 1e-5 and not np.tril(H, -2).any()
    else:
        # M Q = S H with S orthonormal, and S's first column along r.
        assert relative((M @ Q).T @ (M @ Q), H.T @ H) < 1e-5
        assert relative((M @ Q).T @ r, space.process.beta * H[0]) < 1e-5
        assert not np.triu(H, 1).any() and not np.tril(H, -2).any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("steps", "lam"), [(1, 0), (7, 0), (7, 5.0), (25, 30.0)])
@pytest.mark.parametrize("back", ["pixel", "matched"])
def test_each_method_equals_a_dense_solve(small, method, steps, lam, back):
    problem, geometry, A, B = small
    b = problem.data.ravel().astype(float)
    found = solve_one(
        problem, geometry, method=method, param=lam, stop="none", max_iter=steps, back=back
    )
    expected = dense_hybrid(method, A, B if back == "pixel" else A.T, b, steps, lam)
    assert relative(found.image, expected) < 1e-3
    assert (found.status, found.iterations, found.regularization) == (
        Status.MAX_ITERATIONS,
        steps,
        lam,
    )
    assert found.residual_norm == pytest.approx(np.linalg.norm(b - A @ expected), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_histories_are_the_true_residuals_and_errors(method):
    problem, geometry = blob_problem(level=0.005)
    options = {"method": method, "param": "gcv", "stop": "none"}
    long = solve_one(problem, geometry, max_iter=60, **options)
    for step in (1, 9, 60):
        image = solve_one(problem, geometry, max_iter=step, **options).image
        residual = np.linalg.norm(problem.data - project(image, geometry))
        assert long.residual_history[step - 1] == pytest.approx(residual, rel=1e-3)
        assert long.rre_history[step - 1] == pytest.approx(relative(image, problem.truth), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"back": "pixel"}, {"prior": "huber"}], ids=str)
def test_a_slice_is_the_same_alone_as_in_any_batch(method, options):
    problems = [blob_problem(24, 20, 0.01 * (1 + seed), seed)[0] for seed in range(17)]
    # No image explains this one, so it takes more steps than its mates.
    problems[5] = replace(problems[5], data=np.roll(problems[5].data, 4, axis=1), noise_norm=1e-3)
    problems[3] = Problem(np.full((20, 24), np.nan, "f"), (24, 24))
    geometry = blob_problem(24, 20)[1]
    wide, narrow = (
        solve_batch(problems, geometry, width=width, method=method, **options) for width in (17, 5)
    )
    assert (
        isinstance(wide[3], SliceReconError)
        and len({solution.iterations for solution in wide[4:]}) > 1
    )
    for index in (0, 4, 16):
        alone = solve_one(problems[index], geometry, method=method, **options)
        np.testing.assert_array_equal(wide[index].image, alone.image)
        np.testing.assert_array_equal(narrow[index].image, alone.image)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("depth", [500, 6])
def test_rules_that_share_a_space_get_what_they_would_alone(method, depth):
    problem, geometry = blob_problem()
    rules = [(param, stop) for param in ("auto", "wgcv", 3.0) for stop in ("auto", "ncp", "rns")]
    choices = [algorithm(method=method, param=p, stop=s, max_iter=30) for p, s in rules]
    together = run_alone(CpuPair(geometry), solve_slice(problem, choices, Arrays(), depth))
    for (param, stop), found in zip(rules, together, strict=True):
        alone = solve_one(
            problem, geometry, depth=depth, method=method, param=param, stop=stop, max_iter=30
        )
        np.testing.assert_array_equal(found.image, alone.image)


@pytest.mark.parametrize("method", METHODS)
def test_restarts_still_reach_the_noise(method):
    problem, geometry = blob_problem(level=0.02)
    whole, restarted = (
        solve_one(problem, geometry, method=method, back="pixel", depth=depth)
        for depth in (500, 10)
    )
    assert restarted.status is Status.DISCREPANCY and restarted.iterations > 10
    assert restarted.rre < 1.15 * whole.rre
    assert restarted.rre_history[-1] == pytest.approx(restarted.rre, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"prior": "tv", "nonnegative": True}], ids=str)
@pytest.mark.parametrize("factor", [1e-12, 1e12, 1e-30, 1e30])
def test_scaled_data_gives_the_same_image_scaled(method, options, factor):
    problem, geometry = blob_problem(32, 24)
    plain = solve_one(problem, geometry, method=method, **options)
    scaled = Problem(problem.data * np.float32(factor), problem.shape, problem.geometry)
    found = solve_one(scaled, geometry, method=method, **options)
    assert found.iterations == plain.iterations
    assert relative(found.image.astype(float) / factor, plain.image) < 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("back", ["auto", "pixel"])
def test_the_last_bit_of_the_data_decides_nothing_in_a_symmetric_geometry(method, back):
    problems = [blob_problem(32, 24, seed=seed)[0] for seed in range(8)]
    nudged = [replace(one, data=np.nextafter(one.data, np.float32(99))) for one in problems]
    found = solve_batch(problems + nudged, blob_problem(32, 24)[1], method=method, back=back)
    assert max(relative(found[i + 8].image, found[i].image) for i in range(8)) < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("param", ["auto", "gcv", "wgcv", "lcurve", "dp", "none"])
def test_zero_data_and_exact_breakdown(method, param):
    options = {"method": method, "param": param, "stop": "none"}
    A = np.diag([2.0, 2, 2, 5, 5, 0])
    empty = slicerecon.solve(A, None, np.zeros(6), **options)
    assert empty.status is Status.EMPTY and not empty.image.any()
    broken = slicerecon.solve(A, None, [2, 4, 6, 5, 10, 0], **options)
    assert (broken.status, broken.iterations) == (Status.BREAKDOWN, 2)
    exact = np.array([1, 2, 3, 1, 2, 0])
    if param == "lcurve":
        # M is A^2 on either side, and lambda damps each of its eigenvalues.
        squares = np.diag(A) ** 4
        exact = exact * squares / (squares + broken.regularization**2 + 1e-300)
    np.testing.assert_allclose(broken.image, exact, atol=1e-4)
    unreachable = slicerecon.solve(A, None, [0, 0, 0, 0, 0, 1], **options)
    assert unreachable.status is Status.BREAKDOWN and not unreachable.image.any()


def test_the_filtered_back_projector_has_its_exact_transpose():
    random = np.random.default_rng(0)
    geometry = slicerecon.ParallelGeometry(angles_rad=random.uniform(0, 3, 30), bins=33)
    adapter, pair = filtered(back_filter(Arrays(), geometry.angles_rad, 33, 0.1)), CpuPair(geometry)
    x, y = random.standard_normal(33 * 33, "f"), random.standard_normal(30 * 33, "f")
    left = run_alone(pair, adapter(Operator.BACK, y)) @ x
    assert left == pytest.approx(run_alone(pair, adapter(Operator.BACK_T, x)) @ y, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
def test_solve_takes_a_users_own_pair(method, form):
    random = np.random.default_rng(1)
    A, b = random.standard_normal((30, 20)), random.standard_normal(30)
    B = A.T + 0.1 * random.standard_normal((20, 30))
    found = slicerecon.solve(form(A), form(B), b, method=method, param=2, stop="none", max_iter=6)
    assert relative(found.image, dense_hybrid(method, A, B, b, 6, 2)) < 1e-9


def test_solve_needs_no_tuning_for_a_flat_sinogram_or_a_plain_matrix():
    problem, geometry = blob_problem(32, 30, 0.05)
    A, B = dense(geometry, Operator.FORWARD), dense(geometry, Operator.BACK)
    found = slicerecon.solve(A, B, problem.data.ravel(), truth=problem.truth)
    assert found.image.shape == (32, 32) and found.rre < 1.15 * solve_one(problem, geometry).rre
    random = np.random.default_rng(0)
    A, x = random.standard_normal((400, 40)), random.standard_normal(40)
    assert relative(slicerecon.solve(A, None, A @ x).image, x) < 1e-6


def test_solve_says_what_is_wrong():
    A = np.eye(4)
    one_way = LinearOperator((4, 4), matvec=lambda x: 2 * x)
    assert slicerecon.solve(one_way, one_way, np.ones(4), method="ba-gmres").image == pytest.approx(
        0.5
    )
    for arguments, options, message in [
        ((one_way, one_way, np.ones(4)), {}, "rmatvec"),
        ((A, np.eye(3), np.ones(4)), {}, "B must be 4 x 4"),
        ((A, A, np.ones(5)), {}, "4 rows"),
        ((A, A, [1, 2, np.nan, 4]), {}, "NaN"),
        ((A * np.nan, A, np.ones(4)), {}, "not finite"),
        ((A * 1j, A, np.ones(4)), {}, "real"),
        ((A, A, np.ones(4)), {"prior": "tv"}, "image_shape"),
        ((A, A, np.ones(4)), {"maxiter": 3}, "did you mean 'max_iter'"),
    ]:
        with pytest.raises(SliceReconError, match=message):
            slicerecon.solve(*arguments, **options)
