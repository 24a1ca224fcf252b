"""What the headers, the flags and a sample settle: the axes, and what is taken just as it is."""

import numpy as np
import pytest
import xarray as xr

from slicerecon import SliceReconError
from slicerecon._calibrate import axes
from slicerecon._calibrate.adopting import calibrate
from slicerecon._calibrate.survey import survey
from slicerecon._common.listener import Journal, Listener
from slicerecon._settings import ReadingSettings, SimulationSettings
from tests.helpers import Read, sinograms

LINES, DEGREES = sinograms(3, 36, 40)
DATASET = xr.Dataset({"sinogram": (axes.SCAN, LINES)}, {"angle": np.radians(DEGREES)})


def surveyed(given, **options):
    return survey(given, ReadingSettings(**options), SimulationSettings(), Journal(Listener()))


@pytest.mark.parametrize("options", [{"shifts": "none"}, {"offset": "detector"}])
def test_turning_a_step_off_leaves_a_dataset_as_it_is(options):
    found = surveyed(DATASET, **options)
    recipe = calibrate(found, ReadingSettings(**options), None, Journal(Listener()))
    assert found.is_preprocessed and not recipe.measurement.steps


@pytest.mark.parametrize(
    "options", [{"shifts": "auto"}, {"shifts": np.ones((36, 2))}, {"offset": "stage"}]
)
def test_asking_for_a_step_corrects_a_dataset(options):
    assert not surveyed(DATASET, **options).is_preprocessed


@pytest.mark.parametrize("views", [60, 61, 62])
def test_a_large_scans_axes_are_told_whatever_its_number_of_views(views, monkeypatch):
    """Its sample is binned by 3, which may leave a shorter run at the end."""
    monkeypatch.setattr(axes, "_SMALL_BYTES", 0)
    monkeypatch.setattr(axes, "_SAMPLE_SIDE", 24)
    lines = sinograms(10, views, 66)[0].transpose(0, 2, 1)
    assert surveyed(lines, angles="0:180").axes == ("slice", "detector", "angle")


def test_the_centre_that_is_off_the_detector_is_the_one_named():
    with pytest.raises(SliceReconError, match="the center, 70, is off"):
        Read(LINES, angles=DEGREES, center=[-0.25, 20, 70])


@pytest.mark.parametrize(("value", "why"), [(50, "off the detector"), (np.nan, "not a finite")])
def test_a_bad_shift_is_named_by_its_view(value, why):
    table = np.zeros((36, 2))
    table[7, 0] = value
    with pytest.raises(SliceReconError, match=f"view 7 .* {why}"):
        surveyed(DATASET, shifts=table)
