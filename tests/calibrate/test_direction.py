"""A fan beam's direction of rotation, and the centre of a short scan."""

import numpy as np
import pytest
import xarray as xr

import slicerecon
from benchmarks import ellipses
from slicerecon import FanGeometry, SliceReconError
from tests.helpers import Read

BINS, CENTER = 128, 67.3
FAN = {"source_origin": 200, "source_detector": 400}


def faint_pores(seed):
    places = np.random.default_rng(seed).uniform(-16, 16, (25, 2))
    return [(1, 0, 0, 25, 25, 0), *[(-1, x, y, 0.6, 0.6, 0) for x, y in places]]


OBJECTS = {
    "blobs": lambda seed: ellipses.blobs(26, seed),
    "faint": faint_pores,
    "wide": lambda seed: ellipses.foam(55, seed),
    "aside": lambda seed: [(d, x + 15, y + 6, *rest) for d, x, y, *rest in ellipses.blobs(8, seed)],
}


def scan(shapes, degrees, photons=5000):
    geometry = FanGeometry(angles_rad=np.radians(degrees), bins=BINS, center=CENTER, **FAN)
    lines = np.array([ellipses.sinogram(shapes(row), geometry, 2) for row in range(2)], float)
    return -np.log(
        np.random.default_rng(0).poisson(photons * np.exp(-lines / lines.max())) / photons
    )


def read(lines, degrees, **options):
    return Read(lines, angles=degrees, signal="attenuation", **FAN, **options)


@pytest.mark.slow
@pytest.mark.parametrize("span", [200, 360])
@pytest.mark.parametrize("name", OBJECTS)
def test_the_data_overrules_a_wrong_direction_and_gives_the_centre(name, span):
    degrees = 30 - np.arange(span, dtype=float)
    lines = scan(OBJECTS[name], degrees)
    for sign in (1, -1):
        found = read(lines, sign * degrees)
        np.testing.assert_allclose(found.degrees, degrees, atol=1e-9)
        assert ("direction" in found.notes) == ("Warning" in found.notes) == (sign < 0)
        assert found.centers == pytest.approx(CENTER, abs=0.3)


def test_the_direction_can_be_kept():
    degrees = np.arange(0, 221.0, 2)
    found = read(scan(OBJECTS["blobs"], -degrees), degrees, direction="given")
    np.testing.assert_allclose(found.degrees, degrees)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_dataset_that_is_taken_as_it_is_is_only_warned_of():
    degrees = np.arange(0, 360.0, 4)
    lines = (("slice", "angle", "detector"), scan(OBJECTS["blobs"], -degrees)[:1])
    given = xr.Dataset({"sinogram": lines}, {"angle": np.radians(degrees)})
    result = slicerecon.reconstruct(given, method="fbp", quiet=True, **FAN)
    assert any("direction" in line and "import" in line for line in result.attrs["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("start", range(0, 360, 60))
def test_pairs_that_see_only_air_do_not_turn_a_right_scan(start):
    """The sample swells a little, so the right pairs misfit while the others may be empty."""
    degrees = start + np.arange(186.0)
    lines = scan(OBJECTS["aside"], degrees, 10**6) * np.linspace(1, 1.1, 186)[:, None]
    np.testing.assert_allclose(read(lines, degrees).degrees, degrees, atol=1e-9)


def test_a_wide_object_with_no_opposite_rays_needs_its_centre():
    degrees = np.arange(120.0)
    with pytest.raises(SliceReconError, match="does not settle it; give --center"):
        read(scan(OBJECTS["wide"], degrees), degrees)
