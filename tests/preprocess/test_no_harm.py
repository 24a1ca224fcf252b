"""What is on by default leaves a sound scan as it is, and every dense thing its value."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import slicerecon
from benchmarks import ellipses
from benchmarks.common import parallel_beam
from benchmarks.generated import KINDS, Scan
from benchmarks.harm import harm_done
from tests.helpers import Read, relative, sinograms

SCAN = {"axes": "slice,angle,detector", "angles": "0:180"}


@st.composite
def sound_scans(draw):
    def one_of(*values):
        # Other strategies mix in constants from the source, so any edit would change the scans.
        return draw(st.sampled_from(values))

    bins, rows, degrees = one_of(64, 96), one_of(1, 2, 4), one_of(180, 360)
    return Scan(
        kind=one_of(*KINDS),
        seed=one_of(*range(100)),
        bins=bins,
        views=int(bins * one_of(1, 0.8, 1.5) * degrees / 180),
        rows=rows,
        photons=one_of(5000, 500, 50_000),
        degrees=degrees,
        size=one_of(0.7, 0.3, 0.5, 0.9, 1.1, 1.4, 1.8),
        offset=one_of(0, 0.05, 0.2, 0.4),
        depth=one_of(1.5, 0.5, 3),
        empty_rows=one_of(0, rows // 2),
    )


@pytest.mark.slow
@seed(0)
@settings(
    max_examples=50,
    database=None,
    phases=[Phase.generate],
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(sound_scans())
def test_a_sound_scan_is_neither_changed_nor_warned_of(scan):
    assert harm_done(scan) == {}


def plate(views=120, bins=96, rows=6):
    """It widens from row to row, until it passes the detector's edges in some views."""
    geometry = slicerecon.ParallelGeometry(
        angles_rad=np.arange(views) * 2 * np.pi / views, bins=bins
    )
    shapes = [
        [(0.03, 0, 0, long * bins, 0.08 * bins, 0.3)] for long in np.linspace(0.35, 0.9, rows)
    ]
    return np.array([ellipses.sinogram(shape, geometry, 2) for shape in shapes])


@pytest.mark.parametrize("has_flat", [True, False])
@pytest.mark.parametrize("drift", [0, 0.15])
def test_a_plate_that_crosses_the_edge_is_no_drift(has_flat, drift):
    lines, beam = plate(), 30_000 * np.linspace(1, 1 - drift, 120)[:, None]
    counts = np.random.default_rng(0).poisson(beam * np.exp(-lines))
    flat = {"flat": np.full((6, 96), 30_000)} if has_flat else {}
    found = Read(counts, **SCAN | {"angles": "0:360"}, **flat, signal="counts")
    assert ("drifts" in found.notes) == bool(drift)
    assert max(map(relative, found.sinograms, lines)) < 0.04


@pytest.mark.parametrize("beam", [np.ones(12), np.linspace(1, 1.5, 12)], ids=["even", "sloping"])
def test_rows_behind_something_wide_keep_their_mass_without_flats(beam):
    lines = np.repeat(sinograms(1, 60, 96)[0], 12, axis=0)
    lines[4:7] = ellipses.sinogram([(0.006, 0, 0, 70, 70, 0)], parallel_beam(96, 60))
    counts = np.random.default_rng(0).poisson(30_000 * beam[:, None, None] * np.exp(-lines))
    assert max(map(relative, Read(counts, **SCAN).sinograms, lines)) < 0.03


def test_air_can_be_left_as_it_is():
    lines = sinograms(2, 60, 96)[0]
    options = SCAN | {"flat": np.full((2, 96), 1e4), "center": 47.5}
    assert "--air none" in Read(7e3 * np.exp(-lines), **options).notes
    found = Read(7e3 * np.exp(-lines), **options, air="none")
    np.testing.assert_allclose(found.sinograms, lines - np.log(0.7), atol=1e-4)


def test_cracks_are_no_zingers():
    scan = Scan("laminate", 173, bins=192, views=168, rows=6, photons=4000, size=0.68, depth=2.2)
    assert "Zingers" not in Read(scan.frames["data"], flat=scan.frames["flat"], **SCAN).notes


def test_views_through_a_thick_plate_are_no_lost_beam():
    lines = ellipses.sinogram([(0.022, 0, 0, 150, 60, 0.7)], parallel_beam(64, 90))[None]
    counts = np.random.default_rng(0).poisson(60_000 * np.exp(-lines))
    assert len(Read(counts, flat=np.full(64, 60_000), center=31.5, **SCAN).degrees) == 90


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"prior": "huber", "nonnegative": True}], ids=str)
@pytest.mark.parametrize(
    "dense",
    [
        [(1.0, -20, 5, 4, 4, 0), (0.2, 18, -9, 8, 8, 0)],
        [(0.9, -20, 5, 4, 4, 0), (0.15, -9, 5, 4, 4, 0), (0.5, 20, 20, 6, 6, 0)],
        # A tube, and something light inside it.
        [(0.4, 0, 0, 14, 14, 0), (-0.4, 0, 0, 10, 10, 0), (0.06, 0, 0, 5, 5, 0)],
    ],
    ids=["two", "neighbours", "tube"],
)
def test_each_dense_thing_keeps_its_value(dense, options):
    geometry, shapes = parallel_beam(112, 160), [(0.02, 0, 0, 46, 46, 0), *dense]
    counts = np.random.default_rng(0).poisson(5e4 * np.exp(-ellipses.sinogram(shapes, geometry, 3)))
    given = {"flat": np.full(112, 5e4), "center": 55.5, "quiet": True, "method": "ba-gmres"}
    image = slicerecon.reconstruct(counts[None], **SCAN, **given, **options)[
        "reconstruction"
    ].values
    truth = ellipses.image(shapes, geometry)
    _, x, y, radius, _, _ = dense[-1]
    cores = [(1, x, y, radius - 1.5, radius - 1.5, 0)]
    cores += [(1, x, y, 2.5, 2.5, 0) for _, x, y, radius, _, _ in dense[:-1] if radius < 10]
    for core in cores:
        inside = ellipses.image([core], geometry) == 1
        assert image[0][inside].mean() == pytest.approx(truth[inside].mean(), rel=0.2)


@pytest.mark.parametrize("swing", [0, 15])
@pytest.mark.parametrize("has_flat", [True, False])
def test_a_shadow_with_no_counts_stays_dark(swing, has_flat):
    across = np.arange(64) - 31.5 - swing * np.cos(np.radians(np.arange(0, 180, 2)))[:, None]
    is_opaque = np.abs(across) < 4
    counts = np.random.default_rng(0).poisson(2000.0 * ~is_opaque)[None]
    counts[..., 3] = 0
    flat = {"flat": np.full((1, 1, 64), 2000)} if has_flat else {}
    # A shadow of whole bins jitters.
    (found,) = Read(counts, center=31.5, signal="counts", shifts="none", **flat, **SCAN).sinograms
    assert np.abs(found[:, 3]).max() < 0.2
    # With no flat, bins that never count anything may as well be dead.
    if swing or has_flat:
        assert found[is_opaque].min() > np.log(2000) - 0.1


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("bins", [1, 2, 3, 5])
def test_a_detector_that_is_all_edge_shows_no_air(bins):
    lines = np.broadcast_to(np.linspace(0.2, 0.6, 30)[:, None], (2, 30, bins))
    given = {"flat": np.full((2, bins), 1e4), "signal": "counts", "center": 0}
    found = Read(1e4 * np.exp(-lines), **SCAN, **given)
    np.testing.assert_allclose(found.sinograms, lines, atol=1e-5)


@pytest.mark.parametrize("bins", [1, 2])
def test_a_steady_shadow_on_such_a_detector_is_kept(bins):
    given = {"flat": np.full((2, bins), 1e4), "signal": "counts", "center": 0}
    found = Read(np.full((2, 30, bins), 5e3), **SCAN, **given)
    np.testing.assert_allclose(found.sinograms, np.log(2), atol=1e-5)
