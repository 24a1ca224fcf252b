import csv
import re
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import slicerecon
from slicerecon import plot
from tests.helpers import Read, images, sinograms


@pytest.fixture
def result():
    image = nibabel.Nifti1Image(slicerecon.phantom(24, 3)[:, 4:].T, np.diag([0.5, 0.5, 3, 1]))
    image.header.set_xyzt_units("micron")
    nibabel.save(image, "v.nii")
    return slicerecon.reconstruct("v.nii", "r.zarr", views=20, quiet=True)


def test_a_part_of_a_result_keeps_its_scale(result):
    slicerecon.export(result.isel(slice=[0, 2], x=slice(None, None, 3)), "thin.nii")
    zooms = nibabel.load("thin.nii").header.get_zooms()
    np.testing.assert_allclose(zooms, [1.5e-3, 0.5e-3, 6e-3], rtol=1e-6)
    slicerecon.export(result.sel(slice=1), "one.tif")
    np.testing.assert_array_equal(tifffile.imread("one.tif").squeeze(), images("r.zarr")[1])
    with pytest.raises(slicerecon.SliceReconError, match="whole result"):
        slicerecon.export(result["reconstruction"], "array.tif")


def test_tiff_has_its_voxel_size(result, cli):
    cli("export", "r.zarr", "out/a.TIF")
    with tifffile.TiffFile("out/a.TIF") as file:
        np.testing.assert_array_equal(file.asarray(), result["reconstruction"])
        about = file.imagej_metadata
        assert (about["slices"], about["spacing"], about["unit"]) == (3, 3, "um")
        assert file.pages[0].resolution == (2, 2)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_lies_as_the_input_did(result, cli, name):
    cli("export", "r.zarr", name)
    image = nibabel.load(name)
    np.testing.assert_array_equal(image.get_fdata().T, result["reconstruction"])
    assert image.header.get_zooms() == pytest.approx((5e-4, 5e-4, 3e-3))
    assert image.header.get_xyzt_units()[0] == "mm"


def test_netcdf_holds_everything(result, cli):
    cli("export", "r.zarr", "a.nc")
    with xr.open_dataset("a.nc") as found:
        for name in result.variables:
            np.testing.assert_equal(found[name].values.tolist(), result[name].values.tolist())
        assert (
            found.attrs["method"] == "ba-gkb" and "empty" in found["status"].attrs["flag_meanings"]
        )


def test_csv_keeps_text_as_text(result, cli):
    zarr.open_array("r.zarr/message", mode="r+")[:] = ['=HYPERLINK("x")', "a,\n b", "-1+2"]
    cli("export", "r.zarr", "a.csv")
    with open("a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["message"] for row in rows] == ['\'=HYPERLINK("x")', "a,\n b", "'-1+2"]
    assert [float(row["rre"]) for row in rows] == result["rre"].values.tolist()
    assert (rows[2]["slice"], rows[2]["status"]) == ("2", "discrepancy")


def test_exports_overwrite_nothing_and_leave_nothing_half_made(result, cli, refused):
    Path("a.tif").write_text("mine")
    assert "--overwrite" in refused("export", "r.zarr", "a.tif")
    assert ".nii.gz" in refused("export", "r.zarr", "a.png")
    Path("r.zarr/reconstruction/c/1/0/0").write_bytes(b"spoilt")
    assert "cannot read" in refused("export", "r.zarr", "a.tif", "--overwrite")
    assert Path("a.tif").read_text() == "mine"


def test_the_result_is_an_ome_zarr_image(result):
    (image,) = zarr.open_group("r.zarr").attrs["ome"]["multiscales"]
    array = zarr.open_array(f"r.zarr/{image['datasets'][0]['path']}")
    assert tuple(axis["name"] for axis in image["axes"]) == array.metadata.dimension_names
    assert {axis["unit"] for axis in image["axes"]} == {"micrometer"}
    found = Read("r.zarr")
    np.testing.assert_array_equal(found.truth, images("r.zarr"))
    assert found.scan.geometry.as_attributes()["voxel_size"] == [3, 0.5, 0.5]


def test_a_measured_scans_voxels_follow_its_pixel_size():
    result = slicerecon.reconstruct(
        sinograms(2)[0], angles="0:180", pixel_size=0.25, max_iter=2, quiet=True
    )
    slicerecon.export(result.isel(slice=[1]), "a.tif")
    with tifffile.TiffFile("a.tif") as file:
        assert file.pages[0].resolution == (4, 4) and file.imagej_metadata["spacing"] == 0.25


@pytest.mark.parametrize("bits", [8, 16])
def test_whole_numbers_share_one_range_that_the_file_states(result, cli, bits):
    values = images("r.zarr")
    said = cli("export", "r.zarr", "a.tif", "--bits", bits).out
    with tifffile.TiffFile("a.tif") as file:
        numbers, about = file.asarray(), file.imagej_metadata
    low, high = map(float, about["range"].split(":"))
    assert numbers.dtype == f"u{bits // 8}" and f"0 is {low:g}" in said
    assert np.mean((values < low) | (values > high)) < 0.002
    restored = about["c0"] + about["c1"] * numbers
    np.testing.assert_allclose(restored, values.clip(low, high), atol=0.51 * about["c1"])
    cli("export", "r.zarr", "a.nii", "--bits", bits, "--range", "-0.1:0.5")
    restored = nibabel.load("a.nii").get_fdata().T
    np.testing.assert_allclose(restored, values.clip(-0.1, 0.5), atol=0.31 / (2**bits - 1))


def test_a_folder_has_a_tiff_for_each_slice_and_keeps_other_files(result, cli, refused):
    cli("export", "r.zarr", "out/")
    planes = [tifffile.imread(path) for path in sorted(Path("out").glob("*.tif"))]
    np.testing.assert_array_equal(planes, images("r.zarr"))
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in refused("export", "r.zarr", "out/")
    with pytest.warns(UserWarning, match="slice_00000.tif, from an earlier export, differs"):
        slicerecon.export(result.isel(slice=[2]), "out/", overwrite=True, bits=8)
    assert Path("out/notes.txt").exists() and len(list(Path("out").iterdir())) == 4
    assert [tifffile.imread(f"out/slice_0000{k}.tif").dtype for k in (1, 2)] == ["f4", "u1"]
    assert "--bits" in refused("export", "r.zarr", "a.tif", "--range", "0:1")


def test_a_slice_that_ends_during_the_export_is_reported_as_missing(result, cli, monkeypatch):
    assert "Warning" not in cli("export", "r.zarr", "whole.tif").err
    status = zarr.open_array("r.zarr/status", mode="r+")
    ended, status[1] = status[1], 0
    zarr.open_array("r.zarr/reconstruction", mode="r+")[1] = np.nan
    write = tifffile.imwrite

    def write_while_the_job_ends(*arguments, **options):
        write(*arguments, **options)
        status[1] = ended

    monkeypatch.setattr(tifffile, "imwrite", write_while_the_job_ends)
    assert "no image yet for 1 slice; it is NaN" in cli("export", "r.zarr", "early.tif").err
    assert np.isnan(tifffile.imread("early.tif")).all(axis=(1, 2)).tolist() == [False, True, False]


def test_what_is_no_result_is_refused_with_what_it_lacks(result):
    scan = slicerecon.open_scan("r.zarr/scan")
    for given, name, options, message in [
        (scan, "a.tif", {}, "has no `reconstruction`"),
        (scan, "a.nc", {"bin": 2}, "has no `reconstruction`"),
        (scan, "a.csv", {}, "has no `status`"),
        ({"a": scan}, "a.tif", {"bits": 8}, "a: the dataset has no `reconstruction`"),
        ({"a": np.zeros(3)}, "a.tif", {}, "a: export takes a whole result"),
        (result.isel(y=0), "a.tif", {}, "have no dimension `y`"),
        (result.isel(y=0), "a.nc", {"region": "0:2,0:2"}, "have no dimension `y`"),
        (result.isel(slice=slice(0)), "a.ome.zarr", {"slices": "0:2"}, "are empty along `slice`"),
        (result.drop_attrs(), "a.nii", {}, "lost its attribute `voxel_size`"),
    ]:
        with pytest.raises(slicerecon.SliceReconError, match=message):
            slicerecon.export(given, name, **options)
    assert not list(Path().glob("a*"))
    for given, message in [(scan, "no `status`"), ("r.zarr", "not a str"), ({}, "is empty")]:
        for use in (slicerecon.to_table, plot.images):
            with pytest.raises(slicerecon.SliceReconError, match=message):
                use(given)


def read_hdf5(name):
    with h5py.File(name) as file:
        about = file["exchange/data"].attrs
        values = file["exchange/data"][:] * about.get("scale_factor", 1)
        return values + about.get("add_offset", 0), about["element_size_um"]


def read_mrc(name):
    assert mrcfile.validate(name)
    with mrcfile.open(name) as file:
        line = re.findall(rb"-?\d[\d.e+-]*", file.header.label[1]) or (0, 1)
        sizes = np.array(file.voxel_size.tolist()[::-1]) / 1e4
        return float(line[0]) + float(line[1]) * file.data.astype(float), sizes


def read_raw(name):
    about = dict(
        line.split(" = ") for line in Path(name).with_suffix(".mhd").read_text().splitlines()
    )
    kind = {"MET_FLOAT": "<f4", "MET_USHORT": "<u2", "MET_UCHAR": "u1"}[about["ElementType"]]
    shape, sizes = (np.array(about[n].split(), float)[::-1] for n in ("DimSize", "ElementSpacing"))
    values = np.fromfile(about["ElementDataFile"], kind).reshape(shape.astype(int))
    slope, offset = (float(about[f"ElementToIntensityFunction{n}"]) for n in ("Slope", "Offset"))
    return offset + slope * values, 1e3 * sizes


@pytest.mark.parametrize(
    ("name", "read"), [("v.h5", read_hdf5), ("v.mrc", read_mrc), ("v.raw", read_raw)]
)
def test_files_for_segmentation_have_their_values_and_voxel_size(result, refused, name, read):
    wanted = result["reconstruction"].values
    for bits, steps in ((None, 1e6), (16, 65535), (8, 255)):
        ends = bits and (float(wanted.min()), float(wanted.max()))
        slicerecon.export(result, name, overwrite=True, bits=bits, range=ends)
        values, microns = read(name)
        np.testing.assert_allclose(values, wanted, rtol=0, atol=0.6 * np.ptp(wanted) / steps)
        np.testing.assert_allclose(microns, [3, 0.5, 0.5], rtol=1e-6)
    Path(f"scan-{name}").write_bytes(bytes(range(200)))
    assert "left alone" in refused("export", "r.zarr", f"scan-{name}", "--overwrite")


def test_a_circle_zeroes_only_what_is_outside_the_field_of_view(result, cli):
    slicerecon.export(
        result.assign(reconstruction=result["reconstruction"] + 1), "a.tif", circle=True
    )
    rows, columns = np.ogrid[:20, :24]
    inside = np.hypot(rows - 9.5, columns - 11.5) <= 12
    np.testing.assert_array_equal(tifffile.imread("a.tif"), (images("r.zarr") + 1) * inside)
    cli("export", "r.zarr", "b.tif", "--circle", "--region", "0:5,0:9")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), (images("r.zarr") * inside)[:, :5, :9])
