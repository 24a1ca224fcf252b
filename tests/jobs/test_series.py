import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import slicerecon
from benchmarks import ellipses
from slicerecon._calibrate.frames import Frames
from slicerecon._calibrate.time_steps import for_many_turns, frames_of, skipped_within, stretches
from slicerecon._clusters.local import LOOPBACK
from slicerecon._common.listener import Journal, Listener
from slicerecon._io.source import Angles, Source
from slicerecon._io.stack import Stack
from slicerecon._jobs.request import make_request
from slicerecon._jobs.series_input import find_series
from slicerecon._settings import ReadingSettings
from slicerecon._store.scans import read_recipe
from tests.helpers import images, relative
from tests.shifts import BINS, half_turns, scene, write_scan

STEP = np.arange(90) * 2.0
JITTER = np.random.default_rng(0).uniform(-0.3, 0.3, 270)


@pytest.mark.parametrize(
    ("degrees", "edges"),
    [
        (np.arange(270) * 2.0, [(0, 90), (90, 180), (180, 270)]),
        (7 - np.arange(270) * 2.0 + JITTER, [(0, 90), (90, 180), (180, 270)]),
        (np.arange(300) * 2.0 % 360, [(0, 90), (90, 180), (180, 270)]),
        (np.tile(STEP, 2), [(0, 90), (90, 180)]),
        (np.tile([*STEP, 180], 2), [(0, 90), (91, 181)]),
        (np.r_[STEP, 178 - STEP], [(0, 91), (91, 180)]),
        (np.r_[STEP, 500 + STEP], [(0, 90), (90, 180)]),
        (np.delete(np.arange(180) * 2.0, [40, 41]), [(0, 88), (88, 178)]),
        (STEP[:60], []),
    ],
    ids=["on", "backwards", "wrapped", "rewound", "ends", "rocking", "pause", "dropped", "short"],
)
def test_stretches_follow_the_stage(degrees, edges):
    assert stretches(np.radians(degrees), 180) == [range(*ends) for ends in edges]


@pytest.mark.parametrize(
    ("values", "label", "unit"),
    [
        (np.arange(2000) * np.pi / 100, None, "rad"),
        (np.arange(9000) * 0.01743, "rad", "rad"),
        (np.arange(120) * 1.5, None, None),
        (np.arange(1800) * 0.1, None, None),
        (np.arange(7200) * 0.1, "rad", None),
    ],
)
def test_radians_of_many_turns_are_told_from_degrees(values, label, unit):
    source = Source(Stack.of("", values), angles=Angles(values, label, ""))
    assert for_many_turns(source, ReadingSettings()).angle_units == unit


def test_a_step_has_its_own_flats_and_skipped_views():
    flats = Stack.of("", np.arange(4.0).reshape(1, 4, 1))
    frames = Frames(Stack.of("", np.zeros((1, 40, 1))), flats, flat_places=np.array([0, 0, 10, 40]))
    steps = [frames_of(frames, range(first, first + 10)) for first in (0, 10, 30)]
    assert [step.flats.read().ravel().tolist() for step in steps] == [[0, 1, 2], [2], [3]]
    assert [step.flat_places.tolist() for step in steps] == [[0, 0, 10], [0], [10]]
    assert skipped_within("3:4,8:12,-1:", 40, range(10, 20)) == "0:2"


def assert_shows_each_moment(series):
    geometry = slicerecon.ParallelGeometry(
        angles_rad=[0], bins=BINS, shape=series["reconstruction"].shape[2:]
    )
    truths = [ellipses.image(scene(time), geometry) for time in range(series.sizes["time"])]
    for time, image in enumerate(series["reconstruction"].values[:, 0]):
        errors = [relative(image, truth) for truth in truths]
        assert np.argmin(errors) == time and errors[time] < 0.15


@pytest.mark.slow
def test_many_turns_become_steps_that_share_a_centre_and_a_tuning(cli):
    data, degrees = half_turns(4)
    write_scan("a.h5", np.concatenate(data)[:120], degrees.ravel()[:120])
    command = ("submit", "a.h5", "--split", 180)
    assert "3 steps of 180 degrees; no whole stretch has views 108-119" in cli(*command).err
    series = slicerecon.open_result("a.recon.zarr")
    assert series["reconstruction"].dims == ("time", "slice", "y", "x")
    assert_shows_each_moment(series)
    assert np.ptp(series["center"].values) == 0 and abs(series["center"][0, 0] - 20.7) < 0.2
    tunings = [read_recipe(f"a.recon.zarr/step_000{step}.zarr").tuning for step in range(3)]
    assert tunings[0] and tunings[0] == tunings[1] == tunings[2]

    values = series["reconstruction"].values
    for name in ("a.ome.zarr", "a.tif", "a.nii", "a.csv", "a.nc"):
        cli("export", "a.recon.zarr", name)
    np.testing.assert_array_equal(zarr.open_array("a.ome.zarr/0"), values)
    np.testing.assert_array_equal(tifffile.imread("a.tif"), values)
    np.testing.assert_array_equal(nibabel.load("a.nii").get_fdata().T, values)
    assert len(Path("a.csv").read_text().splitlines()) == 1 + 3 * 2

    shutil.rmtree("a.recon.zarr/step_0002.zarr")
    assert "2 complete, 1 stopped" in cli("status", "a.recon.zarr").out
    assert np.isnan(images("a.recon.zarr")).all(axis=(1, 2, 3)).tolist() == [False, False, True]
    assert "--tau was" in cli(*command, "--tau", 2, status=2).err
    assert "is a time series" in cli(*command[:2], status=2).err
    assert (
        "is a time series, not a comparison"
        in cli("compare", "a.h5", "-o", "a.recon.zarr", status=2).err
    )
    cli(*command)
    np.testing.assert_array_equal(images("a.recon.zarr"), values)


@pytest.mark.slow
def test_a_time_axis_makes_a_series_that_workers_read(cli):
    data, degrees = half_turns(2)
    write_scan("a.h5", data, degrees)
    with (
        LocalCluster(processes=False, n_workers=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        series = slicerecon.reconstruct("a.h5", method="fbp", client=client, quiet=True)
        lines = -np.log((half_turns(2)[0][:1].repeat(2, 0) - 100) / 20_000)
        named = xr.DataArray(lines, dims=("time", "angle", "slice", "detector")).transpose(
            "angle", ...
        )
        other = slicerecon.reconstruct(
            named, angles="0:180", method="fbp", client=client, quiet=True
        )
    assert_shows_each_moment(series)
    assert relative(other["reconstruction"][1], series["reconstruction"][0]) < 0.1


@pytest.mark.parametrize("axes", [None, "time,angle,slice,detector"])
def test_only_axes_that_a_flag_names_are_credited_to_it(axes):
    np.save("a.npy", half_turns(2)[0])
    request = make_request("a.npy", "r.zarr", False, {"angles": "0:180", "axes": axes})
    journal = Journal(Listener())
    find_series(request, Listener()).survey_step(0, journal)
    said = dict(journal.decisions)["Axes"]
    assert said.startswith("angle, slice, detector (") and ("from --axes" in said) == bool(axes)


def test_each_step_takes_its_own_rows_of_the_shifts():
    data, degrees = half_turns(2)
    data[1] = np.roll(data[1], 2, axis=-1)
    shifts = np.repeat([[0, 0], [2, 0]], degrees.shape[1], axis=0)
    scan = write_scan("a.h5", np.concatenate(data), degrees.ravel())
    options = {"method": "fbp", "center": 20.7, "quiet": True}
    assert_shows_each_moment(slicerecon.reconstruct(scan, split=180, shifts=shifts, **options))
