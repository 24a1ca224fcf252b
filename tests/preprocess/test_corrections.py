from dataclasses import replace

import numpy as np
import pytest

import slicerecon
from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry, SliceReconError
from slicerecon._calibrate.alignment.centering import find_axis
from tests.helpers import METHODS, Read, half_turn, noisy, relative, sinograms

LINES, DEGREES = sinograms(4, 60, 96)
COUNTS = 1e4 * np.exp(-LINES)
FLAT, DARK = np.full((4, 96), 1e4), np.full((4, 96), 300.0)
SCAN = {"angles": DEGREES, "axes": "slice,angle,detector"}
DRIFT = np.linspace(1, 0.8, 60)[:, None]


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (COUNTS + 300, {"flat": FLAT + 300, "dark": DARK}),
        (COUNTS, {"flat": FLAT}),
        (COUNTS + 300, {"dark": DARK}),
        (COUNTS * np.arange(1, 5)[:, None, None], {}),
        (0.7 * COUNTS, {"flat": FLAT}),
        (COUNTS * DRIFT, {"flat": FLAT}),
        (0.9 * np.exp(-LINES), {}),
        (np.exp(-LINES), {"signal": "transmission"}),
    ],
)
def test_air_comes_to_zero_whatever_is_missing(values, options):
    np.testing.assert_allclose(Read(values, **SCAN, **options).sinograms, LINES, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"flat": FLAT[:1]}])
def test_a_flickering_beam_is_steadied_in_a_single_slice(options):
    flicker = np.random.default_rng(0).uniform(0.85, 1.15, (60, 1))
    found = Read(COUNTS[:1] * flicker, **SCAN, **options, repair="none")
    np.testing.assert_allclose(found.sinograms, LINES[:1], atol=1e-4)


def under_a_bowl(lines, depth):
    bowl = depth * (np.linspace(-1, 1, lines.shape[2]) ** 2 - 1)
    counts = np.random.default_rng(1).poisson(1e5 * np.exp(-lines - bowl))
    return counts, np.full((len(lines), lines.shape[2]), 1e5)


@pytest.mark.parametrize("binning", [1, 2])
def test_air_that_is_brighter_inside_is_levelled(binning):
    lines = np.concatenate([0 * LINES[:2], 0.1 * LINES])
    counts, flat = under_a_bowl(lines, 0.08)
    found = Read(counts, **SCAN, flat=flat, center=47.5, bin=binning)
    expected = lines.reshape(-1, binning, 60, 96 // binning, binning).mean(axis=(1, 4))
    assert "levelled" in found.notes and "reads 1, and" not in found.notes
    assert np.abs((found.sinograms - expected).mean(axis=1)).max() < 0.006


@pytest.mark.parametrize("shadow", ["object", "cut on one side", "wide tube"])
def test_level_air_is_left_alone(shadow):
    tube = np.broadcast_to(0.02 + 0.06 * np.linspace(-1, 1, 96) ** 2, LINES.shape)
    lines = {"object": LINES, "cut on one side": 0.05 * LINES[:, :, :70], "wide tube": tube}[shadow]
    counts, flat = under_a_bowl(lines, 0)
    assert "levelled" not in Read(counts, **SCAN, flat=flat, center=40).notes


@pytest.mark.parametrize("offset", [0, -0.3])
def test_nonnegative_says_when_the_data_is_below_zero(offset):
    lines = noisy(LINES[:1], 0.02)[0] + offset
    options = {"signal": "attenuation", "center": 47.5, "max_iter": 2, "quiet": True}
    result = slicerecon.reconstruct(lines, **SCAN, **options, nonnegative=True)
    assert ("below zero" in result["message"].values[0]) == (offset < 0)


def test_a_flat_field_is_trusted_where_no_air_shows():
    found = Read(COUNTS[:, :, 34:62], **SCAN, flat=FLAT[:, 34:62])
    np.testing.assert_allclose(found.sinograms, LINES[:, :, 34:62], atol=1e-4)


def test_bad_pixels_are_repaired_and_counted():
    counts, flat = COUNTS + 300, FLAT + 300
    counts[0, 5, 40], counts[1, 6, 50], counts[2, 7, 45], counts[3, 9] = np.nan, 12, np.inf, np.nan
    counts[2, :, 47] = flat[2, 47] = 300
    found = Read(counts, **SCAN, flat=flat, dark=DARK)
    assert f"Repaired: {3 + 96 + 60} values" in found.notes
    assert np.abs(found.sinograms - LINES).max() < 0.1 and relative(found.sinograms, LINES) < 0.005


def test_unclear_signals_name_the_flag():
    featureless = 5 + 0.01 * np.random.default_rng(0).standard_normal(LINES.shape)
    for values, options in [(featureless, {}), (np.exp(-LINES), {"flat": FLAT})]:
        with pytest.raises(SliceReconError, match="--signal"):
            Read(values, **SCAN, **options)
    with pytest.raises(SliceReconError, match=r"flat field.* is 4 x 95 but a projection is 4 x 96"):
        Read(COUNTS, **SCAN, flat=FLAT[:, 1:])


@pytest.mark.parametrize("part", [slice(None), slice(40, None), slice(30, 66)])
def test_the_signal_is_judged_also_where_air_is_on_one_side_or_none(part):
    assert "Signal: attenuation" in Read(LINES[:, :, part], center=10, **SCAN).notes
    assert "Signal: counts" in Read(COUNTS[:, :, part], center=10, **SCAN).notes


def test_rings_are_removed():
    lines, degrees = sinograms(1, 120, 128)
    striped = noisy(lines, 0.005)[0]
    striped[..., [30, 57, 58, 80]] += np.float32([0.2, -0.1, -0.1, 0.15])
    assert relative(Read(striped, angles=degrees, rings=True).sinograms, lines) < 0.4 * relative(
        striped, lines
    )


def object_at(geometry, radius, level=0.02, seed=0):
    shapes = [(d, x + 0.1 * radius, y, *rest) for d, x, y, *rest in ellipses.blobs(radius, seed)]
    return noisy(ellipses.sinogram(shapes, geometry, 4), level, seed)[0]


FAN = {"source_origin": 400, "source_detector": 500, "shape": (8, 8)}
CENTRED = {
    "half turn": (ParallelGeometry(angles_rad=half_turn(90), bins=200, center=103.3), 80),
    "far off": (ParallelGeometry(angles_rad=half_turn(120), bins=200, center=45.7), 40),
    "few views": (ParallelGeometry(angles_rad=half_turn(20), bins=200, center=92.4), 80),
    "many views": (ParallelGeometry(angles_rad=half_turn(1001), bins=200, center=111.1), 80),
    "truncated": (ParallelGeometry(angles_rad=half_turn(180), bins=200, center=108.6), 150),
    "uneven": (
        ParallelGeometry(
            angles_rad=np.random.default_rng(0).random(200) * np.pi, bins=200, center=90.2
        ),
        80,
    ),
    "three quarters": (
        ParallelGeometry(angles_rad=1.5 * half_turn(150), bins=200, center=90.2),
        80,
    ),
    "limited": (ParallelGeometry(angles_rad=0.7 * half_turn(90), bins=200, center=95.2), 80),
    "full turn": (ParallelGeometry(angles_rad=2 * half_turn(91), bins=200, center=120.8), 60),
    "axis at the edge": (
        ParallelGeometry(angles_rad=2 * half_turn(240), bins=200, center=12.4),
        160,
    ),
    "fan": (FanGeometry(angles_rad=2 * half_turn(180), bins=200, center=88.3, **FAN), 60),
    "fan at the edge": (
        FanGeometry(angles_rad=2 * half_turn(360), bins=200, center=180.6, **FAN),
        120,
    ),
}


@pytest.mark.parametrize("name", CENTRED)
def test_the_centre_is_found(name):
    geometry, radius = CENTRED[name]
    found = find_axis(
        {i: object_at(geometry, radius, seed=i) for i in range(3)}, replace(geometry, center=0), 3
    )
    assert found.sure and found.centers == pytest.approx(geometry.center, abs=0.3)


def test_a_tilted_axis_is_followed_past_empty_slices():
    geometry = ParallelGeometry(angles_rad=half_turn(60), bins=96)
    centers = 44 + 0.15 * np.arange(40)
    volume = np.array([object_at(replace(geometry, center=c), 35, 0, 3) for c in centers])
    volume[:12] = volume[-5:] = 0
    found = Read(noisy(volume, 0.02)[0], roll=0, **SCAN)
    assert "tilted" in found.notes
    np.testing.assert_allclose(found.centers, centers, atol=0.3)


def test_a_few_slices_with_an_object_are_found_among_many():
    volume = np.zeros((100, 60, 96), "f")
    volume[4:7] = sinograms(3, 60, 96, center=52.5)[0]
    assert Read(volume, **SCAN).centers == pytest.approx(52.5, abs=0.2)


def test_it_warns_when_unsure():
    noise = np.random.default_rng(0).standard_normal((3, 60, 96))
    with pytest.warns(UserWarning, match="center.*--center"):
        result = slicerecon.reconstruct(noise, **SCAN, quiet=True, max_iter=2)
    assert result["center"].values.tolist() == [47.5] * 3


@pytest.mark.slow
@pytest.mark.parametrize("reduced", [{}, {"bin": 2}, {"crop": "6:94", "bin": 2, "roll": 0.5}])
def test_the_recorded_centre_gives_the_same_image(reduced):
    lines = noisy(sinograms(2, 60, 96, center=50.37)[0], 0.01)[0]
    options = SCAN | reduced | {"quiet": True}
    found = slicerecon.reconstruct(lines, **options)
    center = float(found["center"][0])
    assert center == pytest.approx(50.37, abs=0.1)
    assert f"Center: {center:g}, found" in found.attrs["decisions"]
    again = slicerecon.reconstruct(lines, **options, center=str(center))
    np.testing.assert_array_equal(again["reconstruction"], found["reconstruction"])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pixel", [0.005, 2.5])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_disc_comes_back_with_its_attenuation(method, pixel, beam):
    fan = {"source_origin": 150 * pixel, "source_detector": 240 * pixel} if beam == "fan" else {}
    kind = FanGeometry if fan else ParallelGeometry
    geometry = kind(angles_rad=2 * half_turn(75), bins=64, bin_size=pixel, **fan)
    size = pixel / 1.6 if fan else pixel
    data = ellipses.sinogram([(0.02, 3 * size, 0, 20 * size, 20 * size, 0)], geometry, 4)
    options = {"angles": "0:360", "pixel_size": pixel, "geometry": beam, "method": method}
    result = slicerecon.reconstruct(data, quiet=True, **options, **fan)
    assert result.attrs["image_pixel_size"] == pytest.approx(size)
    assert result["reconstruction"].values[0, 24:40, 27:43].mean() == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"method": "ab-gmres"}, {"prior": "tv"}], ids=str)
def test_an_object_wider_than_the_detector_gives_no_bright_rim(options):
    geometry = ParallelGeometry(angles_rad=half_turn(90), bins=64)
    data = noisy(ellipses.sinogram([(1, 2, 0, 48, 44, 0), (1, 8, 5, 5, 5, 0)], geometry, 4), 0.002)[
        0
    ]
    image = slicerecon.reconstruct(data, angles="0:180", quiet=True, **options)[
        "reconstruction"
    ].values[0]
    radius = np.hypot(*np.ogrid[-31.5:32, -31.5:32])
    inner = np.median(image[radius < 20])
    assert inner == pytest.approx(1, rel=0.25)
    assert image[(radius > 28) & (radius < 32)].mean() == pytest.approx(inner, rel=0.15)
    assert image[radius > 28].max() < 1.4 * inner


@pytest.mark.parametrize("seed", range(3))
def test_air_with_stripes_is_no_wide_object_and_ends_soon(seed):
    random = np.random.default_rng(seed)
    air = random.normal(0.005, 0.01, (1, 1, 96)) + random.normal(0, 0.01, (1, 60, 96))
    air[..., :3] += 0.015
    options = {"signal": "attenuation", "center": 47.5, "prior": "huber", "nonnegative": True}
    result = slicerecon.reconstruct(air, **SCAN, **options, quiet=True)
    assert "larger grid" not in result["message"].values[0] and result["iterations"][0] < 30


def test_an_offset_scan_reconstructs_the_enlarged_field():
    geometry = ParallelGeometry(
        angles_rad=2 * half_turn(240), bins=64, center=7.5, shape=(112, 112)
    )
    shapes = ellipses.blobs(54, 1)
    result = slicerecon.reconstruct(
        ellipses.sinogram(shapes, geometry, 4), angles="0:360", quiet=True
    )
    assert result["reconstruction"].shape == (1, 112, 112)
    assert relative(result["reconstruction"], ellipses.image(shapes, geometry)) < 0.1


@pytest.mark.parametrize("size", [31, 60, 130])
def test_size_crops_or_extends_at_the_same_pixel_size(size):
    shapes = ellipses.blobs(46, 2)
    geometry = ParallelGeometry(angles_rad=half_turn(120), bins=96, shape=(size, size))
    result = slicerecon.reconstruct(
        ellipses.sinogram(shapes, geometry, 4), angles="0:180", size=size, quiet=True
    )
    assert relative(result["reconstruction"], ellipses.image(shapes, geometry)) < 0.1
