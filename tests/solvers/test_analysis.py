"""What a numerical analyst takes from the package: the pair, H, the iterates and the mismatch."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import slicerecon
from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry, plot
from tests.helpers import METHODS, half_turn, relative


@pytest.fixture(scope="module")
def problem():
    random = np.random.default_rng(0)
    A, truth = random.standard_normal((40, 12)), random.random((3, 4))
    return A, A.T + 0.3 * random.standard_normal((12, 40)), A @ truth.ravel(), truth


@pytest.mark.parametrize("projector", ["native", "fourier"])
@pytest.mark.parametrize("is_fan", [False, True])
def test_projectors_give_line_integrals_and_exact_transposes(projector, is_fan):
    common = {"angles_rad": half_turn(20), "bins": 70, "shape": (60, 50), "bin_size": 0.2}
    fan = {"source_origin": 30, "source_detector": 45}
    geometry = FanGeometry(**common, **fan) if is_fan else ParallelGeometry(**common)
    A, B = slicerecon.projectors(geometry, projector)
    shapes = ellipses.blobs(25 * geometry.pixel_size, 0)
    x, y = ellipses.image(shapes, geometry).ravel(), ellipses.sinogram(shapes, geometry, 4).ravel()
    assert relative(A @ x, y) < 0.03 and 1e-4 < relative(B @ y, A.T @ y) < 0.05
    assert (A @ x) @ y == pytest.approx(x @ (A.T @ y), rel=1e-4)
    assert (B @ y) @ x == pytest.approx(y @ (B.T @ x), rel=1e-4)
    np.testing.assert_array_equal((A @ np.column_stack([x, 2 * x]))[:, 1], 2 * (A @ x))


def test_mismatch_is_exact_for_matrices_and_near_for_operators():
    geometry = ParallelGeometry(angles_rad=half_turn(18), bins=20)
    A, B = slicerecon.projectors(geometry)
    a, b = A @ np.eye(400), B @ np.eye(360)
    expected = np.linalg.norm(b - a.T) / np.linalg.norm(a)
    assert (
        slicerecon.mismatch(a, b) == pytest.approx(expected) and slicerecon.mismatch(A, A.T) < 1e-5
    )
    blind = [LinearOperator(M.shape, M.matvec) for M in (A, B)]
    assert slicerecon.mismatch(*blind) == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("method", METHODS)
def test_iterates_are_the_images_of_shorter_solves(problem, method):
    A, B, b, truth = problem
    options = {"method": method, "param": 2, "stop": "none", "truth": truth}
    found = slicerecon.solve(A, B, b, max_iter=5, iterates=True, **options)
    shorter = [slicerecon.solve(A, B, b, max_iter=k, **options) for k in range(1, 6)]
    np.testing.assert_allclose(found.iterates, [one.image for one in shorter], atol=1e-10)
    assert found.H.shape == (6, 5) and shorter[0].iterates is None
    np.testing.assert_allclose(found.singular_values, np.linalg.svd(found.H, compute_uv=False))


def test_the_ritz_values_of_a_whole_space_are_the_eigenvalues(problem):
    A, B, b, _ = problem
    found = slicerecon.solve(A, B, b, method="ba-gmres", param="none", stop="none", max_iter=12)
    real, imaginary = plot.spectrum(found).lines[0].get_data()
    np.testing.assert_allclose(np.sort(real + 1j * imaginary), np.sort(np.linalg.eigvals(B @ A)))


def test_plots_and_tables_take_solutions(problem):
    A, B, b, truth = problem
    found = {m: slicerecon.solve(A, B, b, method=m, param="gcv", truth=truth) for m in METHODS[::2]}
    table = slicerecon.to_table(found)
    assert table["run"].tolist() == list(found) and table["rre"][1] == found["ba-gmres"].rre
    assert slicerecon.to_table(found["ba-gkb"])["iterations"][0] == found["ba-gkb"].iterations
    drawn = plot.history(found["ba-gkb"], "rre").lines[0]
    np.testing.assert_array_equal(drawn.get_ydata(), found["ba-gkb"].rre_history)
    np.testing.assert_array_equal(
        plot.images(found).axes[1].images[0].get_array(), found["ba-gkb"].image
    )
    assert len(plot.gcv(found).lines) == 2 and len(plot.convergence(found).axes) == 3
    assert plot.spectrum(found).lines[0].get_label() == "ba-gkb, singular values"
