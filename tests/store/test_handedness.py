"""A chiral object keeps its handedness, from a mirrored detector to every export."""

from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr

import slicerecon

pytestmark = pytest.mark.slow

# From the largest ball to the others in turn is a right-handed tripod, with z upwards.
BALLS, RADII = np.r_[np.zeros((1, 3)), 9 * np.eye(3)] - 4, np.array([3.8, 3.1, 2.4, 1.7])
SHEET = "SrcToObject=90\nSrcToDetector=180\nDetectorPixelSizeX=2\nAngularStep=6\nWhiteLevel=9000\n"
QUICK = {"method": "fbp", "center": 19.5, "middle_row": 15.5, "quiet": True}


@pytest.fixture
def nikon():
    """The object turns clockwise from above, and the columns run leftwards as the source sees."""
    across, down = np.meshgrid(np.arange(40) - 19.5, np.arange(32) - 15.5)
    rays = np.stack([-across, 0 * across + 90, -down], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    Path("t").mkdir()
    for view, a in enumerate(np.radians(-6 * np.arange(60))):
        turn = [[np.cos(a), np.sin(a), 0], [-np.sin(a), np.cos(a), 0], [0, 0, 1]]
        places = BALLS @ turn + [0, 90, 0]
        chords = np.sqrt((RADII**2 - (places**2).sum(axis=1) + (rays @ places.T) ** 2).clip(0))
        tifffile.imwrite(f"t/t_{view}.tif", (9000 * np.exp(-0.2 * chords.sum(-1))).astype("u2"))
    Path("t/t.xtekct").write_text(SHEET)
    return "t"


def tripod(volume):
    """The signed volume that the balls span, in (column, row, slice)."""
    labels = scipy.ndimage.label(np.asarray(volume) > 0.05)[0]
    by_size = np.argsort(-np.bincount(labels.ravel()))[1:5]
    middles = np.array(scipy.ndimage.center_of_mass(labels > 0, labels, by_size))[:, ::-1]
    return np.linalg.det(middles[1:] - middles[0]) / 9**3


def test_every_export_is_right_handed(nikon):
    result = slicerecon.reconstruct(nikon, "r.zarr", **QUICK)
    for name in ("v.nii", "v.tif", "v.h5", "v.mrc", "v.raw"):
        slicerecon.export(result, name)
    image = nibabel.load("v.nii")
    assert np.linalg.det(image.affine) > 0
    with h5py.File("v.h5") as file:
        volumes = [result.reconstruction, image.get_fdata().T, file["exchange/data"][:]]
    volumes += [tifffile.imread("v.tif"), mrcfile.read("v.mrc")]
    volumes.append(np.fromfile("v.raw", "<f4").reshape(32, 40, 40))
    assert list(map(tripod, volumes)) == pytest.approx([1] * 6, abs=0.1)
    part = slicerecon.reconstruct(nikon, region="5:30,3:20", **QUICK).reconstruction
    np.testing.assert_allclose(part, result.reconstruction[:, 5:30, 3:20], atol=1e-6)


def test_an_imported_scan_keeps_it_and_an_older_result_keeps_its_own(nikon):
    slicerecon.import_scan(nikon, "s.zarr", center=19.5, middle_row=15.5, quiet=True)
    assert tripod(slicerecon.reconstruct("s.zarr", quiet=True).reconstruction) > 0.9
    slicerecon.reconstruct(nikon, "old.zarr", mirror=False, **QUICK)
    zarr.open_array("old.zarr/status")[12:] = 0
    assert tripod(slicerecon.reconstruct(nikon, "old.zarr", **QUICK).reconstruction) < -0.9
