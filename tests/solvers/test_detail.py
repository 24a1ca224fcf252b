"""What plain FBP shows clearly, the default keeps; and no rule ends in noise."""

import numpy as np
import pytest

import slicerecon
from benchmarks import ellipses, pores
from benchmarks.common import parallel_beam, solve_all, solve_as_a_job
from benchmarks.detectors import counted
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.rules import gcv
from tests.helpers import relative

GEOMETRY = parallel_beam(128, 200)
RADII = np.hypot(*(np.indices((128, 128)) - 63.5))


def measured(shapes, photons, seed=0):
    return counted(ellipses.sinogram(shapes, GEOMETRY, 4), photons, 0, np.random.default_rng(seed))


def test_a_threshold_finds_lone_pores_and_no_others():
    share, false, _ = pores.found(12, 7)
    assert share > 0.8 and false < 3e-4
    assert pores.found(12, 7, detail="none")[0] < 0.3


def test_a_flat_rod_gets_no_speckle_and_the_residual_is_the_final_image_s():
    shapes = [(0.01, 2, 1, 50, 50, 0), (-0.01, 20, 5, 1.5, 1.5, 0)]
    data, flat = measured(shapes, 2000)
    kept, linear = (
        solve_all([data], GEOMETRY, open_beam=flat, detail=word)[0] for word in ("auto", "none")
    )
    truth = ellipses.image(shapes, GEOMETRY)
    assert relative(kept.image, truth) < relative(linear.image, truth)
    assert np.mean((kept.image != linear.image)[RADII < 15]) < 0.02
    (shadow,) = CpuPair(GEOMETRY)(Operator.FORWARD, [kept.image.ravel()])
    assert kept.residual_norm == pytest.approx(np.linalg.norm(shadow - data.ravel()), rel=1e-3)


@pytest.mark.parametrize("photons", [150, 300, 600, 1200])
def test_neither_noise_nor_stripes_become_pores_or_grains(photons):
    data, flat = measured([(0.01, 2, 1, 50, 50, 0)], photons)
    data += np.random.default_rng(1).normal(0, 0.15 / photons**0.5, 128).astype("f")
    kept, linear = (
        solve_all([data], GEOMETRY, open_beam=flat, detail=word)[0].image
        for word in ("auto", "none")
    )
    assert np.abs(kept - linear)[RADII < 40].max() < 0.5 * 0.01


def test_pores_stay_open_beside_a_pin_that_lets_photons_through():
    voids = [(-0.008, -5 + 14 * np.cos(a), 14 * np.sin(a), 2.3, 2.3, 0) for a in (0.3, 2, 3.5, 5)]
    shapes = [(0.008, 0, 0, 52, 52, 0), (0.23, -5, 0, 9, 9, 0), *voids]
    data, flat = measured(shapes, 20_000)
    (solution,) = solve_all([data], GEOMETRY, open_beam=flat)
    assert any("bridged" in remark for remark in solution._remarks)
    is_void = (ellipses.image(shapes, GEOMETRY) < 4e-4) & (RADII < 40)
    assert solution.image[is_void].mean() < 0.35 * 0.008


@pytest.mark.slow
def test_a_light_part_is_no_noisier_for_a_dense_one_below_it():
    light = [(5e-4, 1, 2, 44, 40, 0), (-5e-4, 10, 8, 9, 6, 1)]
    rows = [measured([(0.04, 0, 0, 45, 45, 0)] if k < 10 else light, 4e4, k)[0] for k in range(16)]
    given = {"angles": "0:180", "axes": "slice,angle,detector", "signal": "attenuation"}
    one, own = (
        slicerecon.reconstruct(np.array(rows), center=63.5, tuning=word, quiet=True, **given)
        for word in ("volume", "slice")
    )
    truth = ellipses.image(light, GEOMETRY)
    assert relative(one.reconstruction[13], truth) < 1.1 * relative(own.reconstruction[13], truth)


@pytest.mark.parametrize("widths", [2, 3, 5])
def test_a_rod_far_wider_than_the_detector_has_its_true_level(widths):
    value = 1 / (64 * widths)
    shapes = [(value, 20, -9, 64 * widths, 64 * widths, 0), (-value, 25, 10, 2, 3, 0)]
    image = solve_as_a_job(measured(shapes, 2e4)[0], GEOMETRY).image
    assert image[RADII < 55].mean() == pytest.approx(value, rel=0.1)


def test_a_lambda_that_collapses_does_not_end_in_noise(monkeypatch):
    def collapsing(step):
        return 0.3 * step._spectrum.s[0] if step.number < 40 else 0.0

    monkeypatch.setattr(gcv, "choose_lambda", collapsing)
    geometry, shapes = parallel_beam(64, 24), ellipses.blobs(32, 1)
    clean = ellipses.sinogram(shapes, geometry, 4)
    data = clean + np.random.default_rng(0).normal(
        0, 0.08 * np.sqrt(np.mean(clean**2)), clean.shape
    )
    (found,) = solve_all([data.astype("f")], geometry, param="gcv", stop="dp", noise_level=0.08)
    assert found.iterations == 40
    assert found.residual_norm == pytest.approx(found.noise_norm, rel=0.02)
