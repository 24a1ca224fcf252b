"""Electron tilt series: their angles, their axes and their vacuum."""

import json
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest

from benchmarks import ellipses
from slicerecon import ParallelGeometry, SliceReconError
from tests.helpers import Read, relative

TILTS = np.arange(-60, 61, 3.0)
GEOMETRY = ParallelGeometry(angles_rad=np.radians(TILTS), bins=64)
# From 0 outwards, on both sides in turn.
TAKEN = np.argsort(np.abs(TILTS - 0.1))


def series(*more):
    """As (view, row, bin): a particle that grows from row to row, and any more ellipses."""
    rows = [[(1, 3, -2, 8 + k, 14, 0.4), (2, 6, 5, 3, 2, k), *more] for k in range(10)]
    return np.stack([100 * ellipses.sinogram(row, GEOMETRY, 2) for row in rows], axis=1)


SIGNAL = series()


def check(found, order=slice(None), expected=SIGNAL):
    np.testing.assert_allclose(found.degrees, TILTS[order], atol=1e-4)
    np.testing.assert_allclose(found.sinograms, expected[order].transpose(1, 0, 2), atol=1e-3)


def mdoc_text(tilts, seconds=1, lean=0):
    head = f"ImageFile = D:\\data\\a.mrc\n\n[T =   Tilt axis angle = {lean}, binning = 4]\n\n"
    pairs = zip(*np.broadcast_arrays(tilts, seconds), strict=True)
    return head + "".join(
        f"[ZValue = {k}]\nTiltAngle = {tilt}\nRotationAngle = 175.3\nExposureTime = {time}\n\n"
        for k, (tilt, time) in enumerate(pairs)
    )


def with_mdoc(frames, *described, name="a.mrc.mdoc", **more):
    mrcfile.write("a.mrc", np.ascontiguousarray(frames), overwrite=True)
    Path(name).write_text(mdoc_text(*described, **more))
    return "a.mrc"


def save_berkeley(name, values, tilts, axis=0, first=1, unit="[deg]"):
    with h5py.File(name, "w") as file:
        group = file.create_group("data/series")
        group["data"], group.attrs["emd_group_type"] = values, 1
        for place in range(3):
            dim = group.create_dataset(
                f"dim{first + place}", data=tilts if place == axis else [0, 0.4]
            )
            dim.attrs["units"] = np.bytes_(unit if place == axis else "[n_m]")
    return name


def save_velox(name, values, degrees):
    image = {"PixelSize": {"width": "4e-10"}, "PixelUnitX": "m"}
    texts = [
        json.dumps({"Stage": {"AlphaTilt": str(tilt)}, "BinaryResult": image}).encode()
        for tilt in np.radians(degrees)
    ]
    with h5py.File(name, "w") as file:
        file["Data/Image/9f3a/Data"] = values
        file["Data/Image/9f3a/Metadata"] = np.array(texts, "S300").view("u1").reshape(-1, 300).T
    return name


@pytest.mark.parametrize(("name", "given"), [("a.mrc.mdoc", "a.mrc"), ("b.mdoc", "b.mdoc")])
def test_tilts_from_the_mdoc_file(name, given):
    with_mdoc(SIGNAL[TAKEN], TILTS[TAKEN], name=name)
    check(Read(given), TAKEN)


def test_a_stack_that_was_sorted_after_its_mdoc_file_was_written():
    check(Read(with_mdoc(SIGNAL, TILTS[TAKEN])))


def test_a_tilt_axis_along_the_rows():
    """A film fills the frames, so that only the file can say where the axis is."""
    film = series((0.5, 0, 0, 900, 20, 0))
    check(
        Read(with_mdoc(film.transpose(0, 2, 1), TILTS, lean=-89.7), signal="attenuation"),
        expected=film,
    )


def test_an_mdoc_file_that_does_not_fit():
    with pytest.raises(SliceReconError, match=r"a\.mrc\.mdoc has 40 values but the scan has 41"):
        Read(with_mdoc(SIGNAL, TILTS[1:]))
    Path("a.mrc.mdoc").write_text(mdoc_text(TILTS).replace("ZValue = 7]", "ZValue = 70]"))
    with pytest.raises(SliceReconError, match="ZValue = 7"):
        Read("a.mrc")


def test_a_bright_field_in_signed_counts_with_longer_exposures_at_high_tilt():
    lines, seconds = SIGNAL / SIGNAL.max(), 1 / np.cos(np.radians(TILTS))
    counts = np.rint(20000 * seconds[:, None, None] * np.exp(-lines)) - 32768
    found = Read(with_mdoc(counts.astype("i2"), TILTS, seconds))
    np.testing.assert_allclose(found.sinograms, lines.transpose(1, 0, 2), atol=1e-3)
    assert "Exposure:" in found.notes


EMD = {
    "berkeley": lambda: save_berkeley("a.emd", SIGNAL, TILTS),
    "by its step": lambda: save_berkeley("a.emd", SIGNAL, TILTS[:2], first=0),
    "tilts last": lambda: save_berkeley(
        "a.emd", SIGNAL.transpose(1, 2, 0), np.radians(TILTS), axis=2, unit="[rad]"
    ),
    "velox": lambda: save_velox("a.emd", SIGNAL.transpose(1, 2, 0), TILTS),
}


@pytest.mark.parametrize("kind", EMD)
def test_emd(kind):
    check(found := Read(EMD[kind]()))
    assert found.scan.geometry.bin_size == pytest.approx(0.4)
    assert found.scan.geometry.length_unit == "nm"


def noisy(signal, vacuum):
    return np.random.default_rng(0).poisson(signal + 400) - 400 + vacuum


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vacuum", "dtype"), [(-31000, "i2"), (-300, "i2"), (900, "u2"), (20000, "u2"), (9000, "f4")]
)
def test_the_vacuum_is_brought_to_zero(vacuum, dtype):
    values = noisy(SIGNAL, vacuum)
    found = Read(with_mdoc(values.astype(dtype), TILTS))
    assert np.abs(found.sinograms - (values - vacuum).transpose(1, 0, 2)).max() < 3
    assert "Vacuum:" in found.notes
    check(Read("a.mrc", air="none"), expected=values)


@pytest.mark.parametrize(
    "cover", [[], [(0.5, 0, 0, 900, 10, 0)], [(0.2, 0, 0, 70, 70, 0)]], ids=["bare", "film", "rod"]
)
def test_what_an_object_may_have_caused_is_left(cover):
    values = noisy(series(*cover), 0).astype("f4")
    check(Read(with_mdoc(values, TILTS), signal="attenuation"), expected=values)


def test_line_integrals_of_x_rays_are_taken_as_they_are():
    lines = SIGNAL.transpose(1, 0, 2) / SIGNAL.max() + 0.3
    assert relative(Read(lines, angles=TILTS, signal="attenuation").sinograms, lines) < 1e-6
