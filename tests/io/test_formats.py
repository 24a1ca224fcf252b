"""Every format, written by its own library, reads back as the arrays that went in."""

import re
import shutil
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr

import slicerecon
from slicerecon import SliceReconError
from slicerecon._calibrate import axes
from slicerecon._io import stack
from slicerecon._io.formats.npy import read as read_npy
from tests.helpers import Read, sinograms

LINES, DEGREES = sinograms()
DARK = 100 + np.arange(5 * 40).reshape(5, 40) % 7
FLAT = DARK + 30000 + 50 * np.arange(40)
COUNTS = np.rint(DARK + (FLAT - DARK) * np.exp(-LINES.transpose(1, 0, 2))).astype("u2")
VOLUME = (200 * slicerecon.phantom(24, 5)[:, 2:]).astype("u1")
SPREAD = {"angles": "0:180"}


def exchange(name="a.h5", dtype="u2", theta=DEGREES, units="degrees", **options):
    with h5py.File(name, "w") as file:
        file.create_dataset("exchange/data", data=COUNTS.astype(dtype), **options)
        file["exchange/data_white"] = np.array([FLAT - 9, FLAT + 9], dtype)
        file["exchange/data_dark"] = np.array([DARK], dtype)
        file["exchange/theta"] = theta
        file["exchange/theta"].attrs["units"] = units
    return name, {}


def blosc_exchange():
    import hdf5plugin

    return exchange(**hdf5plugin.Blosc())


def nexus(external=False):
    key = np.array([2, 1, *[0] * 20, 1, 3, *[0] * 16, 1, 2], float)
    frames, angles = np.zeros((len(key), 5, 40), "u2"), np.zeros(len(key))
    frames[key == 0], frames[key == 1], frames[key == 2], angles[key == 0] = (
        COUNTS,
        FLAT,
        DARK,
        DEGREES,
    )
    Path("run").mkdir()
    with h5py.File("run/pixels.h5", "w") as pixels, h5py.File("run/a.NXS", "w") as file:
        pixels["frames"] = frames
        file["entry/instrument/detector/data"] = (
            h5py.ExternalLink("pixels.h5", "frames") if external else frames
        )
        file["entry/instrument/detector/image_key"] = key
        file["entry/sample/rotation_angle"] = np.radians(angles)
        file["entry/sample/rotation_angle"].attrs["units"] = "rad"
        file["entry/data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
        file["entry/monitor/data"] = h5py.ExternalLink("gone.h5", "data")
        file["entry/loop"] = file["entry"]
    return "run/a.NXS", {}


def any_hdf5():
    with h5py.File("a.hdf", "w") as file:
        file["one/pixels"], file["two/pixels"], file["two/beam"] = VOLUME, COUNTS, FLAT
        file["two/off"], file["two/motor"] = DARK, DEGREES
    return "a.hdf", {
        "dataset": "/two/pixels",
        "flat": "two/beam",
        "dark": "/two/off",
        "angles": "two/motor",
    }


def tiff_folder(folder="Größe é 1", ending=".TIF"):
    Path(folder).mkdir()
    for index, frame in enumerate(COUNTS):
        tifffile.imwrite(f"{folder}/p_{index}{ending}", frame, byteorder="<>"[index % 2])
    for name, frame in (("flat_1", FLAT), ("Dark", DARK), ("preview", VOLUME[0])):
        tifffile.imwrite(f"{folder}/{name}.tif", frame.astype("f"))
    for stray in ("Thumbs.db", "._p_1.tif", "notes.txt"):
        Path(folder, stray).write_text("not an image")
    np.savetxt(f"{folder}/angles.txt", DEGREES)
    return folder, {}


def tiff_pattern():
    tiff_folder("t", ".tiff")
    return "t/p_*.tiff", SPREAD | {"flat": "t/flat_*.tif", "dark": "t/Dark.tif"}


def tiff_subfolders():
    for folder, frames in (("tomo", COUNTS), ("flats", [FLAT, FLAT]), ("dark", [DARK])):
        Path("s", folder).mkdir(parents=True)
        for index, frame in enumerate(frames):
            tifffile.imwrite(f"s/{folder}/image{index:03}.tif", frame.astype("u2"))
    return "s", SPREAD


def tiff_pages(**options):
    tifffile.imwrite("a.tiff", LINES.transpose(1, 0, 2), **options)
    return "a.tiff", SPREAD


def tiff_appended():
    for frame in LINES.transpose(1, 0, 2):
        tifffile.imwrite("a.tif", frame, append=True)
    return "a.tif", SPREAD


def tiff_sinograms():
    Path("s").mkdir()
    for index, sinogram in enumerate(LINES):
        tifffile.imwrite(f"s/sino_{index}.tif", sinogram)
    return "s", SPREAD


def mrc(dtype="<f4"):
    mrcfile.write("a.MRC", LINES.transpose(1, 0, 2).astype(dtype))
    np.savetxt("a.tlt", DEGREES, "%8.2f")
    return "a.MRC", {}


def matlab_5():
    scipy.io.savemat(
        "a.mat", {"sino": LINES.transpose(2, 1, 0), "theta": DEGREES}, do_compression=True
    )
    return "a.mat", {}


def save_matlab_7(name, **variables):
    with h5py.File(name, "w", userblock_size=512) as file:
        file.update({key: np.atleast_2d(value).T for key, value in variables.items()})
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def matlab_7():
    save_matlab_7("a.mat", sinogram=LINES, angles=np.radians(DEGREES))
    return "a.mat", {}


def npy(order=(0, 1, 2), form=lambda values: values, **options):
    np.save("a.npy", form(LINES.transpose(order)))
    return "a.npy", SPREAD | options


def npz(save):
    save("a.npz", projections=COUNTS, flats=FLAT[None], darks=DARK, angles=DEGREES)
    return "a.npz", {}


def dataset(order=("detector", "slice", "angle")):
    angle = xr.Variable("angle", DEGREES, {"units": "deg"})
    return xr.Dataset({"sinogram": (axes.SCAN, LINES)}, {"angle": angle}).transpose(*order)


def xarray_zarr(version):
    dataset().chunk(angle=7, detector=11).to_zarr("a.zarr", zarr_format=version, consolidated=False)
    return "a.zarr", {}


def netcdf(engine, **encoding):
    dataset().to_netcdf("a.nc", engine=engine, encoding={"sinogram": encoding})
    return "a.nc", {}


PACKED = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 1, "_FillValue": -32768}
SCANS = {
    "exchange": exchange,
    "exchange big-endian": lambda: exchange("É b.H5", ">i4", compression="gzip", chunks=(1, 5, 40)),
    "exchange radians": lambda: exchange(
        dtype="f8", theta=np.radians(DEGREES), units=np.bytes_("radians")
    ),
    "exchange blosc": blosc_exchange,
    "nexus": nexus,
    "nexus external": lambda: nexus(external=True),
    "any hdf5": any_hdf5,
    "tiff folder": tiff_folder,
    "tiff pattern": tiff_pattern,
    "tiff subfolders": tiff_subfolders,
    "tiff pages": lambda: tiff_pages(byteorder=">"),
    "tiff lzw": lambda: tiff_pages(compression="lzw", bigtiff=True),
    "tiff imagej": lambda: tiff_pages(imagej=True, truncate=True),
    "tiff appended": tiff_appended,
    "tiff sinograms": tiff_sinograms,
    "mrc": mrc,
    "mrc big-endian": lambda: mrc(">f4"),
    "matlab 5": matlab_5,
    "matlab 7.3": matlab_7,
    "npy": npy,
    "npy projections": lambda: npy((1, 0, 2)),
    "npy detector first": lambda: npy((2, 1, 0)),
    "npy fortran": lambda: npy(form=lambda values: np.asfortranarray(values, ">f8")),
    "npy spare axis": lambda: npy(form=lambda values: values[None]),
    "npy named": lambda: npy((2, 0, 1), axes="detector, slice, Angle"),
    "npy transmission": lambda: npy(form=lambda values: np.exp(-values)),
    "npy counts": lambda: npy(form=lambda values: np.rint(50000 * np.exp(-values)).astype("u2")),
    "npz": lambda: npz(np.savez),
    "npz compressed": lambda: npz(np.savez_compressed),
    "zarr 2": lambda: xarray_zarr(2),
    "zarr 3": lambda: xarray_zarr(3),
    "netcdf 4": lambda: netcdf("h5netcdf"),
    "netcdf 4 packed": lambda: netcdf("h5netcdf", **PACKED),
    "netcdf 3 packed": lambda: netcdf("scipy", **PACKED),
    "dataset": lambda: (dataset(), {}),
    "data array": lambda: (dataset()["sinogram"].chunk(angle=5), {}),
    "array": lambda: (LINES, {"angles": np.radians(DEGREES)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("write", SCANS.values(), ids=SCANS)
@pytest.mark.parametrize("slab", [stack.SLAB_BYTES, 1000], ids=["in memory", "spooled"])
def test_scans(write, slab, monkeypatch):
    monkeypatch.setattr(stack, "SLAB_BYTES", slab)
    given, options = write()
    found = Read(given, **options)
    np.testing.assert_allclose(found.sinograms, LINES, atol=2e-4)
    np.testing.assert_allclose(found.degrees, DEGREES, atol=1e-6)
    assert found.centers.tolist() == [19.5] * 5


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_one_sinogram(turn):
    tifffile.imwrite("one.tif", turn(LINES[0]))
    np.testing.assert_array_equal(Read("one.tif", **SPREAD).sinograms, LINES[:1])


def bare_zarr(version):
    zarr.create_array("v.zarr", data=VOLUME, zarr_format=version)
    return "v.zarr"


def ome_zarr(version):
    group = zarr.open_group("v.zarr", zarr_format=version)
    for name, values in (("0", VOLUME), ("1", VOLUME[:, ::2, ::2])):
        group.create_array(name, data=values[None, None])
    scale = [{"type": "scale", "scale": [1, 1, 3, 0.5, 0.5]}]
    levels = [{"path": name, "coordinateTransformations": scale} for name in "01"]
    images = {
        "multiscales": [
            {"axes": [{"name": n, "unit": "micrometer"} for n in "tczyx"], "datasets": levels}
        ]
    }
    group.attrs.update(images if version == 2 else {"ome": images})
    return "v.zarr"


def nifti(name):
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, np.diag([0.5, 0.5, 3, 1])), name)
    return name


def dicom(series=1):
    Path("d").mkdir(exist_ok=True)
    for index, image in enumerate(VOLUME):
        file = pydicom.Dataset()
        file.SOPClassUID, file.Modality = pydicom.uid.MRImageStorage, "MR"
        file.SeriesInstanceUID, file.SeriesNumber = f"1.2.{series}", series
        file.ImageOrientationPatient, file.ImagePositionPatient = (
            [1, 0, 0, 0, 1, 0],
            [0, 0, 3 * index - 7],
        )
        file.PixelSpacing, file.RescaleSlope, file.RescaleIntercept = [0.5, 0.5], 0.5, -10
        file.set_pixel_data(image.astype("u2") * 2 + 20, "MONOCHROME2", 16)
        file.save_as(f"d/IM{series}{index * 3 % 5}", enforce_file_format=True)
    Path("d/README").write_text("stray")
    return "d"


def saved(save, name, *values):
    save(name, *values)
    return name


VOLUMES = {
    "zarr 2": lambda: bare_zarr(2),
    "zarr 3": lambda: bare_zarr(3),
    "ome 0.4": lambda: ome_zarr(2),
    "ome 0.5": lambda: ome_zarr(3),
    "nifti": lambda: nifti("v.nii"),
    "nifti gz": lambda: shutil.move(nifti("v.nii.gz"), "V.NII.GZ"),
    "dicom": dicom,
    "npy": lambda: saved(np.save, "v.npy", VOLUME),
    "tiff": lambda: saved(tifffile.imwrite, "v.tif", VOLUME),
    "mrc": lambda: saved(mrcfile.write, "v.mrc", VOLUME),
    "matlab": lambda: saved(scipy.io.savemat, "v.mat", {"v": VOLUME, "map": np.ones((256, 3))}),
    "named": lambda: xr.DataArray(VOLUME, dims=("z", "y", "x")).transpose("x", "z", "y"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VOLUMES)
def test_volumes(name):
    found = Read(VOLUMES[name]())
    np.testing.assert_array_equal(found.truth, VOLUME)
    assert "taken as an image volume" in found.notes.splitlines()[0] and "--angles" in found.notes
    if name.startswith(("ome", "nifti", "dicom")):
        assert found.scan.geometry.as_attributes()["voxel_size"] == [3, 0.5, 0.5]


@pytest.mark.parametrize(
    "save", [lambda name, **arrays: scipy.io.savemat(name, arrays), save_matlab_7]
)
def test_mristack_has_its_slices_last(save):
    volume = (255 * slicerecon.phantom(32, 21)).astype("u1")
    save("mristack.mat", mristack=volume.transpose(1, 2, 0))
    np.testing.assert_array_equal(Read("mristack.mat").truth, volume)


def cut(name, keep=0.6):
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(keep * len(content))])
    return name


def huge_hdf5():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (10**6,) * 3, "f4", chunks=(1, 64, 64))
    return "a.h5"


def huge_header(name, offset, packed):
    with open(name, "r+b") as file:
        file.seek(offset)
        file.write(packed)
    return name


def lost_virtual():
    layout = h5py.VirtualLayout(VOLUME.shape, "u1")
    layout[:] = h5py.VirtualSource("part_7.h5", "data", VOLUME.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    return "a.h5"


def without(name, *paths):
    for path in paths:
        Path(path).unlink()
    return name


def odd_tiff():
    tifffile.imwrite(f"{tiff_folder('t')[0]}/p_7.TIF", VOLUME[0])
    return "t"


BAD = {
    "there is no file or folder": lambda: "nothing.h5",
    "no file matches": lambda: "p_*.tif",
    "is empty": lambda: saved(lambda name: Path(name).touch(), "a.h5"),
    "in no known format": lambda: saved(lambda name: Path(name).write_text("hello"), "a.tif"),
    "holds no TIFF or DICOM": lambda: saved(lambda name: Path(name).mkdir(), "a.zarr"),
    "cut short": lambda: cut(saved(np.save, "a.npy", VOLUME)),
    "cannot read a.h5": lambda: cut(exchange()[0]),
    "cannot read a.nii.gz": lambda: cut(nifti("a.nii.gz"), 0.8),
    "the limits are": huge_hdf5,
    "claims 100000 x 100000 x 100000": lambda: huge_header(
        mrc()[0], 0, struct.pack("<3i", *[10**5] * 3)
    ),
    "claims 30000 x 30000 x 30000": lambda: huge_header(
        nifti("a.nii"), 42, struct.pack("<3h", *[30000] * 3)
    ),
    "complex": lambda: saved(np.save, "a.npy", VOLUME * 1j),
    "object": lambda: saved(np.save, "a.npy", np.array([{}, {}])),
    "2 or 3 axes": lambda: saved(np.save, "a.npy", np.ones((2, 3, 4, 5))),
    "shape is 0 x 4 x 4": lambda: saved(np.save, "a.npy", np.ones((0, 4, 4))),
    "neither grey nor RGB": lambda: saved(
        lambda name: tifffile.imwrite(
            name, np.ones((9, 9, 4), "u1"), photometric="separated", metadata=None
        ),
        "a.tif",
    ),
    "choose one with --dataset": lambda: any_hdf5()[0],
    "DICOM series 1 .*, 2": lambda: dicom(1) and dicom(2),
    "part_7.h5, which is missing": lost_virtual,
    "pixels.h5, which is missing": lambda: without(nexus(external=True)[0], "run/pixels.h5"),
    "p_7.TIF is 22 x 24": odd_tiff,
    "36 values but the scan has 35": lambda: without(tiff_folder("t")[0], "t/p_35.TIF"),
    "flat or dark fields, but has no angles": lambda: without(tiff_folder("t")[0], "t/angles.txt"),
    "sinogram, but has no angles": lambda: saved(
        lambda name: np.savez(name, sinogram=LINES), "a.npz"
    ),
    "detector axis, but has no angles": lambda: saved(
        dataset().drop_vars("angle").to_netcdf, "a.nc"
    ),
    "looks like degrees": lambda: exchange(units="rad")[0],
    "35 values but the scan has 36": lambda: exchange(theta=DEGREES[:-1])[0],
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused_for_their_cause(message, refused):
    assert re.search(message, refused("submit", BAD[message](), "-o", "out.zarr"))


def test_a_missing_projection_is_pointed_out():
    folder = without(tiff_folder("t")[0], "t/p_9.TIF")
    assert "gap after p_8.TIF" in Read(folder, **SPREAD).notes


def test_axes_that_nothing_settles_name_the_flag():
    noise = np.random.default_rng(0).standard_normal((20, 20, 30))
    with pytest.raises(SliceReconError, match="--axes"):
        Read(noise, angles=np.arange(20) * 9)
    with pytest.raises(SliceReconError, match="--axes is angle,detector but"):
        Read(noise, angles=np.arange(20) * 9, axes="angle,detector")


def test_fields_in_the_folder_above_are_named_and_can_be_declined():
    Path("run").mkdir()
    for index, frame in enumerate(LINES.transpose(1, 0, 2)):
        tifffile.imwrite(f"run/p_{index}.tif", frame, photometric="minisblack")
    tifffile.imwrite("flat.tif", FLAT.astype("f"), photometric="minisblack")
    with pytest.raises(SliceReconError, match=r"flat\.tif it has .* --axes slice,y,x"):
        Read("run")
    with pytest.raises(SliceReconError, match="corrected already"):
        Read("run", **SPREAD)
    np.testing.assert_allclose(Read("run", flat="none", **SPREAD).sinograms, LINES, atol=1e-6)
    assert "flat from the array" in Read("run", flat=np.ones(FLAT.shape), **SPREAD).notes


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_threads_that_share_an_archive_each_read_their_own_frames(save):
    values = np.random.default_rng(0).integers(0, 60000, (24, 30, 200), "u2")
    save("a.npz", data=values)
    data, wanted = read_npy(Path("a.npz"), None).data, list(range(24)) * 8
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: data.read(0, slice(k, k + 1))[0], wanted))
    np.testing.assert_array_equal(found, values[wanted])
