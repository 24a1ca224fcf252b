"""The views' shifts: from a table, from a scanner's file and from the data."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import slicerecon
from benchmarks.foam import Scanner, counted, foam
from benchmarks.shifts import decided, moves
from slicerecon import SliceReconError
from slicerecon._io.angle_files import read_angle_file
from slicerecon._io.shift_files import read_shift_file
from tests.helpers import Read, relative
from tests.jobs import test_cones as cones

FOAM, STEADY = foam(64, 24, 3, 90), Scanner(64, 24, np.arange(60) * 3.0, 0, 0.6)
JITTER = moves(60, 0.8, 0)
SHAKEN, OPTIONS = replace(STEADY, shifts=JITTER).scan(FOAM), STEADY.options


def table_of(found):
    step = found.scan.measurement.shifts
    return np.transpose([step.across, step.along])


@pytest.mark.parametrize(
    "text",
    [
        "across,along\n1.5,-2\n0,0.25\n",
        "\ufeffalong;across\r\n-2;1,5\r\n0,25;0\r\n;\r\n",
        "across,along,note\n1.5,-2,ok\n0,0.25,checked twice",
        "# across along\n1.5e0  -2\n0 .25",
        ',"across","along"\n0,1.5,-2\n1,0,0.25',
        "X/Y alignment, 2 views\nLine, dX, dY\n0, 1.5, -2\n1, 0, 0.25",
        "Line, dX, dY, note\n0, 1.5, -2, ok\n# paused\n1, 0, 0.25, ok",
        "1,5\t\u22122\n0\t0,25",
    ],
)
def test_tables_as_people_save_them(text):
    Path("t.csv").write_text(text, encoding="utf-8")
    assert read_shift_file(Path("t.csv")).values.tolist() == [[1.5, -2], [0, 0.25]]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("across,along\n", "no list of numbers"),
        ("1,2\n3,x\n", "line 2"),
        ("1,2\n#DIV/0!,3\n", "line 2"),
        ("across,along\n#N/A,#N/A\n1,2\n", "line 2"),
        ("Line, dX, dY\n0, n/a, 1\n1, 2, 3\n", "line 2"),
        ("1,2\n" * 59, "each of the 60 projections"),
        ("0,30\n" * 60, "off the detector"),
    ],
)
def test_bad_tables(text, why):
    Path("t.csv").write_text(text)
    with pytest.raises(SliceReconError, match=why):
        Read(SHAKEN, shifts="t.csv", **OPTIONS)


@pytest.mark.parametrize("text", ["0\n#REF!\n2\n", "angle,time\n#N/A,1\n1.5,2\n3.5,3\n"])
def test_a_spreadsheets_error_among_angles_is_no_comment(text):
    Path("t.csv").write_text(text)
    with pytest.raises(SliceReconError, match="line 2"):
        read_angle_file(Path("t.csv"))


def test_a_table_moves_the_views_back_and_is_stored_and_plotted(cli):
    np.savetxt("t.csv", JITTER, delimiter=",", header="across,along")
    options = OPTIONS | {"shifts": "t.csv", "slices": "10:13", "skip_views": "7", "quiet": True}
    result = slicerecon.reconstruct(SHAKEN, "r.zarr", keep_scan=True, **options)
    scan, still = slicerecon.open_scan("r.zarr/scan"), STEADY.scan(FOAM, range(10, 13))
    assert relative(scan["sinogram"], np.delete(still, 7, axis=1)) < 0.2 * relative(
        SHAKEN[10:13], still
    )
    np.testing.assert_allclose(scan["shift_along"], np.delete(JITTER[:, 1], 7), atol=1e-3)
    assert not result.attrs["warnings"]
    cli("report", "r.zarr", "-o", "r.html")
    assert 'id="shifts"' in Path("r.html").read_text()
    np.savetxt("t.csv", -JITTER)
    with pytest.raises(SliceReconError, match="another job"):
        slicerecon.reconstruct(SHAKEN, "r.zarr", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scanner",
    [
        replace(STEADY, shifts=moves(60, 1.2, 2)),
        replace(STEADY, degrees=np.arange(72) * 5.0, half_angle=10, shifts=moves(72, 1.2, 2)),
    ],
    ids=["parallel", "cone"],
)
def test_jitter_and_drift_are_found(scanner):
    assert decided(counted(scanner.scan(FOAM), 5000), scanner, "auto")[0].max() < 0.15


def test_a_steady_scan_is_left_alone_and_a_shaken_one_is_steadied():
    lines = counted(STEADY.scan(FOAM), 1000)
    np.testing.assert_array_equal(Read(lines, shifts="auto", **OPTIONS).sinograms, lines)
    steadied = Read(SHAKEN, shifts="auto", **OPTIONS).sinograms
    np.testing.assert_array_equal(Read(SHAKEN, **OPTIONS).sinograms, steadied)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(-1, -1), (-1, 1)])
def test_zeiss_shifts_of_either_sign(signs):
    table = moves(72, 1.0, 0)
    lines = replace(cones.SCANNER, shifts=table).scan(cones.FOAM)
    table = table[-np.arange(72)]
    more = {
        f"Alignment/{a}-Shifts": np.float32(s * v)
        for a, s, v in zip("XY", signs, table.T, strict=True)
    }
    found = Read(cones.saved("a.txrm", lines, **more), slices="20:21")
    np.testing.assert_allclose(table_of(found), table, atol=1e-3)
    assert ("other sign" in found.notes) == (signs[1] > 0) and "Warning" not in found.notes
    assert Read("a.txrm", slices="20:21", shifts="none").scan.measurement.shifts is None


def test_brukers_drift_is_held_to_the_data():
    table = moves(72, 0, 2)
    cones.saved("a.log", replace(cones.SCANNER, shifts=table[-np.arange(72)]).scan(cones.FOAM))
    lines = (f"{view}, {x:.3f}, {-y:.3f}" for view, (x, y) in enumerate(table))
    Path("run/a_TS.csv").write_text("\n".join(["Line, dX, dY", *lines]))
    np.testing.assert_allclose(table_of(Read("run", slices="20:21")), table, atol=2e-3)


def test_nxtomos_translations():
    frames = np.concatenate([np.ones((1, 24, 64)), np.exp(-SHAKEN.transpose(1, 0, 2))])
    with h5py.File("a.nx", "w") as file:
        file["e/instrument/detector/data"] = (2e4 * frames).astype("u2")
        file["e/instrument/detector/image_key"] = [1] + [0] * 60
        for name, values, unit in (
            ("instrument/detector/x_pixel_size", 2.0, "um"),
            ("sample/rotation_angle", np.r_[0, STEADY.degrees], "degree"),
            ("sample/x_translation", np.r_[9, 1 + 0.002 * JITTER[:, 0]], "mm"),
            ("sample/y_translation", np.r_[0, -0.002 * JITTER[:, 1]], "mm"),
        ):
            file.create_dataset(f"e/{name}", data=values).attrs["units"] = unit
    np.testing.assert_allclose(
        table_of(Read("a.nx")), JITTER - np.median(JITTER, axis=0), atol=1e-3
    )
