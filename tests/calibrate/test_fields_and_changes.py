"""Which flats a scan gets, and how a job knows its input again."""

import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import slicerecon
from slicerecon import SliceReconError
from slicerecon._io import stack
from tests.helpers import Read, sinograms

LINES, DEGREES = sinograms(3, 36, 40)
BEAM = 9000 * (1 + 0.1 * np.sin(np.arange(40)))
ARRAYS = {
    "exchange/data": 100 + BEAM * np.exp(-LINES).transpose(1, 0, 2),
    "exchange/theta": DEGREES,
    "exchange/data_white": np.broadcast_to(100 + BEAM, (4, 3, 40)),
    "exchange/data_dark": np.full((2, 3, 40), 100.0),
}
DATA, THETA, WHITE, DARK = ARRAYS


def write(path, *names, **others):
    with h5py.File(path, "w") as file:
        file.update({name: ARRAYS[name] for name in names} | others)
    return path


def nexus():
    frames = np.concatenate([ARRAYS[name] for name in (DARK, WHITE, DATA)])
    key = np.repeat([2, 1, 0], [2, 4, 36])
    return write("o.nx", data=frames, image_key=key, rotation_angle=np.pad(DEGREES, (6, 0)))


@pytest.mark.parametrize(
    "fields",
    [
        lambda: [write("o.h5", *ARRAYS)] * 2,
        lambda: [write("o.h5", WHITE, DARK)] * 2,
        lambda: [write("f.h5", WHITE), write("d.h5", DARK)],
        lambda: [nexus()] * 2,
        lambda: [f"{write('o.h5', a=ARRAYS[WHITE], b=ARRAYS[DARK])}:/{name}" for name in "ab"],
    ],
    ids=["scan", "fields", "apart", "nexus", "named"],
)
def test_of_another_file_its_fields_are_taken(fields):
    flat, dark = fields()
    found = Read(write("s.h5", DATA, THETA), flat=flat, dark=dark)
    np.testing.assert_allclose(found.sinograms, LINES, atol=1e-4)


@pytest.mark.slow
def test_workers_find_a_named_array(cli):
    fields = [f"{write('o.h5', *ARRAYS)}:/{name}" for name in (WHITE, DARK)]
    options = ("--flat", fields[0], "--dark", fields[1], "--workers", 1)
    cli("import", write("s.h5", DATA, THETA), "-o", "s.zarr", *options)
    np.testing.assert_allclose(slicerecon.open_scan("s.zarr")["sinogram"], LINES, atol=1e-4)


def test_projections_are_not_taken_for_flats():
    with pytest.raises(SliceReconError, match="holds projections but no flat fields"):
        Read(write("s.h5", DATA, THETA), flat=write("o.h5", DATA, THETA))


@pytest.mark.slow
@pytest.mark.parametrize("slab", [2**26, 2**12])
@pytest.mark.parametrize("changed", [DATA, WHITE])
def test_one_changed_value_is_found_and_a_copy_is_not(cli, monkeypatch, slab, changed):
    monkeypatch.setattr(stack, "SLAB_BYTES", slab)
    # As in a large input, of which the fingerprint takes only a few planes.
    monkeypatch.setattr("slicerecon._calibrate.fingerprints._ALL_BYTES", 0)
    monkeypatch.setattr("slicerecon._calibrate.fingerprints._PLANES", 2)
    options = ("-o", "r.zarr", "--method", "fbp")
    cli("submit", write("s.h5", *ARRAYS), *options)
    assert "Resuming: 3 of 3" in cli("submit", shutil.copy("s.h5", "copy.h5"), *options).err
    with h5py.File("copy.h5", "r+") as file:
        file[changed][2, 1, 17] += 1
    assert "held other data" in cli("submit", "copy.h5", *options, status=2).err


def test_a_folder_gets_no_slices_whose_numbers_repeat(scan, tmp_path):
    result = slicerecon.reconstruct(scan, method="fbp", quiet=True)
    with pytest.raises(SliceReconError, match="slice 0 comes more than once"):
        slicerecon.export(xr.concat([result, result], "slice"), "out/")
    assert not list(tmp_path.glob("out/*"))
