"""Beam hardening: given, found, hinted at, and left alone where there is none."""

import numpy as np
import pytest

import slicerecon
from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry
from slicerecon._preprocess.cupping import find_curve
from tests.helpers import Read, half_turn, project, relative

PARALLEL = ParallelGeometry(angles_rad=half_turn(90), bins=80, center=41.0)
FAN = {"bins": 80, "source_origin": 200, "source_detector": 200}
# A rod with two holes and a dense grain.
ROD = [(1, 1, -2, 33, 30, 0.3), (-1, 12, 5, 6, 4, 1), (-1, -9, -14, 5, 5, 0), (1, -12, 9, 4, 3, 2)]


def rod(geometry):
    return ellipses.sinogram(ROD, geometry, 4) / 40


def from_a_tube(lines):
    return -np.log(0.5 * np.exp(-2.2 * lines) + 0.5 * np.exp(-0.7 * lines))


def counted(lines):
    return -np.log(np.random.default_rng(1).poisson(2e4 * np.exp(-lines)) / 2e4).astype("f")


def apart(found, expected):
    return relative(found * np.vdot(found, expected) / np.vdot(found, found), expected)


@pytest.mark.parametrize(
    "geometry",
    [
        PARALLEL,
        FanGeometry(angles_rad=np.radians(np.arange(105) * 2), **FAN),
        FanGeometry(angles_rad=-2 * half_turn(120), **FAN | {"bins": 56, "center": 14.0}),
    ],
    ids=["parallel", "short", "offset"],
)
def test_the_curve_that_is_found_straightens_the_line_integrals(geometry):
    true = rod(geometry)
    hard, curve = from_a_tube(true), find_curve([counted(from_a_tube(true))], geometry)
    mended = hard + curve.square * hard**2 + curve.cube * hard**3
    assert apart(mended, true) < 0.25 * apart(hard, true)
    assert find_curve([counted(true)], geometry) is None


def test_a_bright_shell_a_wide_object_and_missing_angles_give_no_curve():
    head = project(np.asarray(slicerecon.phantom(80, 3))[1], PARALLEL)
    assert find_curve([counted(1.5 * head / head.max())], PARALLEL) is None
    narrow = ParallelGeometry(angles_rad=half_turn(90), bins=50)
    assert find_curve([counted(rod(narrow))], narrow) is None
    wedge = ParallelGeometry(angles_rad=half_turn(90)[:50], bins=80)
    assert find_curve([counted(rod(wedge))], wedge) is None


def test_the_flag_and_the_hint():
    true = np.array([rod(PARALLEL)] * 2)
    hard, options = counted(from_a_tube(true)), {"angles": "0:180", "signal": "attenuation"}
    assert "--hardening auto" in Read(hard, **options).notes
    assert "ardening" not in Read(counted(true), **options).notes
    given = Read(hard, hardening=0.2, **options)
    np.testing.assert_allclose(given.sinograms, hard + 0.2 * hard**2, rtol=1e-5)
    found = Read(hard, hardening="auto", **options)
    assert "found from the data" in found.notes and "Hint" not in found.notes
    assert apart(found.sinograms, true) < 0.5 * apart(hard, true)


@pytest.mark.parametrize(
    ("views", "bins", "degrees", "said"),
    [
        (50, 80, 100, "where angles are missing"),
        (20, 80, 180, "with fewer than 48 bins or 24 views"),
        (90, 50, 180, "unless a slice shows an object that lies within the detector"),
    ],
)
def test_it_says_why_hardening_cannot_be_measured(views, bins, degrees, said):
    geometry = ParallelGeometry(angles_rad=half_turn(views) * degrees / 180, bins=bins)
    options = {"angles": f"0:{degrees}", "signal": "attenuation", "center": geometry.center}
    found = Read(counted(from_a_tube(rod(geometry))), hardening="auto", **options)
    assert f"it cannot be measured {said}" in found.notes
