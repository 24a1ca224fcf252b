"""Cone scans from the file to the volume."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import slicerecon
from benchmarks.foam import Scanner, counted, foam
from slicerecon import SliceReconError
from slicerecon._console import Console
from slicerecon._store.losses import damaged_slices
from slicerecon._store.progress import read_progress
from slicerecon._tasks import ingest
from tests.helpers import Read, relative
from tests.io.test_instruments import save_zeiss

FOAM, SCANNER = foam(48, 48, 4, 120, 0.72), Scanner(48, 48, np.arange(72) * 5.0, 10, 1.2, 3)
LINES, SLICES = counted(SCANNER.scan(FOAM), 2e4), range(9, 12)
GIVEN = SCANNER.options | {"center": SCANNER.center, "middle_row": SCANNER.middle_row}
# A pixel is 0.05 mm.
SOURCE = 0.05 * SCANNER.source
SHEETS = {
    "a.xtekct": f"SrcToObject={SOURCE}\nSrcToDetector={4 * SOURCE}\nDetectorPixelSizeX=0.2\n"
    "DetectorPixelSizeY=0.2\nWhiteLevel=60000\nProjections=72\nAngularStep=5",
    "a.log": f"Image Pixel Size (um)=50\nObject to Source (mm)={SOURCE}\nRotation Step (deg)=5\n"
    f"Camera to Source (mm)={4 * SOURCE}\nRotation Direction=CW\nOptical Axis (line)=26.5",
    "a.pca": f"FDD={4 * SOURCE}\nFOD={SOURCE}\nVoxelSizeX=0.05\nNumberImages=72\n"
    "RotationSector=360\nFreeRay=60000\ncy=26.5",
}


def saved(name, lines=LINES, sheet="", **more):
    """As its maker's scanner would."""
    frames = np.rint(60000 * np.exp(-lines.transpose(1, 0, 2))).astype("u2")
    frames = frames if name == "a.pca" else frames[-np.arange(72)]
    if name == "a.txrm":
        more |= {
            "ImageInfo/StoRADistance": np.float32(-SOURCE),
            "ImageInfo/PixelSize": np.float32(50),
        }
        more |= {
            "ImageInfo/DtoRADistance": np.float32(3 * SOURCE),
            "ReferenceData/DataType": np.uint32(10),
        }
        more["ReferenceData/Image"] = np.full((48, 48), 60000, "<f4")
        return save_zeiss(name, frames, SCANNER.degrees, **more)
    Path("run").mkdir(exist_ok=True)
    for view, frame in enumerate(frames):
        tifffile.imwrite(f"run/a_{view:04}.tif", frame)
    Path("run", name).write_text(sheet or SHEETS[name])
    return "run"


def error(result, pixel=1.0):
    return relative(pixel * result["reconstruction"].values, FOAM.images(48, SLICES))


@pytest.fixture(scope="module")
def as_true_fans():
    options = SCANNER.options | {"geometry": "fan", "center": SCANNER.center}
    lines = counted(SCANNER.as_true_fans(FOAM, SLICES), 2e4)
    return error(slicerecon.reconstruct(lines, quiet=True, **options))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SHEETS, "a.txrm"])
def test_each_makers_scan_needs_no_flags(name, as_true_fans):
    result = slicerecon.reconstruct(saved(name), slices=SLICES, quiet=True)
    # These makers' frames are mirror images, so the same frames show the foam's mirror image.
    result = result.isel(x=slice(None, None, -1 if name in ("a.xtekct", "a.txrm") else 1))
    assert error(result, 0.05) < 1.2 * as_true_fans
    assert result.attrs["geometry"] == "cone" and not result.attrs["warnings"]


def test_as_fans_it_warns_and_is_another_job(as_true_fans, cli):
    said = cli(
        "submit", saved("a.pca"), "-o", "r.zarr", "--slices", "9:12", "--geometry", "fan"
    ).err
    assert "Warning: these rows span a cone of 20 degrees" in said
    assert error(slicerecon.open_result("r.zarr"), 0.05) > 1.25 * as_true_fans
    said = cli("submit", "run", "-o", "r.zarr", "--slices", "9:12", status=2).err
    assert "--geometry was fan and is now cone" in said


@pytest.mark.slow
def test_slices_read_only_their_rows_and_equal_the_whole():
    whole, lines = Read(LINES, **GIVEN), LINES.copy()
    rows = whole.scan.conversion().rows_for(range(25, 28))
    assert 10 < rows.start < rows.stop < 42
    lines[: rows.start], lines[rows.stop :] = LINES[0], LINES[-1]
    part = Read(lines, slices="25:28", **GIVEN)
    # The sample's rows give the second pass its weight.
    np.testing.assert_allclose(part.sinograms, whole.sinograms[25:28], atol=1e-4)
    np.testing.assert_array_equal(
        Read(LINES, slices="3:9", **GIVEN).sinograms, whole.sinograms[3:9]
    )


@pytest.mark.slow
def test_an_ingest_that_was_stopped_resumes_on_workers_to_the_same_bytes(monkeypatch):
    np.save("a.npy", LINES.transpose(1, 0, 2))
    options = GIVEN | {"quiet": True, "axes": "angle,slice,detector", "roll": 0.2, "bin": 2}
    expected = slicerecon.import_scan("a.npy", **options)["sinogram"].values
    run = ingest.Ingester.run

    def stopping(self, stage):
        if stage.kind == "slices":
            raise SliceReconError("stopped")
        run(self, stage)

    options |= {"output": "r.zarr", "method": "fbp", "keep_scan": True}
    with monkeypatch.context() as patch:
        patch.setattr("slicerecon._jobs.scan_input._SMALL_INPUT", 0)
        patch.setattr("slicerecon._io.stack.SLAB_BYTES", LINES.nbytes // 3)
        patch.setattr(ingest.Ingester, "run", stopping)
        with pytest.raises(SliceReconError, match="stopped"):
            slicerecon.reconstruct("a.npy", **options)
    spoilt = Path("r.zarr/scan/ingest/volume-0")
    spoilt.write_bytes(spoilt.read_bytes()[::-1])
    slicerecon.reconstruct("a.npy", **options)
    np.testing.assert_array_equal(slicerecon.open_scan("r.zarr/scan")["sinogram"], expected)


@pytest.mark.slow
def test_progress_moves_through_each_stage_of_the_ingest(monkeypatch):
    run, in_the_store, in_the_client = ingest.Ingester.run, [], []

    def watched(self, stage):
        if stage.kind != "finish":
            in_the_store.append(read_progress(self._scan).stage)
        run(self, stage)

    monkeypatch.setattr(ingest.Ingester, "run", watched)
    monkeypatch.setattr(Console, "progress", lambda _, *said: in_the_client.append(said))
    slicerecon.import_scan(LINES, **GIVEN)
    stages = ("Filtering", "Backprojecting", "Importing")
    assert in_the_store == [(stage, done, 48) for stage in stages for done in (0, 32)]
    assert in_the_client == [(stage, done, 48) for stage in stages for done in (32, 48)]


@pytest.mark.slow
@pytest.mark.parametrize("chunk", ["fdk/c/1/0/0", "coverage/c/0"])
def test_a_lost_chunk_of_a_cones_own_arrays_is_found_and_made_again(chunk):
    options = GIVEN | {"method": "fbp", "slices": SLICES, "quiet": True, "keep_scan": True}
    expected = slicerecon.reconstruct(LINES, "r.zarr", **options)["reconstruction"].values
    Path("r.zarr/scan", chunk).unlink()
    shutil.rmtree("r.zarr/status/c")
    damaged = damaged_slices("r.zarr/scan")
    found = slicerecon.reconstruct(LINES, "r.zarr", **options)["reconstruction"]
    np.testing.assert_array_equal(found, expected)
    assert damaged == ([10] if "fdk" in chunk else [9, 10, 11])


@pytest.mark.slow
def test_fbp_is_fdk_and_the_ends_are_marked():
    result = slicerecon.reconstruct(LINES, "r.zarr", method="fbp", keep_scan=True, **GIVEN)
    scan = slicerecon.open_scan("r.zarr/scan")
    np.testing.assert_array_equal(result["reconstruction"], scan["fdk"])
    assert error(result.isel(slice=SLICES)) < 0.12
    # The rim, 0.17 of the way to the source, leaves the detector at 0.83 of its ends' heights.
    marked = ["only in part" in text for text in result["message"].values]
    assert np.flatnonzero(marked).tolist() == [0, 1, 2, 3, 4, 44, 45, 46, 47]
    with pytest.raises(SliceReconError, match="was turned into a fan"):
        slicerecon.reconstruct("r.zarr/scan", geometry="cone", quiet=True)


@pytest.mark.slow
def test_plain_fdk_makes_no_fans_and_resumes_to_the_same_images(monkeypatch):
    np.save("a.npy", LINES)
    options = GIVEN | {"method": "fbp", "axes": "slice,angle,detector", "quiet": True}
    expected = slicerecon.reconstruct("a.npy", "kept.zarr", keep_scan=True, **options)
    monkeypatch.delattr("slicerecon._projectors.cone.fans.Conversion.to_fans")
    for _ in range(2):
        found = slicerecon.reconstruct("a.npy", "r.zarr", **options)
        np.testing.assert_array_equal(found["reconstruction"], expected["reconstruction"])
        assert not Path("r.zarr/scan").exists()
        Path("r.zarr/reconstruction/c/7/0/0").unlink()
    np.save("a.npy", LINES * 1.01)
    with pytest.raises(SliceReconError, match="held other data"):
        slicerecon.reconstruct("a.npy", "r.zarr", **options)


def test_a_users_correction_reaches_a_cones_fbp():
    options = GIVEN | {"method": "fbp", "slices": SLICES, "quiet": True}
    assert error(slicerecon.reconstruct(LINES, correction=lambda b: 2 * b, **options), 0.5) < 0.15


def test_a_dead_row_spoils_no_other_slice():
    is_dead = np.arange(48)[:, None, None] == 10
    found, as_empty, sound = (
        Read(np.where(is_dead, values, LINES), slices=SLICES, **GIVEN).sinograms
        for values in (np.nan, 0, LINES)
    )
    assert np.isnan(found[1]).all()
    assert relative(found[::2], sound[::2]) < 0.2 * relative(as_empty[::2], sound[::2])


def test_validation_coupling_and_the_preview(as_true_fans):
    options = GIVEN | {"slices": SLICES, "quiet": True}
    result = slicerecon.reconstruct(LINES, validate=True, across_slices=True, **options)
    assert error(result) < 1.3 * as_true_fans and (result["validation_error"] < 0.2).all()
    page = slicerecon.preview(LINES, **options).html
    assert "degrees from the first row" in page and "as a fan, to save time" not in page


def test_the_alignment_is_found():
    scanner = replace(SCANNER, off_center=2.5, off_middle=-5, roll=2.0)
    found = Read(counted(scanner.scan(FOAM), 2e4), slices="20:21", **scanner.options).scan
    assert found.measurement.steps[-1].degrees == pytest.approx(2.0, abs=0.3)
    assert found.cone.middle_row == pytest.approx(scanner.middle_row, abs=1.5)
    assert found.cone.center == pytest.approx(scanner.center, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("is_stage_off", [False, True])
def test_a_stage_is_told_from_a_detector(is_stage_off):
    sample = foam(96, 1, 2, across=0.8)
    scanner = Scanner(96, 1, np.arange(150) * 2.4, 12, 7, is_stage_off=is_stage_off)
    lines, options = counted(scanner.scan(sample), 2e4), scanner.options | {"quiet": True}
    found, wrong = (
        relative(
            slicerecon.reconstruct(lines, offset=word, **options)["reconstruction"],
            sample.images(96, range(1)),
        )
        for word in ("auto", "detector" if is_stage_off else "stage")
    )
    assert found < 0.07 and found < wrong / 1.5


def test_rows_that_are_not_square_set_the_voxel():
    sheet = SHEETS["a.xtekct"].replace("SizeY=0.2", "SizeY=0.3")
    found = Read(saved("a.xtekct", sheet=sheet), slices="20:21").scan
    np.testing.assert_allclose(found.geometry.voxel_size, [0.075, 0.05, 0.05])


@pytest.mark.slow
def test_a_simulated_cone_scores_as_a_simulated_fan_does():
    volume, lengths = FOAM.images(48, range(48)), {"source_origin": 140, "source_detector": 280}
    options = lengths | {"views": 60, "noise": 0.02, "slices": SLICES, "quiet": True}
    cone, fan = (
        slicerecon.reconstruct(slicerecon.simulate(volume, geometry=beam, **options), quiet=True)[
            "rre"
        ].mean()
        for beam in ("cone", "fan")
    )
    assert fan < 0.15 and cone < 1.25 * fan


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"middle_row": 48}, "off the detector"),
        ({"geometry": "fan"}, "is for a cone beam"),
        ({"source_origin": None}, "a cone beam needs --source-origin"),
    ],
)
def test_bad_flags(options, text):
    with pytest.raises(SliceReconError, match=text):
        Read(LINES, **GIVEN | options)
