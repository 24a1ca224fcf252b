"""The moments give back the angles at which exact views of ellipses were taken."""

import numpy as np
import pytest

from benchmarks import ellipses
from slicerecon import ParallelGeometry
from slicerecon._calibrate.signs.true_angles import inconsistency, true_angles
from tests.helpers import Read, noisy

VIEWS = 150
VIEW = np.arange(VIEWS)
STATED = VIEW * 2 * np.pi / VIEWS
# In steps.
TAKEN = {
    "a shorter span": 0.83 * VIEW,
    "two turns": 2.0 * VIEW,
    "a stall": VIEW - (VIEW - 40).clip(0, 15),
    "lost views": (VIEW + 4 * (VIEW > 90)) * VIEWS / (VIEWS + 4),
    "lost views, twice": VIEW + 3 * (VIEW > 30) + 5 * (VIEW > 100),
}
SHAPES = [
    (0.02, 3, -2, 34, 25, 0.4),
    (0.05, -12, 8, 7, 4, 1.0),
    (-0.02, 14, 5, 5, 5, 0),
    (0.08, 4, -16, 3, 3, 0),
]


def views_at(angles, seed=0):
    geometry = ParallelGeometry(angles_rad=angles, bins=96, center=49.2)
    return noisy(ellipses.sinogram(SHAPES, geometry, 4), 0.01, seed)[0]


@pytest.mark.parametrize("fault", TAKEN)
def test_the_angles_are_found_to_a_third_of_a_step(fault):
    taken = TAKEN[fault] * STATED[1]
    values = views_at(taken)[None]
    found = true_angles(values, STATED)
    assert np.std(STATED + found.later - taken) < STATED[1] / 3
    assert found.is_even == (fault in ("a shorter span", "two turns"))
    assert inconsistency(values, taken) < inconsistency(values, STATED) / 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("stripes", [0, 0.05])
def test_right_angles_are_left_alone(seed, stripes):
    offsets = np.random.default_rng(seed).normal(0, stripes, 96)
    assert true_angles(views_at(STATED, seed)[None] + offsets, STATED) is None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fault", ["a stall", "lost views, twice"])
def test_a_job_solves_with_them(fault):
    taken = TAKEN[fault] * STATED[1]
    used = Read(views_at(taken), angles="0:360", signal="attenuation").degrees
    assert np.std(np.radians(used) - taken) < STATED[1] / 3
