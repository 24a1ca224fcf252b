import os
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from distributed import Client, LocalCluster, get_worker

import slicerecon
from slicerecon._clusters.local import LOOPBACK
from slicerecon._export import pyramids
from tests.helpers import images
from tests.shifts import write_scan

FLAGS = {"method": "fbp", "pixel_size": 0.5, "quiet": True}


def means(values, factors):
    sizes = [size // factor for size, factor in zip(values.shape, factors, strict=True)]
    whole = values[tuple(slice(s * f) for s, f in zip(sizes, factors, strict=True))]
    return whole.reshape(np.column_stack([sizes, factors]).ravel()).mean((1, 3, 5), float)


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    scan = write_scan(tmp_path_factory.mktemp("export") / "a.h5", slices=9)
    return slicerecon.reconstruct(scan, slices="2:", **FLAGS).encoding["source"]


@pytest.fixture
def tall(monkeypatch):
    """Odd along every axis, and of several chunks, shards and tasks once those are made small."""
    monkeypatch.setattr(pyramids, "_CHUNK_SIDE", 4)
    monkeypatch.setattr(pyramids, "_SHARD_SIDE", 8)
    values = np.random.default_rng(0).random((19, 11, 21), "f")
    coordinates = {"slice": np.arange(19), "y": 5.0 - np.arange(11), "x": np.arange(21) - 10.0}
    about = {"voxel_size": [3, 2, 2], "image_pixel_size": 1, "image_shape": [11, 21]}
    variables = {"reconstruction": (("slice", "y", "x"), values)}
    return xr.Dataset(variables, coordinates, about | {"length_unit": "um"})


@pytest.mark.parametrize(("version", "bits"), [("0.5", None), ("0.4", 16)])
def test_a_pyramid_is_valid_and_another_reader_finds_its_means(tall, version, bits):
    import ngff_zarr
    from ome_zarr_models import v04, v05

    slicerecon.export(tall, "a.ome.zarr", ome=version, bits=bits, range=(0, 1))
    group = zarr.open_group("a.ome.zarr", mode="r")
    image = {"0.4": v04, "0.5": v05}[version].Image.from_zarr(group)
    assert group.metadata.zarr_format == {"0.4": 2, "0.5": 3}[version] and image
    window = group.attrs.get("ome", group.attrs)["omero"]["channels"][0]["window"]
    assert (window["start"], window["end"]) == (0, 65_535 if bits else 1)
    levels = ngff_zarr.from_ngff_zarr("a.ome.zarr").images
    assert [level.data.shape for level in levels] == [
        (19, 11, 21),
        (9, 5, 10),
        (4, 2, 5),
        (2, 1, 2),
    ]
    for number, level in enumerate(levels):
        factor, found = 2**number, np.asarray(level.data) / (65_535 if bits else 1)
        np.testing.assert_allclose(
            found, means(tall["reconstruction"].values, [factor] * 3), atol=3e-5
        )
        assert list(level.scale.values()) == [3 * factor, 2 * factor, 2 * factor]
        assert level.translation["x"] == 2 * tall["x"][:factor].mean()
        assert level.translation["y"] == -2 * tall["y"][:factor].mean()
        assert level.axes_units["z"] == "micrometer"


def test_workers_write_the_pyramid(place, monkeypatch):
    workers, write = [], pyramids._write_slab
    monkeypatch.setattr(
        pyramids, "_write_slab", lambda *a: workers.append(get_worker()) or write(*a)
    )
    with (
        LocalCluster(processes=False, n_workers=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        slicerecon.export(slicerecon.open_result(place), "a.ome.zarr", client=client)
    assert workers and zarr.open_array("a.ome.zarr/0").shards
    np.testing.assert_array_equal(zarr.open_array("a.ome.zarr/0"), images(place))


def break_off(monkeypatch, *arguments, **options):
    def fail(*_):
        raise OSError(28, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(slicerecon.SliceReconError, match="No space"),
    ):
        patch.setattr(pyramids, "_from_level", fail)
        slicerecon.export(*arguments, **options)


def test_a_pyramid_replaces_only_a_pyramid_and_only_when_whole(tall, place, monkeypatch, refused):
    small = tall.isel(slice=[0], y=[0, 1])
    slicerecon.export(small, "a.ome.zarr")
    break_off(monkeypatch, small.isel(y=[0]), "a.ome.zarr", overwrite=True)
    assert os.listdir() == ["a.ome.zarr"] and zarr.open_array("a.ome.zarr/0").shape == (1, 2, 21)
    assert "--overwrite" in refused("export", place, "a.ome.zarr")
    Path("a.ome.zarr/labels").mkdir()
    assert "holds labels" in refused("export", place, "a.ome.zarr", "--overwrite")
    zarr.save("b.ome.zarr", np.ones(3))
    assert "left alone" in refused("export", place, "b.ome.zarr", "--overwrite")
    assert "--ome" in refused("export", place, "a.tif", "--ome", "0.4")


def test_in_object_storage_an_unfinished_pyramid_is_no_image(tall, monkeypatch):
    small, url = tall.isel(slice=[0, 1], y=[0, 1]), f"memory://{Path.cwd().name}/a.ome.zarr"
    slicerecon.export(small, url)
    break_off(monkeypatch, small, url, overwrite=True)
    assert "ome" not in zarr.open_group(url, mode="r").attrs
    slicerecon.export(small, url, ome="0.4")
    group = zarr.open_group(url, mode="r")
    assert group.attrs["multiscales"][0]["version"] == "0.4"
    np.testing.assert_array_equal(group["0"], small["reconstruction"])


def test_every_export_takes_slices_a_region_and_binning(place, cli, refused):
    expected = means(images(place)[1:6, 4:21, 10:], [2, 2, 2])
    for name in ("a.ome.zarr", "a.tif", "a.nii", "a.nc", "a.csv", "out/"):
        cli("export", place, name, "--slices", "3:-1", "--region", "4:21,10:", "--bin", 2)
    files = [tifffile.imread(f"out/slice_0000{number}.tif") for number in (1, 2)]
    with xr.open_dataset("a.nc") as dataset:
        found = [zarr.open_array("a.ome.zarr/0"), tifffile.imread("a.tif"), files]
        for values in (*found, nibabel.load("a.nii").get_fdata().T, dataset["reconstruction"]):
            np.testing.assert_allclose(values, expected, atol=1e-7)
        assert dataset["x"][0] == slicerecon.open_result(place)["x"][10:12].mean()
    np.testing.assert_allclose(
        nibabel.load("a.nii").affine[:3], np.c_[np.eye(3), [5.25, 2.25, 1.75]]
    )
    assert len(Path("a.csv").read_text().splitlines()) == 1 + 5
    assert "from 2 to 8" in refused("export", place, "b.tif", "--slices", ":2")
    cli("export", place, "b.nc", "--bits", 8, "--range", "-1:1")
    with xr.open_dataset("b.nc") as dataset:
        assert dataset["reconstruction"].encoding["dtype"] == "u1"
        np.testing.assert_allclose(dataset["reconstruction"], images(place), atol=1.01 / 255)


def test_a_region_lies_where_it_does_in_the_whole(place):
    whole, region = slicerecon.open_result(place), "4:21,10:"
    part = slicerecon.reconstruct(
        whole.attrs["input"], "part.zarr", slices="2:", region=region, **FLAGS
    )
    for ending in (".nii", ".ome.zarr"):
        slicerecon.export(part, f"a{ending}")
        slicerecon.export(whole, f"b{ending}", region=region)
    np.testing.assert_allclose(nibabel.load("a.nii").affine, nibabel.load("b.nii").affine)
    a, b = (zarr.open_group(f"{n}.ome.zarr").attrs["ome"]["multiscales"][0] for n in "ab")
    assert a["datasets"] == b["datasets"]
    shift = a["datasets"][0]["coordinateTransformations"][1]["translation"]
    assert shift == [1, -whole["y"][4], whole["x"][10]]


def test_a_folder_is_exported_in_one_range_and_resumes(place, cli):
    for name in "ab":
        shutil.copytree(place, f"out/{name}.recon.zarr")
    dense = zarr.open_array("out/b.recon.zarr/reconstruction", mode="r+")
    dense[:] = 3 * dense[:]
    command = ("export", "out", "views.ome.zarr", "--bits", 16)
    cli(*command)
    shutil.copytree(place, "out/c.recon.zarr")
    assert "2 of 3 results are done already" in cli(*command).err
    groups = [zarr.open_group(f"views/{name}.ome.zarr") for name in "abc"]
    a, b, c = (group.attrs["slicerecon_export"] for group in groups)
    assert a == b == c and a["range"][1] > 2.9 * images(place).max()
    restored = a["add_offset"] + a["scale_factor"] * groups[2]["0"][:]
    np.testing.assert_allclose(restored, images(place), atol=a["scale_factor"])
    assert "--overwrite" in cli(*command, "--bin", 2, status=1).err


def test_results_that_the_shared_range_does_not_suit_are_warned_of(place, cli):
    def add(name, factor):
        shutil.copytree(place, f"out/{name}.recon.zarr")
        array = zarr.open_array(f"out/{name}.recon.zarr/reconstruction", mode="r+")
        array[:] = factor * array[:]

    add("a", 1), add("b", 3)
    command = ("export", "out", "views.tif", "--bits", 16)
    assert "Warning" not in cli(*command).err
    add("dense", 50)
    assert "clips dense (" in cli(*command).err
    said, greys = cli(*command, "--overwrite").err, tifffile.imread("views/a.tif")
    ends = re.search(r"greys go to a \((\d+) to (\d+)\), b \([^)]*\); .* one by one", said).groups()
    np.testing.assert_allclose(list(map(int, ends)), [greys.min(), greys.max()], atol=30)
    assert "Warning" not in cli(*command[:3], "--overwrite").err


def test_a_folder_of_tiffs_that_a_kill_left_empty_is_exported_again(place, cli):
    for name in "ab":
        shutil.copytree(place, f"out/{name}.recon.zarr")
    cli("export", "out", "views/")
    # A killed export leaves its files in a hidden folder.
    os.rename("views/b", "hidden")
    os.renames("hidden", "views/b/.partial-01234567")
    assert "1 of 2 results is done already" in cli("export", "out", "views/").err
    found = [tifffile.imread(file) for file in sorted(Path("views/b").glob("*.tif"))]
    np.testing.assert_array_equal(found, images(place))
