"""Objects that reach past the detector, held to ellipses whose sinograms are exact."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

import slicerecon
from benchmarks import ellipses
from benchmarks.common import parallel_beam, solve_as_a_job
from benchmarks.detectors import counted
from slicerecon._projectors.arrays import HOST
from slicerecon._solvers.extrapolation import FittedFades
from slicerecon._solvers.fbp import fbp
from slicerecon._solvers.slices import BRIDGED
from slicerecon._solvers.truncation import is_truncated
from tests.helpers import noisy, relative

GEOMETRY = parallel_beam(96, 120)
FIELD = np.hypot(*(np.indices((96, 96)) - 47.5)) < 47
HUBER = {"method": "ba-gmres", "prior": "huber", "nonnegative": True}
INSIDE = [(0.5, 10, -14, 12, 8, 1), (-0.5, -10, 14, 7, 11, 0)]
# Whole in some views; a little too wide in all; and wider than the larger grid too.
ASIDE, SNUG, HUGE = (1, 20, 8, 44, 40, 0), (1, 0, 0, 52, 52, 0), (1, 0, 0, 84, 84, 0)


def solved(body, geometry=GEOMETRY, **options):
    shapes = [body, *INSIDE]
    found = solve_as_a_job(
        noisy(ellipses.sinogram(shapes, geometry, 4), 0.003)[0], geometry, **options
    )
    return found, relative(found.image[FIELD], ellipses.image(shapes, geometry)[FIELD])


@pytest.mark.parametrize("shapes", [[ASIDE], [SNUG], [ASIDE, (-1, 20, 8, 38, 34, 0)]])
def test_the_fades_give_each_view_the_objects_mass(shapes):
    (wide,) = FittedFades().apply(HOST, ellipses.sinogram(shapes, GEOMETRY, 4)[None], GEOMETRY)
    mass = sum(np.pi * density * a * b for density, _, _, a, b, _ in shapes)
    assert np.median(np.abs(wide.sum(axis=1) / mass - 1)) < 0.01
    np.testing.assert_allclose(wide.sum(axis=1), mass, rtol=0.01 if len(shapes) == 1 else 0.05)


def test_the_fades_do_not_depend_on_the_order_of_the_views():
    order = np.random.default_rng(0).permutation(GEOMETRY.views)
    shuffled = replace(GEOMETRY, angles_rad=np.array(GEOMETRY.angles_rad)[order])
    wide, other = (
        FittedFades().apply(HOST, ellipses.sinogram([ASIDE], g)[None], g)[0]
        for g in (GEOMETRY, shuffled)
    )
    np.testing.assert_allclose(other, wide[order], atol=1e-3)


@pytest.mark.parametrize("options", [{"method": "fbp", "filter": "auto"}, {}, HUBER], ids=str)
@pytest.mark.parametrize("body", [ASIDE, SNUG, HUGE])
def test_the_field_has_neither_a_rim_nor_a_dip(body, options):
    assert solved(body, **options)[1] < 0.04


@pytest.mark.parametrize("size", [96, 200])
def test_what_lies_beyond_the_larger_grid_is_no_residual(size):
    geometry, radius = parallel_beam(size, 120), size * 0.9
    data, noise = noisy(ellipses.sinogram([(1, 0, 0, radius, radius, 0)], geometry, 4), 0.01)
    found = solve_as_a_job(data, geometry)
    assert found.residual_norm == pytest.approx(noise, rel=0.15)
    assert found.residual_history[-1] == pytest.approx(found.residual_norm, rel=0.01)


def test_a_small_thing_in_a_corner_keeps_most_of_its_value():
    geometry, corner = parallel_beam(128, 120), (1, 53, 53, 5, 5, 0)
    data = noisy(ellipses.sinogram([*ellipses.blobs(55, 3), corner], geometry, 4), 0.08)[0]
    found, inside = solve_as_a_job(data, geometry), ellipses.image([corner], geometry) == 1
    assert not is_truncated(data) and found.image[inside].mean() > 0.6


def test_a_pin_in_a_wide_body_with_no_detail_stays_sharp():
    geometry, pin = parallel_beam(64, 90), (0.7, 8, 10, 5, 5, 0)
    lines = ellipses.sinogram([(0.005, 0, 0, 60, 60, 0), pin], geometry, 4)
    data, beam = counted(lines, 600, 0, np.random.default_rng(0))
    found = solve_as_a_job(data, geometry, beam)
    core = ellipses.image([(1, 8, 10, 3, 3, 0)], geometry) == 1
    assert BRIDGED in found._remarks
    # So few photons cannot measure the pin's whole value, so the answer is plain FBP's.
    plain = fbp(data, geometry, margin=20)
    assert found.image[core].mean() == pytest.approx(plain[core].mean(), rel=0.1)


def test_a_simulated_object_that_fills_the_corners_has_no_rim():
    image = np.zeros((1, 64, 64), "f")
    image[0, :40, 12:52] = 1
    scan = slicerecon.simulate(image, views=120, noise=0.01, quiet=True)
    default, with_rim, iterated = (
        float(slicerecon.reconstruct(scan, quiet=True, **options)["rre"][0])
        for options in ({}, {"truncation": "none"}, {"method": "ba-gmres", "back": "pixel"})
    )
    assert default < min(0.5 * with_rim, 1.6 * iterated)


@pytest.mark.slow
def test_the_texture_of_a_wide_volume_makes_no_bands():
    noise = np.random.default_rng(0).standard_normal((16, 96, 96))
    body = np.hypot(*(np.indices((96, 96)) - 47.5)) < 42
    volume = (0.3 + 0.7 * (scipy.ndimage.gaussian_filter(noise, (1.5, 2, 2)) > 0)) * body
    whole = slicerecon.simulate(volume, views=90, noise=0.01, quiet=True)
    scan = whole.drop_vars(["center", "noise_norm", "truth"]).isel(detector=slice(16, -16))
    field, steps = np.hypot(*(np.indices((64, 64)) - 31.5)) < 31, []
    for tuning in ("volume", "slice"):
        found = slicerecon.reconstruct(scan, size=64, center=31.5, tuning=tuning, quiet=True)
        errors = found["reconstruction"].values - volume[:, 16:-16, 16:-16]
        steps.append(np.diff(errors[:, field].mean(axis=1)).std())
    assert steps[0] < min(0.01 * volume[:, body].mean(), 0.5 * steps[1])
