"""Each fault of an instrument is mended, and a clean scan is left alone."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.ndimage

import slicerecon
from benchmarks import ellipses, real_size
from benchmarks.common import parallel_beam
from benchmarks.rings import KINDS, striped
from slicerecon import FanGeometry
from slicerecon._io import stack
from slicerecon._preprocess.roll import Roll
from slicerecon._preprocess.stripes import remove_stripes
from tests.helpers import Read, half_turn, noisy, relative

VIEWS, BINS, BEAM, DARK = 90, 96, 20_000, 100
GEOMETRY = parallel_beam(BINS, VIEWS)
# With a small dense grain and a small pore, which must not pass for zingers.
DISCS = [*real_size.sandstone(1, BINS)[:40], (0.5, 20, 9, 0.6), (-0.02, -25, 5, 0.7)]
LINES = real_size.sinogram(DISCS, GEOMETRY)


class Scan:
    def __init__(self, seed=0, rows=4):
        self.random = np.random.default_rng(seed)
        self.data = self.frames(np.exp(-LINES)[:, None].repeat(rows, axis=1))
        self.flat, self.dark = (self.frames(np.full((6, rows, BINS), lit)) for lit in (1, 0))

    def frames(self, passed):
        return (DARK + self.random.poisson(BEAM * passed)).astype("u2")

    def read(self, **options):
        fields = {"flat": self.flat, "dark": self.dark, "axes": "angle,slice,detector"}
        return Read(self.data, angles="0:180", **fields, **options)


def error(found):
    return relative(
        found.sinograms, [LINES[list(found.scan.measurement.views)]] * len(found.sinograms)
    )


def bright_dark(scan):
    scan.dark[2] = scan.flat[0]
    return "Left out: dark 2,"


def shut_flat(scan):
    scan.flat[0] = scan.dark[0]
    return "Left out: flat 0,"


def object_in_a_flat(scan):
    scan.flat[5] = scan.data[0]
    return "Left out: flat 5,"


def lost_beam(scan):
    scan.data[[0, 40, 41]] = scan.dark[:3] + 3
    return "Left out: views 0, 40-41,"


def flat_among_the_views(scan):
    scan.data[30] = scan.flat[0]
    return "Left out: view 30,"


def zingers(scan):
    for frames in (scan.data, scan.flat, scan.dark):
        frames[scan.random.random(frames.shape) < 2e-3] = 60_000
    return "Zingers: "


def stuck_pixels(scan):
    scan.data[:, [0, 1, 3], [20, 50, 70]] = [40_000, 9_000, 500]
    return "Stuck pixels: 3 "


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "spoil",
    [
        bright_dark,
        shut_flat,
        object_in_a_flat,
        lost_beam,
        flat_among_the_views,
        zingers,
        stuck_pixels,
    ],
)
def test_a_fault_is_mended_and_named(spoil, seed):
    scan = Scan(seed)
    clean, said = error(scan.read()), spoil(scan)
    found = scan.read()
    assert said in found.notes and error(found) < 1.15 * clean
    assert error(scan.read(repair="none", air="none", center=47.5)) > 1.5 * clean


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_scan_is_left_alone(seed):
    scan = Scan(seed, rows=12)
    found = scan.read(roll="auto")
    np.testing.assert_array_equal(found.sinograms, scan.read(repair="none").sinograms)
    topics = {decision.topic for decision in found.scan.decisions}
    assert not topics & {"Left out", "Zingers", "Stuck pixels", "Flats", "Hint", "Warning"}


def test_views_are_skipped_on_request():
    found = Scan().read(skip_views="3,40:43,-1")
    np.testing.assert_allclose(found.degrees, np.delete(np.arange(90) * 2, [3, 40, 41, 42, 89]))
    assert error(found) < 0.02


def test_flats_from_before_during_and_after_are_interpolated():
    key = np.repeat([2, 1, 0, 1, 0, 1], [2, 3, 30, 3, 60, 3])
    times = np.cumsum(key == 0) - (key == 0) / 2
    tilt = np.interp(times, [0, 30, 90], [0, 0.2, -0.1])[:, None] * np.sin(np.arange(BINS) / 5)
    passed = (1 + tilt) * (key != 2)[:, None]
    passed[key == 0] *= np.exp(-LINES)
    with h5py.File("a.nxs", "w") as file:
        file["e/detector/data"] = np.rint(DARK + 40_000 * passed[:, None].repeat(2, 1)).astype("u2")
        file["e/detector/image_key"], file["e/sample/rotation_angle"] = key, 2 * times - 1
    found = Read("a.nxs")
    assert error(found) < 1e-3 and "after 0, 30, 90 views" in found.notes


@pytest.mark.parametrize("kind", KINDS[1:])
def test_stripes_of_each_kind_are_removed(kind):
    lines = real_size.sinogram(real_size.sandstone(2, 256), parallel_beam(256, 120))
    clean = real_size.measured(lines, 0, 1e5)
    faulty = striped(clean, kind, 7)
    left, before = (np.diff(found - clean) for found in (remove_stripes(faulty), faulty))
    assert np.linalg.norm(left) < 0.45 * np.linalg.norm(before)


def test_rings_leaves_a_clean_scan_nearly_alone_and_is_adopted_for_stripes():
    scan = Scan()
    assert error(scan.read(rings=True)) < 1.1 * error(scan.read())
    scan.data = (scan.data * scan.random.uniform(0.9, 1.1, scan.data.shape[1:])).astype("u2")
    assert "Adopted: the removal of stripes" in scan.read().notes


@pytest.mark.slow
@pytest.mark.parametrize("turns", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_centre_holds_under_stripes_and_noise(turns, seed):
    geometry = replace(parallel_beam(200, 150), angles_rad=turns * half_turn(150), center=102.7)
    lines = real_size.sinogram(real_size.sandstone(seed, 180), geometry)
    rows = [striped(real_size.measured(lines, k, 1000), "all", 9 * seed + k) for k in range(5)]
    found = Read(np.array(rows), angles=geometry.angles_rad, signal="attenuation")
    assert found.centers == pytest.approx(102.7, abs=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fan_beam_that_turns_the_other_way(sign):
    fan = {"source_origin": 150, "source_detector": 300}
    geometry = FanGeometry(angles_rad=sign * 2 * half_turn(120), bins=128, center=66, **fan)
    lines = noisy(ellipses.sinogram(ellipses.blobs(26, 1), geometry, 4), 0.01)[0]
    found = Read(lines, angles="0:360", signal="attenuation", **fan)
    np.testing.assert_allclose(np.radians(found.degrees), geometry.angles_rad)
    assert ("direction" in found.notes) == (sign < 0)


def blobs_seen(degrees):
    """Frames of Gaussian blobs on a column, by a camera that is turned by `degrees`."""
    random, angles = np.random.default_rng(0), half_turn(60)[:, None, None]
    down, across = np.ogrid[-19.5:20, -31.5:32]
    place = (across + 1j * down) * np.exp(-1j * np.radians(degrees))
    lines = np.exp(-((place.real / 18) ** 6)) + 0 * angles
    for x, y, z in random.uniform(-1, 1, (40, 3)) * (12, 12, 24):
        seen = x * np.cos(angles) + y * np.sin(angles) + 1j * z
        lines += 0.4 * np.exp(-(np.abs(place - seen) ** 2) / 12)
    return lines.transpose(1, 0, 2).astype("f")


@pytest.mark.slow
@pytest.mark.parametrize("roll", [-3.0, "auto"])
@pytest.mark.parametrize("slab", [2**26, 2**15])
def test_a_rolled_camera_is_set_upright(roll, slab, monkeypatch):
    monkeypatch.setattr(stack, "SLAB_BYTES", slab)
    frames = np.ascontiguousarray(blobs_seen(-3).transpose(1, 0, 2))
    found = Read(
        frames, angles="0:180", axes="angle,slice,detector", signal="attenuation", roll=roll
    )
    assert relative(found.sinograms[4:-4], blobs_seen(0)[4:-4]) < 0.005
    assert found.centers == pytest.approx(31.5, abs=0.1)


def roll_of(recipe):
    return sum(step.degrees for step in recipe.measurement.steps if isinstance(step, Roll))


@pytest.mark.parametrize(("roll", "bins"), [(2, 161), (-0.8, 200), (0, 128)])
def test_the_roll_is_found_on_a_detector_of_few_rows(roll, bins):
    random, turn, angles = np.random.default_rng(bins), np.radians(roll), half_turn(120)[:, None]
    u, v = np.arange(bins) - bins / 2 - 1.3, np.arange(32)[:, None, None] - 15.5
    t, z = u * np.cos(turn) + v * np.sin(turn), v * np.cos(turn) - u * np.sin(turn)
    lines = np.zeros((32, 120, bins))
    for x, y, height, radius in random.uniform([-40, -40, -18, 3], [40, 40, 18, 9], (40, 4)):
        offset = t - x * np.cos(angles) - y * np.sin(angles)
        lines += np.sqrt(np.maximum(radius**2 - offset**2 - (z - height) ** 2, 0))
    options = {"angles": "0:180", "axes": "slice,angle,detector", "signal": "attenuation"}
    found = Read(noisy(lines, 0.02)[0], roll="auto", **options)
    assert roll_of(found.scan) == pytest.approx(roll, abs=0.1)


# sqrt(delta/beta * wavelength * distance / 4 pi) is 1.5 pixels of 10 um.
PHYSICAL = {"delta_beta": 456.1, "energy": 20, "distance": 100, "pixel_size": 0.01}


@pytest.mark.parametrize("options", [{"phase": 1.5}, PHYSICAL])
def test_phase_retrieval_undoes_the_transport_of_intensity(options):
    lines = 0.2 * blobs_seen(0)
    passed = np.exp(-lines.astype(float))
    finer = [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12]
    bends = sum(scipy.ndimage.convolve1d(passed, finer, axis) for axis in (0, 2))
    fringed = passed - 1.5**2 * bends
    found = Read(fringed, angles="0:180", signal="transmission", **options)
    assert relative(found.sinograms, lines) < 0.03 * relative(-np.log(fringed), lines)


def test_phase_retrieval_names_what_it_lacks():
    with pytest.raises(slicerecon.SliceReconError, match=r"energy \(keV\) and distance"):
        slicerecon.import_scan(LINES, angles="0:180", delta_beta=100, pixel_size=1)
    with pytest.raises(
        slicerecon.SliceReconError, match=r"\(keV\), distance \(mm\) and pixel_size"
    ):
        slicerecon.import_scan(LINES, angles="0:180", delta_beta=100)


def test_one_degree_and_one_bin_are_singular():
    notes = Scan().read(roll=-1.0, phase=1.0).notes
    assert "Roll: -1 degree, " in notes and "1 bin long" in notes


def test_binning_adds_photons_and_the_centre_stays_in_the_files_bins():
    scan = Scan(rows=5)
    found = scan.read(bin=2, crop="3:92", center=47.5, pixel_size=0.5)
    passed = (scan.data - scan.dark.mean(0)) / (scan.flat.mean(0) - scan.dark.mean(0))
    expected = -np.log(passed[:, :4, 3:91].reshape(VIEWS, 2, 2, 44, 2).mean(axis=(2, 4)))
    np.testing.assert_allclose(found.sinograms, expected.transpose(1, 0, 2), atol=1e-5)
    assert (
        found.centers.tolist() == [22, 22]
        and found.scan.geometry.as_attributes()["pixel_size"] == 1
    )
    assert scan.read(bin=2, crop="3:92").centers == pytest.approx(22, abs=0.2)
