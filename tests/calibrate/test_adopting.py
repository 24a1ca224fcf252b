"""A fault that a flag can mend is mended with none, and a sound scan is left as it is."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import tifffile

import slicerecon
from benchmarks import ellipses
from benchmarks.foam import Scanner, foam
from benchmarks.generated import Scan
from benchmarks.harm import read
from slicerecon import FanGeometry, ParallelGeometry, SliceReconError
from tests.helpers import Read, half_turn, images, noisy, relative

pytestmark = pytest.mark.slow

BINS, ROWS, VIEWS = 96, 24, 120
DEGREES = np.arange(VIEWS) * 180 / VIEWS
FOAM, STILL = foam(BINS, ROWS, seed=3, count=60), Scanner(BINS, ROWS, DEGREES, 0, off_center=1.7)
RANDOM = np.random.default_rng(0)
SHAKES = np.column_stack([RANDOM.normal(0, 1.3, VIEWS), np.zeros(VIEWS)])
# Less what a move of the whole sample, or another centre, would make.
_MOVES = np.column_stack([np.ones(VIEWS), np.cos(np.radians(DEGREES)), np.sin(np.radians(DEGREES))])
SHAKES -= _MOVES @ np.linalg.lstsq(_MOVES, SHAKES)[0]
FAULTS = {
    "--no-rings": (STILL, RANDOM.normal(0, 0.015, (ROWS, 1, BINS)), {"rings": False}),
    "--shifts none": (replace(STILL, shifts=SHAKES), 0, {"shifts": "none"}),
    "--roll 0": (replace(STILL, roll=3), 0, {"roll": 0}),
    "--direction given": (replace(STILL, degrees=2 * DEGREES), 0, {"direction": "given"}),
}


def solved(scanner, stripes=0, **options):
    lines = noisy(scanner.scan(FOAM) + stripes, 0.005)[0]
    given = STILL.options | {"slices": "10:14", "method": "fbp", "filter": "auto", "quiet": True}
    return slicerecon.reconstruct(lines, **given | options)


@pytest.fixture(scope="module")
def clean():
    result = solved(STILL)
    assert "Adopted" not in result.attrs["decisions"]
    return result["reconstruction"].values


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("flag", FAULTS)
def test_a_fault_is_mended_and_a_flag_leaves_it(clean, flag):
    scanner, stripes, off = FAULTS[flag]
    mended, left = solved(scanner, stripes), solved(scanner, stripes, **off)
    said = re.findall(r"Adopted: .* (\d+)% better; (.*) turns that off", mended.attrs["decisions"])
    assert [found for _, found in said] == [flag] and not mended.attrs["warnings"]
    assert "Adopted: " not in left.attrs["decisions"] or flag not in left.attrs["decisions"]
    errors = [relative(result["reconstruction"], clean) for result in (mended, left)]
    assert errors[0] < 0.7 * errors[1]


def test_a_stale_stored_centre_gives_way_and_a_given_one_does_not():
    scan = slicerecon.import_scan(STILL.scan(FOAM), center=STILL.center + 3, **STILL.options)
    stale = scan.load().drop_attrs().assign_coords(angle=("angle", DEGREES, {"units": "deg"}))
    assert np.abs(Read(stale).centers - STILL.center).max() < 0.2
    assert (Read(stale, center=STILL.center + 3).centers == STILL.center + 3).all()


@pytest.mark.parametrize("wall", [1, 4])
def test_a_wall_about_the_axis_is_no_stripe_and_tells_the_centre(wall):
    geometry = ParallelGeometry(angles_rad=half_turn(200), bins=128, center=65.3)
    tube = [(0.04, 0, 0, 50, 50, 0), (-0.04, 0, 0, 50 - wall, 50 - wall, 0)]
    lines = noisy(ellipses.sinogram(tube, geometry, 4), 0.02)[0]
    found = Read(lines, angles="0:180", signal="attenuation")
    assert relative(found.sinograms, lines) < 1e-6
    assert found.centers[0] == pytest.approx(65.3, abs=0.15)


@pytest.mark.parametrize("seed", range(7_000_000, 7_000_012))
def test_a_sound_scan_adopts_nothing(seed):
    assert not [d for d in read(Scan.drawn(seed)).recipe.decisions if d.topic == "Adopted"]


def test_a_job_that_adopted_a_step_resumes_only_with_it(cli):
    np.save("a.npy", noisy(STILL.scan(FOAM, range(4)) + FAULTS["--no-rings"][1][:4], 0.005)[0])
    command = ("submit", "a.npy", "--angles", "0:180", "--signal", "attenuation", "--method", "fbp")
    assert "Adopted: the removal of stripes" in cli(*command).err
    expected = images("a.recon.zarr")
    assert "4 of 4 slices are done" in cli(*command).err
    assert "--rings was not given and is now off" in cli(*command, "--no-rings", status=2).err
    cli(*command, "--rings", "-o", "asked.zarr")
    np.testing.assert_array_equal(images("asked.zarr"), expected)


def test_radiographs_with_no_angles_are_not_simulated(refused, cli):
    frames = RANDOM.poisson(5000 * np.exp(-STILL.scan(FOAM))).swapaxes(0, 1).astype("u2")
    tifffile.imwrite("frames.tif", frames[::4])
    assert "--angles" in refused("submit", "frames.tif")
    cli("submit", "frames.tif", "--axes", "slice,y,x", "--method", "fbp", "--slices", "0:1")
    # A volume on a bright ground has more of its object in some slices.
    tifffile.imwrite("volume.tif", (2000 - 1000 * slicerecon.phantom(32, 24)).astype("u2"))
    cli("submit", "volume.tif", "--method", "fbp", "--slices", "0:1")


def test_a_centre_that_the_data_does_not_settle_stops_a_job_but_no_preview(refused, cli):
    np.save("a.npy", noisy(STILL.scan(FOAM, range(12, 13))[:, :, 20:52], 0.05)[0])
    flags = ("a.npy", "--angles", "0:180", "--signal", "attenuation", "--method", "fbp")
    assert "give --center" in refused("submit", *flags)
    assert "Warning: the center" in cli("preview", *flags).err


def test_many_rows_with_a_sources_distances_are_a_cone():
    scanner = Scanner(48, 24, np.arange(60) * 6.0)
    np.save("a.npy", scanner.scan(foam(48, 24, count=20)))
    options = scanner.options | {"slices": "4:6"}
    cone = Read("a.npy", **options).sinograms
    del options["geometry"]
    np.testing.assert_array_equal(Read("a.npy", **options).sinograms, cone)
    assert Read("a.npy", geometry="fan", **options).scan.cone is None


def test_a_fan_with_no_distances_is_refused():
    angles = np.arange(240) * np.pi / 120
    geometry = FanGeometry(angles_rad=angles, bins=112, source_origin=250, source_detector=250)
    lines = noisy(ellipses.sinogram(ellipses.foam(48, 3), geometry, 4) / 40, 0.01)[0]
    with pytest.raises(SliceReconError, match=r"about 2[2-8]\d bins.*--geometry fan"):
        Read(lines, angles=angles, signal="attenuation")
    Read(lines, angles=angles, signal="attenuation", geometry="parallel")


def test_sixteen_bits_clip_nothing_and_ranges_share_their_greys(cli):
    result = slicerecon.reconstruct(slicerecon.phantom(128, 8), method="fbp", quiet=True).load()
    result["reconstruction"][5, 40, 40] = 50
    for span in ("0:4", "4:8"):
        slicerecon.export(result, "out/", bits=16, slices=span)
    greys = tifffile.imread("out/*.tif").astype(float)
    values = result["reconstruction"].values
    assert np.abs(values.min() + greys * np.ptp(values) / 65535 - values).max() < 1e-3
    cli("submit", "out", "-o", "r.zarr", "--method", "fbp", "--slices", "0:1")
    assert "Clipped: the darkest" in cli("export", "r.zarr", "a.tif", "--bits", 8).err


@pytest.mark.parametrize(
    ("seed", "fault", "cause"),
    [(5000043, "turns", "covered"), (5000181, "span", "covered"), (5000145, "stall", "stalled")],
)
def test_a_correction_that_cannot_mend_a_fault_does_not_silence_its_warning(seed, fault, cause):
    recipe, _ = read(Scan.drawn(seed).spoiled(fault))
    assert fault == "stall" or "Adopted" not in dict(recipe.decisions)
    assert any(cause in warning for warning in recipe.warnings)


def test_an_estimated_span_is_used_and_warned_of():
    recipe, _ = read(Scan.drawn(5002148).spoiled("span"))
    assert "a span of" in dict(recipe.decisions)["Adopted"]
    assert "only an estimate" in recipe.warnings[0]


def rod(degrees, geometry=None, bins=128):
    """Line integrals of a rod with pores, at these true angles."""
    geometry = geometry or ParallelGeometry(angles_rad=np.radians(degrees), bins=bins)
    lines = ellipses.sinogram(ellipses.foam(0.45 * bins, 5), geometry, 4)
    return noisy(lines[None] * 1.5 / lines.max(), 0.004)[0]


LINES = {"axes": "slice,angle,detector", "signal": "attenuation"}
EVEN = np.arange(100) * 1.8
TRUE_ANGLES = {
    "a last view at 180": np.linspace(0, 180, 100),
    "a span of 20": EVEN * 1.13,
    "a gap of 3 lost views": np.delete(np.arange(103), [40, 41, 42]) * 180 / 103,
    "stalled and caught up": np.where((EVEN > 54) & (EVEN < 95), 54, EVEN),
    "stalled and went on": np.r_[EVEN[:30], [54] * 15, EVEN[31:86]],
}


@pytest.mark.parametrize("words", TRUE_ANGLES)
def test_angles_that_the_data_belies_are_mended(words):
    found = Read(rod(TRUE_ANGLES[words]), angles="0:180", **LINES)
    assert words in found.notes
    assert np.abs(found.degrees - TRUE_ANGLES[words]).max() < 0.5


def test_a_last_view_that_is_not_at_the_end_is_put_back():
    assert (
        np.abs(Read(rod(EVEN), angles="0:180", endpoint=True, **LINES).degrees - EVEN).max() < 0.01
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_short_fan_gets_its_direction(sign):
    degrees, lengths = np.arange(140.0), {"source_origin": 200, "source_detector": 400}
    fan = FanGeometry(angles_rad=np.radians(sign * degrees), bins=128, bin_size=2, **lengths)
    found = Read(rod(None, fan), angles=degrees, pixel_size=2, center=63.5, **lengths, **LINES)
    np.testing.assert_allclose(found.degrees, sign * degrees, atol=1e-9)


def test_soft_stripes_over_half_a_turn_are_removed():
    clean = rod(np.arange(200) * 0.9, bins=512)
    stripes = scipy.ndimage.gaussian_filter1d(np.random.default_rng(1).normal(0, 0.4, 512), 3)
    stripes -= scipy.ndimage.gaussian_filter1d(stripes, 12)
    found = Read(clean + stripes, angles="0:180", center=255.5, **LINES)
    # Slopes weigh an error as its rings do.
    assert np.diff(found.sinograms - clean).std() < 0.4 * np.diff(stripes).std()


@pytest.mark.parametrize(("width", "reading"), [(1, 9000), (2, 60_000), (4, 0)])
def test_columns_that_die_on_the_way_are_mended(width, reading):
    clean = rod(EVEN)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-clean))
    counts[:, 55:, 80 : 80 + width] = reading
    given = {"axes": LINES["axes"], "flat": np.full((1, 3, 128), 2e4)}
    found = Read(counts, angles="0:180", **given)
    between = clean[0, 60:, 79] + (clean[0, 60:, 80 + width] - clean[0, 60:, 79]) / (width + 1)
    assert np.abs(found.sinograms[0, 60:, 80] - between).mean() < 0.03
    assert "Warning" not in found.notes


def test_fringes_and_an_unsettled_level_are_named():
    lines = np.pad(rod(EVEN), [(0, 0), (0, 0), (16, 16)])
    fringed = lines - 4 * scipy.ndimage.gaussian_filter1d(lines, 1, order=2)
    notes = [Read(b, angles="0:180", **LINES).notes for b in (lines, fringed, lines[..., 50:110])]
    assert ["--phase" in said for said in notes] == [False, True, False]
    assert ["values are uncertain" in said for said in notes] == [False, False, True]


def test_two_bad_columns_are_mended_though_half_a_turn_explains_them_by_rings():
    clean = slicerecon.simulate(slicerecon.phantom(112, 3), noise=0, oversample=2, quiet=True)
    lines = noisy(np.pad(clean["sinogram"].values / 35, [(0, 0), (0, 0), (15, 9)]), 0.01)[0]
    striped = lines.copy()
    striped[:, :, [47, 80]] += 0.1
    found = Read(striped, angles="0:180", axes="slice,angle,detector")
    assert "Adopted: the removal of stripes" in found.notes
    assert np.abs((found.sinograms - lines).mean(axis=1)[:, [47, 80]]).max() < 0.03
