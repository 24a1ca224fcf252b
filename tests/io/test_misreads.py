"""Files that are easy to read wrongly without a word."""

from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile

import slicerecon
from slicerecon import SliceReconError
from tests.helpers import Read, relative, sinograms
from tests.io.test_formats import COUNTS, DARK, DEGREES, FLAT, LINES, PACKED, dataset, exchange

VIEWS = LINES.transpose(1, 0, 2)


def test_a_tiff_appended_in_blocks_of_any_length():
    for block in np.split(VIEWS, [7, 8, 20]):
        tifffile.imwrite("a.tif", block, append=True, photometric="minisblack")
    np.testing.assert_array_equal(Read("a.tif", angles="0:180").sinograms, LINES)


def test_each_file_of_an_ome_series_counts_once():
    Path("run").mkdir()
    planes = "".join(
        f'<TiffData FirstT="{k}"><UUID FileName="v{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(36)
    )
    sizes = (
        'SizeX="40" SizeY="5" SizeZ="1" SizeC="1" SizeT="36" DimensionOrder="XYZCT" Type="float"'
    )
    for k, frame in enumerate(VIEWS):
        header = f'<OME UUID="urn:uuid:{k}"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(f"run/v{k}.ome.tif", frame, description=header, metadata=None)
    np.testing.assert_array_equal(Read("run", angles="0:180").sinograms, LINES)


@pytest.mark.parametrize("sample", ["flatworm", "dark_chocolate", "bright steel", "ref"])
def test_a_samples_name_makes_no_field(sample):
    Path("run").mkdir()
    frames = {f"{sample}_{k}": frame for k, frame in enumerate(COUNTS)} | {"flat": FLAT, "df": DARK}
    for name, frame in frames.items():
        tifffile.imwrite(f"run/{name}.tif", frame.astype("u2"))
    np.testing.assert_allclose(Read("run", angles="0:180").sinograms, LINES, atol=2e-4)


def test_frames_named_by_their_angle_pair_with_a_list_in_the_order_of_taking():
    Path("run").mkdir()
    for angle, frame in zip(DEGREES - 90, VIEWS, strict=True):
        tifffile.imwrite(f"run/tilt_{angle:.1f}.tif", frame)
    np.savetxt("taken.txt", np.random.default_rng(0).permutation(DEGREES - 90))
    found = Read("run", angles="taken.txt")
    np.testing.assert_array_equal(found.sinograms[:, np.argsort(found.degrees)], LINES)


def test_a_missing_part_of_a_virtual_dataset_is_named():
    layout = h5py.VirtualLayout(VIEWS.shape, "f4")
    for name, part in (("early.h5", slice(18)), ("late.h5", slice(18, 36))):
        with h5py.File(name, "w") as file:
            file["data"] = VIEWS[part]
        layout[part] = h5py.VirtualSource(name, "data", VIEWS[part].shape)
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(Read("all.h5", angles="0:180").sinograms, LINES)
    Path("late.h5").unlink()
    with pytest.raises(SliceReconError, match=r"late\.h5, which is missing"):
        Read("all.h5", angles="0:180")


@pytest.mark.parametrize(
    "stated",
    [
        {"instrument/objective/magnification": 5},
        {"instrument/objective/resolution": 1.3},
        {"sample/x_pixel_size": 1.3},
    ],
)
def test_the_pixel_is_that_at_the_sample(stated):
    with h5py.File(exchange()[0], "a") as file:
        file.update({f"measurement/{name}": value for name, value in stated.items()})
        file["measurement/instrument/detector/pixel_size"] = 6.5
    assert Read("a.h5").scan.geometry.as_attributes()["pixel_size"] == pytest.approx(1.3)


def test_frames_for_alignment_are_no_views():
    with h5py.File("a.nx", "w") as file:
        file["e/instrument/detector/data"] = np.concatenate([[DARK, FLAT], COUNTS, COUNTS[[9, 0]]])
        file["e/instrument/detector/image_key"] = [2, 1, *[0] * 38]
        file["e/instrument/detector/image_key_control"] = [2, 1, *[0] * 36, -1, -1]
        file["e/sample/rotation_angle"] = [0, 0, *DEGREES, 45, 0]
    np.testing.assert_allclose(Read("a.nx").sinograms, LINES, atol=2e-4)


def test_imods_bytes_are_unsigned():
    values = np.rint(255 * VIEWS / VIEWS.max()).astype("u1")
    mrcfile.write("a.mrc", values.view("i1"))
    header = np.memmap("a.mrc", "<i4", "r+", shape=256)
    header[[27, 38, 39]] = 0, int.from_bytes(b"IMOD", "little"), 0
    header.flush()
    found = Read("a.mrc", angles="0:180", signal="attenuation")
    np.testing.assert_array_equal(found.sinograms, values.transpose(1, 0, 2))


@pytest.mark.parametrize("version", [2, 3])
def test_packed_values_in_zarr(version):
    packed = dataset(("slice", "angle", "detector"))
    packed.to_zarr("a.zarr", zarr_format=version, encoding={"sinogram": PACKED}, consolidated=False)
    np.testing.assert_allclose(slicerecon.import_scan("a.zarr")["sinogram"], LINES, atol=1e-4)
    found, plain = (slicerecon.reconstruct(given, method="fbp") for given in ("a.zarr", packed))
    assert relative(found["reconstruction"], plain["reconstruction"]) < 1e-3


def test_a_volume_goes_out_where_it_came_in():
    volume = slicerecon.phantom(32, 4)[:, 3:].T
    affine = np.array([[0, -2, 0, 11], [2, 0, 0, -7], [0, 0, -3, 40], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(volume, affine), "v.nii")
    slicerecon.export(slicerecon.reconstruct("v.nii", noise=0, slices="1:"), "out.nii")
    back = nibabel.load("out.nii")
    np.testing.assert_allclose(back.affine @ [5, 6, 0, 1], affine @ [5, 6, 1, 1], atol=1e-4)
    np.testing.assert_allclose(back.affine[:3, :3], affine[:3, :3], atol=1e-5)
    assert relative(back.get_fdata(), volume[..., 1:]) < 0.3


def test_a_spreadsheets_table_with_units_and_remarks():
    lines, degrees = sinograms(1)
    rows = [f'{k};"wait;\nthen go";{str(a).replace(".", ",")}' for k, a in enumerate(degrees)]
    Path("a.csv").write_text("\n".join(["Run 4;;", "no;remark;theta", ";;deg", *rows, ";;"]))
    np.testing.assert_allclose(Read(lines, angles="a.csv").degrees, degrees)
