import base64
import html
import io
import re
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image
from scipy.ndimage import gaussian_filter

import slicerecon
from benchmarks import ellipses, kills
from slicerecon import FanGeometry, ParallelGeometry, Status
from slicerecon._common.listener import Listener
from slicerecon._jobs import quick_cuts, trial
from slicerecon._jobs.request import make_request
from slicerecon._report import page as report
from slicerecon._report.cuts import lines_of
from slicerecon._store.places import read_attributes
from slicerecon._store.results import Layout, create_result
from tests.helpers import half_turn, images, relative, sinograms
from tests.shifts import write_scan


def cuts_in(page, shape):
    """Each cut's HTML, and its picture at this shape, from 0 to 1."""
    found = []
    for figure in re.findall(r'<div class="cut".*?</figure>', page, re.DOTALL):
        data = base64.b64decode(html.unescape(re.search(r'base64,([^"]*)', figure)[1]))
        picture = Image.open(io.BytesIO(data)).resize(shape[::-1], Image.Resampling.BOX)
        found.append((figure, np.array(picture) / 255))
    return found


def in_greys_of(page, values):
    low, high = map(float, re.search(r"Black to white is (\S+) to (\S+?)[,.][ <]", page).groups())
    return np.clip((values - low) / (high - low), 0, 1)


@pytest.fixture(scope="module")
def attributes(tmp_path_factory):
    place = str(tmp_path_factory.mktemp("small") / "r.zarr")
    slicerecon.reconstruct(slicerecon.phantom(16, 2), place, method="fbp", quiet=True)
    return read_attributes(place)


@pytest.fixture
def report_of(attributes, cli, monkeypatch):
    """The report of a volume whose slices begin at 100 and lie 2 pixels apart."""
    monkeypatch.setattr(report, "_chart", lambda *_: {})

    def make(volume, statuses=Status.DIRECT):
        count = len(volume)
        layout = Layout(
            100 + np.arange(count), np.zeros(count), volume.shape[1:], 1.0, 1, 64, False
        )
        create_result("r.zarr", layout, attributes | {"voxel_size": [2, 1, 1]}, {}, False)
        group = zarr.open_group("r.zarr")
        group["reconstruction"][:], group["status"][:] = volume, statuses
        cli("report", "r.zarr")
        return Path("r.report.html").read_text()

    return make


def test_a_reports_cuts_are_the_middle_planes_to_scale(report_of):
    volume = np.random.default_rng(0).random((10, 25, 40), "f")
    page = report_of(volume)
    for index, plane in enumerate((volume[:, 12], volume[:, :, 20])):
        figure, picture = cuts_in(page, plane.shape)[index]
        assert np.abs(picture - in_greys_of(page, plane)).max() < 0.06
        assert float(re.search(r"aspect-ratio: 1 / ([\d.]+)", figure)[1]) == 20 / plane.shape[1]
        assert '<span style="top: 5.0%">100</span>' in figure and "key" not in figure


def test_gaps_are_marked_even_in_slices_that_are_not_shown(report_of, monkeypatch):
    monkeypatch.setattr(report, "_MOST_IMAGES", 6)
    volume, statuses = np.random.default_rng(0).random((20, 8, 8), "f"), np.full(20, Status.DIRECT)
    statuses[4], statuses[15:] = Status.FAILED, Status.PENDING
    volume[statuses != Status.DIRECT] = np.nan
    page = report_of(volume, statuses)
    figure = cuts_in(page, (20, 8))[1][0]
    assert '"failed" style="top: 20.0%; height: 5.0%"' in figure and "Failed: 104<" in figure
    assert '"pending" style="top: 75.0%; height: 25.0%"' in figure and "Pending: 115-119<" in figure
    assert re.search(r"drawn from \d of the 20 slices", page)


def test_two_slices_have_no_cuts(report_of):
    assert "Vertical cuts" not in report_of(np.ones((2, 8, 8), "f"))
    assert "Vertical cuts" not in slicerecon.preview(slicerecon.phantom(16, 2), method="fbp").html


def test_a_folders_report_has_cuts_from_three_slices_on(cli):
    scans = [write_scan(f"{count}.h5", slices=count) for count in (2, 3)]
    slicerecon.reconstruct(scans, "out", method="fbp", quiet=True)
    cli("report", "out")
    parts = Path("out.report.html").read_text().split("<section")[1:]
    assert {re.search("<h2>(.)", p)[1]: p.count("<img") for p in parts} == {"2": 1, "3": 3}


def test_a_long_line_is_averaged():
    image = np.random.default_rng(0).random((3, 2048), "f")
    assert np.allclose(lines_of(image)[0], image[1].reshape(-1, 2).mean(axis=1))


def test_a_previews_cuts_are_those_of_the_full_fbp():
    centers = np.linspace(20, 28, 9).tolist()
    views = [sinograms(9, 60, 49, center)[0][row] for row, center in enumerate(centers)]
    scan = np.array(views)
    options = {"angles": "0:180", "axes": "slice,angle,detector", "center": centers, "size": 41}
    options |= {"method": "fbp", "filter": "hann", "slices": "1:8", "pixel_size": 0.5}
    slicerecon.reconstruct(scan, "r.zarr", quiet=True, **options)
    page, volume = slicerecon.preview(scan, **options).html, images("r.zarr")
    planes = volume[:, 20], volume[:, :, 20]
    for (_, picture), plane in zip(cuts_in(page, (7, 41)), planes, strict=True):
        assert np.abs(picture - in_greys_of(page, plane)).max() < 0.06
    assert "(FBP) of 7 of the 7 slices" in page


@pytest.mark.parametrize("is_fan", [False, True])
def test_the_lines_of_a_wide_detector_are_those_of_the_object(is_fan, monkeypatch):
    monkeypatch.setattr(quick_cuts, "_MOST_BINS", 100)
    common = {"bins": 299, "center": 140.3, "bin_size": 0.4, "shape": (243, 243)}
    geometry = ParallelGeometry(angles_rad=half_turn(120), **common)
    if is_fan:
        distances = {"source_origin": 150, "source_detector": 300}
        geometry = FanGeometry(angles_rad=2 * half_turn(180), **common, **distances)
    shapes = ellipses.blobs(120 * geometry.pixel_size, 0)
    # In squared coarse pixels, Hann's window blurs by 1/2, a bin by 1/12 and interpolation by 1/6.
    truth = gaussian_filter(ellipses.image(shapes, geometry), 3 * 0.75**0.5)[1::3, 1::3]
    along_x, along_y = quick_cuts.middle_lines(ellipses.sinogram(shapes, geometry, 1), geometry)
    assert relative(along_x, truth[40]) < 0.05 and relative(along_y, truth[:, 40]) < 0.05


def test_cuts_that_run_out_of_time_still_span_the_height(monkeypatch):
    monkeypatch.setattr(quick_cuts, "_SECONDS", 0)
    kills.write_input(32)
    request = make_request("raw.h5", "r.zarr", False, {"method": "fbp", "center": 47.5})
    places = sorted(trial.try_job(request, Listener()).cuts.lines)
    assert 3 <= len(places) <= 5 and places[0] < 8 and places[-1] >= 24
