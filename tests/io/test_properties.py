"""Seeded trials: any scan reads back the same, and any text gives a value or a plain error."""

import contextlib
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage
from PIL import Image

from slicerecon import SliceReconError, SolverSettings
from slicerecon._io import stack
from slicerecon._io.angle_files import read_angle_file
from slicerecon._io.formats.esrf import read_info
from slicerecon._io.formats.mrc import read_mdoc
from slicerecon._io.formats.scanners import read_scanner
from slicerecon._io.sheets import Sheet
from slicerecon._settings import ExportSettings, ReadingSettings, select
from slicerecon._tasks.plans import make_plan
from tests.helpers import Read
from tests.io.test_formats import save_matlab_7
from tests.io.test_instruments import INFO, SHEETS, save_zeiss
from tests.io.test_tilt_series import mdoc_text, save_berkeley, save_velox

pytestmark = pytest.mark.slow

TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8")


def chunks_for(values, random):
    return tuple(int(random.integers(1, size + 1)) for size in values.shape)


def hdf5(name, values, random):
    options = {"chunks": chunks_for(values, random), "compression": random.choice([None, "gzip"])}
    with h5py.File(name, "w") as file:
        file.create_dataset("a/b", data=values, **(options if random.random() < 0.7 else {}))


def tiff(name, values, random):
    options = {
        "compression": random.choice([None, "zlib"]),
        "byteorder": str(random.choice([*"<>"])),
    }
    tifffile.imwrite(name, values, photometric="minisblack", **options)


def in_files(save, ending):
    def write(name, values, random):
        Path(name).mkdir()
        for index, plane in enumerate(values, random.integers(9)):
            save(f"{name}/im{index}{ending}", plane, random)

    return write


def fits_file(name, values, random):
    fits.writeto(name, values)


def edf(name, values, random):
    EdfImage(data=values).write(name)


def png(name, values, random):
    channels = [values] * int(random.choice([1, 3]))
    Path(name).write_bytes(imagecodecs.png_encode(np.stack(channels, -1)))


def colour_tiff(name, values, random):
    tifffile.imwrite(name, np.stack([values] * 3, -1), compression=random.choice([None, "zlib"]))


WRITERS = {
    "a.h5": (hdf5, TYPES),
    "a.tif": (tiff, TYPES),
    "a.fits": (fits_file, TYPES),
    "tiffs": (in_files(tiff, ".tif"), TYPES),
    "fitses": (in_files(fits_file, ".fit"), TYPES),
    "edfs": (in_files(edf, ".edf"), TYPES),
    "pngs": (in_files(png, ".png"), ("u1", "u2")),
    "bmps": (in_files(lambda n, v, r: Image.fromarray(v).save(n), ".bmp"), ("u1",)),
    "colour.tif": (colour_tiff, ("u1", "u2")),
    "a.emd": (lambda n, v, r: save_berkeley(n, v, np.arange(len(v))), TYPES),
    "b.emd": (lambda n, v, r: save_velox(n, v, np.arange(v.shape[2])), TYPES),
    "a.npy": (lambda n, v, r: np.save(n, np.asarray(v, order=r.choice([*"CF"]))), (*TYPES, ">f4")),
    "a.npz": (lambda n, v, r: np.savez_compressed(n, v), TYPES),
    "a.zarr": (lambda n, v, r: zarr.create_array(n, data=v, chunks=chunks_for(v, r)), TYPES),
    "a.mrc": (lambda n, v, r: mrcfile.write(n, v), ("i1", "i2", "u2", "f4")),
    "a.mat": (lambda n, v, r: scipy.io.savemat(n, {"v": v}), TYPES),
    "b.mat": (lambda n, v, r: save_matlab_7(n, v=v), TYPES),
    "a.nii.gz": (lambda n, v, r: nibabel.save(nibabel.Nifti1Image(v, np.eye(4)), n), TYPES),
    "a.txrm": (lambda n, v, r: save_zeiss(n, v), ("u2",)),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("seed", range(4))
def test_any_scan_reads_back_the_same(name, seed, monkeypatch):
    random, (write, types) = np.random.default_rng([seed, *name.encode()]), WRITERS[name]
    monkeypatch.setattr(stack, "SLAB_BYTES", int(random.choice([300, 2**20])))
    dtype, order = np.dtype(random.choice(types)), random.permutation(3)
    limits = np.iinfo(dtype if dtype.kind in "ui" else "i2")
    scan = random.uniform(limits.min, limits.max, random.integers(2, 12, 3)).astype(dtype)
    write(name, np.ascontiguousarray(scan.transpose(order)), random)
    axes = [("slice", "angle", "detector")[axis] for axis in order]
    found = Read(name, angles="0:180", axes=axes, signal="attenuation", center=1)
    np.testing.assert_array_equal(found.sinograms, scan.astype("f"))


def from_file(name, read):
    def parse(text):
        Path(name).write_bytes(text.encode(errors="surrogatepass"))
        read(Path(name))

    return parse


PLAN = '[[range]]\nslices = "0:3"\nmethod = "ab-gkb"\nmax_iter = 5\nparam = 0.1\n'
PARSERS = {
    "list": (from_file("a.txt", read_angle_file), "# degrees\n0\n1.5\n3e0\n"),
    "table": (from_file("a.csv", read_angle_file), 'n,angle,x\n,deg,\n1,0.5,"a"\n2,1.5,b\n'),
    "plan": (from_file("p.toml", lambda path: make_plan(path, SolverSettings(), 9)), PLAN),
    "info": (from_file("a.info", lambda path: read_info(Sheet.of(path))), INFO),
    "mdoc": (from_file("a.mdoc", read_mdoc), mdoc_text([0, 3, -3], lean=85.3)),
    "span": (lambda text: select(ReadingSettings(crop=text).crop, 50), "10:-20"),
    "spans": (lambda text: ReadingSettings(skip_views=text), "3,17,40:45"),
    "range": (lambda text: ExportSettings(bits=8, range=text), "-1e-3:0.5"),
    "spread": (lambda text: Read(np.ones((4, 5)), angles=text, signal="attenuation"), "0:180"),
} | {name: (from_file(name, read_scanner), text) for name, text in SHEETS.items()}
SCRAPS = [
    *"\n\r\t\0 ,;:=\"'[]{}#%-+.e09°\ufeff\udc80",
    "nan",
    "inf",
    "1e999",
    "9" * 5000,
    "[" * 3000,
]


@pytest.mark.parametrize("name", PARSERS)
def test_any_text_gives_a_value_or_a_plain_error(name):
    (parse, sound), random, refused = PARSERS[name], np.random.default_rng(0), 0
    parse(sound)
    for _ in range(40 if name == "spread" else 400):
        text = sound
        for _ in range(random.integers(1, 6)):
            first = random.integers(len(text) + 1)
            scrap = SCRAPS[random.integers(len(SCRAPS))] * random.integers(3)
            text = text[:first] + scrap + text[first + random.integers(4) :]
        refused += 1
        with contextlib.suppress(SliceReconError):
            parse(text)
            refused -= 1
    assert refused
