"""The files of neutron sources, the ESRF and laboratory scanners."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fabio.edfimage import EdfImage

from benchmarks import ellipses
from slicerecon import FanGeometry, SliceReconError
from tests.formats.ole import write_ole
from tests.formats.test_formats import COUNTS, DARK, DEGREES, FLAT, LINES, VOLUME, cut
from tests.helpers import Read


def save_fits(name, frames):
    fits.writeto(name, np.asarray(frames, "u2"))


def save_edf(name, frames):
    first, *others = np.reshape(frames, (-1, *np.shape(frames)[-2:])).astype("u2")
    image = EdfImage(data=first)
    for frame in others:
        image.append_frame(data=frame)
    image.write(name)


def save_zeiss(name, frames, degrees=(0,), **more):
    frames = np.reshape(frames, (-1, *np.shape(frames)[-2:])).astype("<u2")
    sizes = dict(zip(("NoOfImages", "ImageHeight", "ImageWidth"), frames.shape, strict=True))
    streams = {f"ImageInfo/{n}": np.uint32(v) for n, v in (sizes | {"DataType": 5}).items()}
    streams |= {"ImageInfo/Angles": np.float32(degrees), "ImageInfo/PixelSize": np.float32(2.5)}
    streams |= {f"ImageData{k // 100 + 1}/Image{k + 1}": frame for k, frame in enumerate(frames)}
    return write_ole(name, {n: values.tobytes() for n, values in (streams | more).items()})


SAVERS = {".fits": save_fits, ".fits.gz": save_fits, ".edf": save_edf, ".txrm": save_zeiss}


@pytest.mark.parametrize("ending", SAVERS)
def test_stacks_with_fields_in_the_same_format(ending):
    for name, frames in (("a", COUNTS), ("white", [FLAT, FLAT]), ("off", DARK)):
        SAVERS[ending](name + ending, frames)
    found = Read("a" + ending, angles="0:180", flat="white" + ending, dark="off" + ending)
    np.testing.assert_allclose(found.sinograms, LINES, atol=2e-4)


@pytest.mark.parametrize(
    ("ending", "flat", "dark"), [(".fits", "ob_1", "dc_1"), (".edf", "refHST0000", "dark")]
)
def test_folders(ending, flat, dark):
    Path("run").mkdir()
    frames = {f"rock_{k}": frame for k, frame in enumerate(COUNTS)} | {flat: FLAT, dark: DARK}
    for name, frame in frames.items():
        SAVERS[ending](f"run/{name}{ending}", frame)
    np.testing.assert_allclose(Read("run", angles="0:180").sinograms, LINES, atol=2e-4)


@pytest.mark.parametrize("ending", SAVERS)
@pytest.mark.parametrize("keep", [0.02, 0.51, 0.8])
def test_a_cut_off_file_is_named(ending, keep):
    SAVERS[ending]("short" + ending, COUNTS)
    with pytest.raises(SliceReconError, match="short" + ending):
        Read(cut("short" + ending, keep), angles="0:180", signal="counts")


def test_a_zeiss_header_cannot_claim_any_size():
    save_zeiss("a.txrm", COUNTS, DEGREES, **{"ImageInfo/NoOfImages": np.uint32(2**31)})
    with pytest.raises(SliceReconError, match="limits"):
        Read("a.txrm")


def test_zeiss_single_frames_carry_their_angles():
    Path("run").mkdir()
    for view, frame in enumerate(COUNTS - DARK):
        save_zeiss(f"run/p{view}.xrm", frame, [DEGREES[view]])
    save_zeiss("beam.xrm", FLAT - DARK)
    found = Read("run", flat="beam.xrm")
    np.testing.assert_allclose(found.sinograms, LINES, atol=2e-4)
    np.testing.assert_allclose(found.degrees, DEGREES, atol=1e-4)


def test_a_zeiss_volume():
    found = Read(save_zeiss("v.txm", VOLUME))
    np.testing.assert_array_equal(found.truth, VOLUME)
    assert found.scan.geometry.as_attributes()["voxel_size"] == [2.5] * 3


# Source to axis 20 mm and to detector 80 mm, with bins of 0.2 mm: 0.05 mm at the sample.
CONE = FanGeometry(
    angles_rad=np.radians(np.arange(60) * 6.0),
    bins=48,
    bin_size=0.2,
    source_origin=20,
    source_detector=80,
)
FAN_LINES = ellipses.sinogram([(1, 0.1, 0, 0.7, 0.5, 0.3), (1, 0.3, 0.1, 0.2, 0.1, 1)], CONE, 4)
FRAMES = np.rint(60000 * np.exp(-FAN_LINES))[:, None].repeat(60, axis=1).astype("u2")
SHEETS = {
    "Teil 7.xtekct": "[XTekCT]\nName=Teil 7\nVoxelSizeX=0.1\nSrcToObject=20.0\nSrcToDetector=80\n"
    "DetectorPixelsX=48\nDetectorPixelSizeX=0.2\nWhiteLevel=60000.0\nProjections=60\n"
    "InitialAngle=0.0\nAngularStep=6.0\n",
    "Teil 7_.log": "[System]\nCamera Pixel Size (um)=50\n[Acquisition]\nFilename Prefix=Teil 7_\n"
    "Number of Files= 60\nNumber of Columns= 48\nImage Pixel Size (um)=50.0\n"
    "Object to Source (mm)=20.000\nCamera to Source (mm)=80.000\nRotation Step (deg)=6.000\n",
    "Teil 7.pca": "[Geometry]\nFDD=80.0\nFOD=20.0\nVoxelSizeX=0.05\n[CT]\nNumberImages=60\n"
    "RotationSector=360.0\n[Image]\nDimX=48\nFreeRay=60000\n",
}
SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide": lambda text: text.encode("utf-16"),
    "commas": lambda text: text.replace(".", ",").replace("=", " = ").encode(),
}


def scanner_folder(name, content):
    Path("run").mkdir()
    for view, frame in enumerate(FRAMES, 1):
        tifffile.imwrite(f"run/Teil 7_{view:04}.tif", frame)
    Path("run", name).write_bytes(content)


def check_cone(found, degrees=None):
    facts = [
        found.scan.geometry.as_attributes()[n]
        for n in ("source_origin", "source_detector", "pixel_size")
    ]
    np.testing.assert_allclose(facts, [20, 80, 0.2], rtol=1e-6)
    np.testing.assert_allclose(found.degrees, np.arange(60) * 6 if degrees is None else degrees)
    np.testing.assert_allclose(found.sinograms[30], FAN_LINES, atol=2e-4)
    # 2 atan(29.5 * 0.2 / 80); and 24 pixels out, a row's rays rise a pixel at 16.7 rows.
    assert "cone beam of 8.4 degrees" in found.notes and "slices 13-46" in found.notes


@pytest.mark.parametrize("name", SHEETS)
@pytest.mark.parametrize("how", SAVED)
def test_scanners(name, how):
    scanner_folder(name, SAVED[how](SHEETS[name]))
    check_cone(Read("run" if how == "plain" else f"run/{name}"))


def test_nikons_measured_angles_and_a_missing_file():
    scanner_folder("Teil 7.xtekct", SHEETS["Teil 7.xtekct"].encode())
    degrees = np.arange(60) * 6 + 0.125
    lines = (f"{view}:\t{angle:08.3f}" for view, angle in enumerate(degrees, 1))
    Path("run/Teil 7.ang").write_text("\n".join(["Proj\tAngle(deg)", *lines]))
    check_cone(Read("run"), degrees)
    Path("run/Teil 7_0009.tif").unlink()
    np.testing.assert_allclose(Read("run").degrees, np.delete(degrees, 8))


def test_a_scanners_file_that_lacks_a_distance():
    scanner_folder("Teil 7.pca", SHEETS["Teil 7.pca"].replace("FDD=80.0", "").encode())
    with pytest.raises(SliceReconError, match=r"Teil 7\.pca gives no FDD"):
        Read("run")


def test_a_zeiss_cone_beam():
    more = {"ImageInfo/StoRADistance": np.float32(-20), "ImageInfo/DtoRADistance": np.float32(60)}
    more |= {"ImageInfo/PixelSize": np.float32(50), "ReferenceData/DataType": np.uint32(10)}
    more["ReferenceData/Image"] = np.full(FRAMES.shape[1:], 60000, "<f4")
    check_cone(Read(save_zeiss("a.txrm", FRAMES, np.arange(60) * 6, **more)))
