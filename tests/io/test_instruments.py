"""The files of neutron sources, the ESRF and laboratory scanners."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import olefile
import pytest
import tifffile
from astropy.io import fits
from fabio.edfimage import EdfImage

from benchmarks import ellipses
from slicerecon import FanGeometry, SliceReconError
from slicerecon._io.formats import zeiss
from slicerecon._io.opening import open_source
from tests.helpers import Read
from tests.io.ole import write_ole
from tests.io.test_formats import COUNTS, DARK, DEGREES, FLAT, LINES, VOLUME, cut, without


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


def scanner_folder(name, content, sign=1, prefix="Teil 7_"):
    """`sign` is that of the stage's turn in our sense."""
    Path("run").mkdir(exist_ok=True)
    for view in range(60):
        tifffile.imwrite(f"run/{prefix}{view + 1:04}.tif", FRAMES[sign * view])
    Path("run", name).write_bytes(content)


def check_cone(found, sign=1, first=0):
    facts = [
        found.scan.geometry.as_attributes()[n]
        for n in ("source_origin", "source_detector", "pixel_size")
    ]
    np.testing.assert_allclose(facts, [20, 80, 0.2], rtol=1e-6)
    np.testing.assert_allclose(found.degrees, first + sign * np.arange(60) * 6)
    np.testing.assert_allclose(found.sinograms[30], FAN_LINES[sign * np.arange(60)], atol=2e-3)
    # 2 atan(29.5 * 0.2 / 80).
    assert "Cone: 8.44 degrees" in found.notes
    assert "direction" not in found.notes


@pytest.mark.slow
@pytest.mark.parametrize("name", SHEETS)
@pytest.mark.parametrize("how", SAVED)
def test_scanners(name, how):
    sign = -1 if name.endswith("xtekct") else 1
    scanner_folder(name, SAVED[how](SHEETS[name]), sign)
    check_cone(Read("run" if how == "plain" else f"run/{name}"), sign)


@pytest.mark.parametrize(("stated", "sign"), [("CW", -1), ("CC", 1)])
def test_brukers_log_says_which_way_the_stage_turns(stated, sign):
    scanner_folder("a.log", f"{SHEETS['Teil 7_.log']}Rotation Direction={stated}".encode(), sign)
    check_cone(Read("run"), sign)


@pytest.mark.slow
@pytest.mark.parametrize("counted", [1, -1])
def test_nikons_measured_angles_and_a_missing_file(counted):
    scanner_folder("Teil 7.xtekct", SHEETS["Teil 7.xtekct"].encode(), -1)
    degrees = np.arange(60) * 6 + 0.125
    lines = (f"{view}:\t{counted * angle:08.3f}" for view, angle in enumerate(degrees, 1))
    Path("run/Teil 7.ang").write_text("\n".join(["Proj\tAngle(deg)", *lines]))
    check_cone(Read("run"), -1, -0.125)
    Path("run/Teil 7_0009.tif").unlink()
    np.testing.assert_allclose(Read("run").degrees, -np.delete(degrees, 8))


@pytest.mark.slow
@pytest.mark.parametrize("joint", ["", "_"])
def test_an_oversize_scan_is_read_a_part_at_a_time(joint):
    for log, part, sign in (("fish", 0, 1), ("fish~00", 0, 1), ("fish~01", 1, -1)):
        text = SHEETS["Teil 7_.log"].replace("Teil 7_", f"fish~0{part}{joint}")
        text += "Rotation Direction=CW" * (sign < 0)
        scanner_folder(f"{log}.log", text.encode(), sign, f"fish~0{part}{joint}0000")
    for whole in ("run", "run/fish.log"):
        with pytest.raises(SliceReconError, match=r"oversize scan.* 'run/fish~00.log'"):
            Read(whole)
    check_cone(Read("run/fish~01.log"), -1)
    check_cone(Read("run/fish~01*.tif"), -1)


def test_a_name_with_symbols_picks_its_own_run():
    text = SHEETS["Teil 7_.log"].replace("Teil 7_", "\u2116 5 \u00b5m_")
    scanner_folder("a.log", text.encode(), prefix="\u2116 5 \u00b5m_")
    scanner_folder("b.txt", b"", -1)
    check_cone(Read("run/a.log"))


def test_a_spiral_scan_is_refused():
    scanner_folder("a.log", f"{SHEETS['Teil 7_.log']}Scanning Trajectory=SPIRAL".encode())
    with pytest.raises(SliceReconError, match="spiral scan"):
        Read("run")


def test_a_scanners_file_that_lacks_a_distance():
    scanner_folder("Teil 7.pca", SHEETS["Teil 7.pca"].replace("FDD=80.0", "").encode())
    with pytest.raises(SliceReconError, match=r"Teil 7\.pca gives no FDD"):
        Read("run")


def test_a_zeiss_cone_beam():
    more = {"ImageInfo/StoRADistance": np.float32(-20), "ImageInfo/DtoRADistance": np.float32(60)}
    more |= {"ImageInfo/PixelSize": np.float32(50), "ReferenceData/DataType": np.uint32(10)}
    more["ReferenceData/Image"] = np.full(FRAMES.shape[1:], 60000, "<f4")
    frames = FRAMES[-np.arange(60)]
    check_cone(Read(save_zeiss("a.txrm", frames, np.arange(60) * 6, **more)), -1)


def test_a_large_zeiss_file_is_opened_once(monkeypatch):
    opened, open_file = [], olefile.OleFileIO
    monkeypatch.setattr(zeiss, "_KEPT_OPEN_FROM", COUNTS.nbytes)
    monkeypatch.setattr(
        olefile, "OleFileIO", lambda *a, **k: opened.append(open_file(*a, **k)) or opened[-1]
    )
    stack = open_source(save_zeiss("a.txrm", COUNTS, DEGREES)).data
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(stack.read, [0] * 36, [slice(k, k + 1) for k in range(36)]))
    np.testing.assert_array_equal(np.concatenate(frames), COUNTS)
    assert len(opened) == 1
    del stack
    assert opened[0].fp.closed


INFO = "Energy= 19\nPrefix= rock7\nScanRange= 180\nTOMO_N= 36\nDistance= 50\nPixelSize= 0.65\n"


def esrf_folder():
    """The beam fades by a fifth, and three return views follow the scan."""
    Path("run").mkdir()
    fade = 1 - 0.2 * (np.arange(36)[:, None, None] + 0.5) / 36
    views = np.rint(DARK + (COUNTS - DARK) * fade)
    frames = {f"rock7{k:04}": frame for k, frame in enumerate([*views, *COUNTS[[0, 18, 0]]])}
    frames |= {"refHST0000": FLAT, "refHST0036": np.rint(DARK + 0.8 * (FLAT - DARK)), "dark": DARK}
    for name, frame in frames.items():
        save_edf(f"run/{name}.edf", frame)
    Path("run/rock7.info").write_text(INFO)
    return "run"


@pytest.mark.parametrize(
    ("given", "angles"),
    [("run", None), ("run/rock7.info", None), ("run", "0:180"), ("run", [*DEGREES, 180, 90, 0])],
)
def test_the_esrfs_info_file(given, angles):
    esrf_folder()
    found = Read(given, angles=angles, air="none")
    np.testing.assert_allclose(found.sinograms, LINES, atol=5e-4)
    np.testing.assert_allclose(found.degrees, DEGREES)
    assert found.scan.geometry.bin_size == 0.65 and "Warning" not in found.notes


def test_an_esrf_scan_that_lacks_files():
    found = Read(without(esrf_folder(), "run/rock70000.edf", "run/rock70020.edf"))
    np.testing.assert_allclose(found.degrees, np.delete(DEGREES, [0, 20]))
    assert "2 of them are missing" in found.notes
