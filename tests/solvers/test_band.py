"""The `auto` rules by the spectrum: Wiener's goal, the band, and where steps matter."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft

from benchmarks.common import solve_all
from slicerecon import FanGeometry, ParallelGeometry
from slicerecon._projectors.arrays import HOST, Arrays, at_once
from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.fourier.pair import fourier_pair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers import slices
from slicerecon._solvers.band import Band
from slicerecon._solvers.batching import run_alone
from slicerecon._solvers.krylov.space import KrylovSpace
from slicerecon._solvers.noise import Bands, Noise, band_layout
from slicerecon._solvers.wiener import Wiener
from tests.helpers import (
    METHODS,
    blob_problem,
    half_turn,
    noisy,
    project,
    relative,
    solve_batch,
    solve_one,
)
from tests.projectors import emulation
from tests.projectors.conftest import emulated  # noqa: F401

PARALLEL = ParallelGeometry(angles_rad=half_turn(150), bins=161, center=77.3)
FAN = FanGeometry(angles_rad=2 * half_turn(200), bins=160, source_origin=400, source_detector=600)
HUBER = {"method": "ba-gmres", "prior": "huber", "nonnegative": True}


def by_fourier(geometry, level, **options):
    problem = replace(blob_problem(level=level, geometry=geometry)[0], is_fourier=True)
    return solve_one(problem, geometry, backend=open_backend("cpu", "fourier"), **options)


@pytest.fixture
def bands(monkeypatch):
    """Those that are chosen, until `allowed` is unset."""
    chosen, choose = type("Chosen", (list,), {"allowed": True})(), slices.Slice._choose_band

    def spy(self):
        chosen.append(choose(self) if chosen.allowed else None)
        return chosen[-1]

    monkeypatch.setattr(slices.Slice, "_choose_band", spy)
    return chosen


def within(band, sinogram):
    terms = scipy.fft.dct(sinogram.reshape(band.fine.views, -1), norm="ortho")
    return scipy.fft.idct(terms[:, : band.coarse.bins], norm="ortho")


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_the_coarse_pair_is_the_full_one_within_the_band(geometry):
    band = Band.up_to(0.19, geometry, HOST)
    image = at_once(band.of_image(blob_problem(geometry=geometry)[0].truth.astype("f")))
    widened = at_once(band.widened(image))
    assert relative(at_once(band.of_image(widened)), image) < 1e-5
    for operator in (Operator.FORWARD, Operator.BACK_T):
        (full,) = fourier_pair(geometry)(operator, [widened])
        expected = within(band, full)
        assert relative(band.pair(operator, [image])[0], expected) < 5e-3


@pytest.mark.parametrize("pixel_size", [0.5, 2])
def test_a_band_serves_pixels_of_another_size_than_the_bins(bands, pixel_size):
    size = 128 if pixel_size > 1 else 200
    geometry = ParallelGeometry(
        angles_rad=half_turn(90),
        bins=int(size * pixel_size),
        pixel_size=pixel_size,
        shape=(size, size),
    )
    band = Band.up_to(0.2 / max(pixel_size, 1), geometry, HOST)
    rough = np.random.default_rng(0).standard_normal(band.coarse.shape, "f").ravel()
    (full,) = fourier_pair(geometry)(Operator.FORWARD, [at_once(band.widened(rough))])
    expected = within(band, full)
    assert relative(band.pair(Operator.FORWARD, [rough])[0], expected) < 0.15
    narrow, bands.allowed = by_fourier(geometry, 0.2, **HUBER), False
    whole = by_fourier(geometry, 0.2, **HUBER)
    assert bands[0] and narrow.regularization == pytest.approx(whole.regularization, rel=0.04)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [*((PARALLEL, {"method": method}) for method in METHODS), (FAN, {}), (PARALLEL, HUBER)],
)
def test_a_band_changes_neither_the_error_nor_the_diagnostics(bands, geometry, options):
    narrow, bands.allowed = by_fourier(geometry, 0.2, **options), False
    full = by_fourier(geometry, 0.2, **options)
    assert bands[0].pixel_share < 0.7 and narrow.image.shape == geometry.shape
    assert narrow.rre < 1.015 * full.rre and narrow.rre_history[-1] == pytest.approx(
        narrow.rre, rel=1e-3
    )
    assert narrow.residual_history[-1] == pytest.approx(narrow.residual_norm, rel=2e-3)
    # AB's start is the residual, of which the band leaves out much noise, so its H is another.
    if not options.get("method", "").startswith("ab"):
        assert narrow.regularization == pytest.approx(full.regularization, rel=0.1)


def test_a_sharp_scan_and_explicit_rules_keep_the_whole_band(bands):
    by_fourier(PARALLEL, 0.002)
    by_fourier(PARALLEL, 0.2, start="fbp", param="gcv", stop="dp")
    assert bands == [None, None]


@pytest.mark.usefixtures("emulated")
@pytest.mark.parametrize("options", [{}, HUBER | {"max_iter": 3}], ids=["linear", "huber"])
def test_a_gpus_batch_shares_its_band(bands, options):
    geometry = ParallelGeometry(angles_rad=half_turn(60), bins=128)
    problem = replace(blob_problem(level=0.25, geometry=geometry)[0], is_fourier=True)
    spreads = []
    for count in (1, 3):
        emulation.forget()
        found = solve_batch([problem] * count, geometry, open_backend("cuda", "fourier"), **options)
        spreads.append(emulation.LAUNCHES.count("gather"))
    assert all(bands) and spreads[0] == spreads[1] > 0
    assert relative(found[-1].image, by_fourier(geometry, 0.25, **options).image) < 1e-3


@pytest.mark.parametrize(("method", "most"), [("ba-gkb", 2), ("ab-gmres", 3)])
def test_steps_go_on_where_they_help_and_only_there(method, most):
    arc = ParallelGeometry(angles_rad=np.radians(np.arange(120)), bins=64)
    short = FanGeometry(
        angles_rad=np.radians(np.arange(0, 170, 2)), bins=64, source_origin=70, source_detector=140
    )
    for geometry in (arc, short):
        problem = blob_problem(level=0.01, geometry=geometry)[0]
        start, found = (
            solve_all([problem.data], geometry, **options)[0]
            for options in ({"method": "fbp", "filter": "auto"}, {"method": method})
        )
        assert relative(found.image, problem.truth) < 0.9 * relative(start.image, problem.truth)
        assert found.iterations >= 3
    assert 1 <= by_fourier(PARALLEL, 0.05, method=method).iterations <= most


def test_the_goal_is_the_gain_of_least_error():
    """With so few views that none overlap, a band's values are all that is known of it."""
    geometry, random = ParallelGeometry(angles_rad=half_turn(2), bins=256), np.random.default_rng(0)
    frequencies, sizes = band_layout(10**6, 256)
    signal, noise = 1e-4 / frequencies**3, np.full(len(sizes), 0.3)
    bands = Bands(frequencies, sizes, signal + noise, noise)
    wiener = Wiener(geometry, Noise(1.0, 0.5, 0.2, 0.0, bands, True), is_pixelated=True)
    clean = np.sqrt(signal) * random.standard_normal((40_000, len(sizes)))
    noisy = clean + np.sqrt(noise) * random.standard_normal(clean.shape)
    best = (clean * noisy).sum(axis=0) / (noisy**2).sum(axis=0)
    np.testing.assert_allclose(wiener.goal, best, atol=0.01)
    # The gain is a half where signal and noise are equal.
    assert 0.5 / wiener.resolution == pytest.approx((1e-4 / 0.3) ** (1 / 3), rel=0.02)


@pytest.mark.parametrize("method", ["ba-gkb", "ba-gmres"])
def test_the_gain_polynomials_give_the_basis_of_a_diagonal_problem(method):
    roots, b = np.linspace(0.3, 1, 30), np.random.default_rng(0).standard_normal(30)

    def pair(_, batch):
        return [roots * vector for vector in batch]

    space = KrylovSpace(Arrays(float), method, b)
    run_alone(pair, space.start())
    for _ in range(5):
        run_alone(pair, space.extend())
    basis = [space.process.basis[k] for k in range(5)]
    np.testing.assert_allclose(space.process.polynomials(roots**2) * roots * b, basis, atol=1e-10)


def test_what_lies_in_the_images_corners_is_kept():
    geometry, image = ParallelGeometry(angles_rad=half_turn(120), bins=64), np.zeros((64, 64), "f")
    image[:40, 12:52] = 1
    data = noisy(project(image, geometry), 0.1)[0]
    start, found = (
        solve_all([data], geometry, **options)[0].image
        for options in ({"method": "fbp", "filter": "auto"}, {})
    )
    assert relative(found, image) < 1.02 * relative(start, image)
