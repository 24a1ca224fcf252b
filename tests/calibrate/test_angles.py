import re
from pathlib import Path

import numpy as np
import pytest

import slicerecon
from benchmarks import ellipses
from slicerecon import ParallelGeometry, SliceReconError
from slicerecon._calibrate.angles import in_radians
from slicerecon._io.angle_files import read_angle_file
from slicerecon._io.source import Angles
from tests.helpers import Read, relative, sinograms

PLAIN = "-45\n0.5\n45.25\n90\n"
FORMS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "old mac": PLAIN.replace("\n", "\r"),
    "blank lines": "\n\n -45 \n\n0.5\t\n45.25\n\n90",
    "header": "Scan 12 of 2024-03-01\nAngle\n" + PLAIN,
    "legacy header": ("Winkel in °\n" + PLAIN).encode("cp1252"),
    "comments": "# 4 views\n-45 # first\n0.5\n% aside\n45.25\n90\n",
    "one row": "-45 0.5\t45.25 90",
    "one row of commas": "-45,0.5,45.25,90,\n",
    "python list": "[-45, 0.5, 45.25, 90]",
    "decimal commas": PLAIN.replace(".", ","),
    "quoted decimal commas": '"-45","0,5","45,25","90"',
    "row of decimal commas": "-45;0,5;45,25;90",
    "exponents": "-4.5e1\n5E-01\n+4.525D+01\n90.\n",
    "typeset": "\u221245°\n.5°\n45.25\u00a0°\n90 deg\n",
    "numbered": "1 -45\n2 0.5\n3 45.25\n4 90\n",
    "table": "time (s);theta (deg);gain\n7;-45;1\n8;0,5;1\n9;45,25;1\n11;90;1\n",
    "table with text": 'Log\nfile,angle,note\na.tif,-45,\nb.tif,0.5,"dim, ok"\nc,45.25,\nd,90,ok',
    "table with units": "time\ttheta\ns\tdeg\n7\t-45\n8\t0.5\n9\t45.25\n11\t90\n",
}


def read(content):
    Path("angles.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_angle_file(Path("angles.txt"))


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_ordinary_forms(content):
    assert read(content).values.tolist() == [-45, 0.5, 45.25, 90]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("0,0\n1,0\n2,0\n", [0, 1, 2]),
        ("0,0\n1,5\n3,0\n", [0, 1.5, 3]),
        ("0,000\n1,006\n2,011\n", [0, 1.006, 2.011]),
        ("view,angle\n0,0\n1,2\n2,4\n", [0, 2, 4]),
        ("0,60,120", [0, 60, 120]),
    ],
)
def test_commas_between_digits(content, values):
    assert read(content).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no list of numbers"),
        ("0\n1O\n20", "line 2 .*'1O'"),
        ("1O\n20\n30", "line 1 .*'1O'"),
        ("nan\n1\n2", "line 1"),
        ("0 1\n2\n", "line 2 .* 1 number but"),
        ("view,angle\n0,n/a\n1,2.5\n", "line 2 .*'n/a'"),
        ("view,angle\n0,\n1,\n2,\n", "line 2 .*'' for its angle"),
        ("5 7\n9 3\n", "2 columns"),
        ("0,0\n1,2\n2,4\n", "one number or two"),
    ],
)
def test_unclear_files_are_refused(content, message):
    with pytest.raises(SliceReconError, match=message):
        read(content)


GOLDEN = np.arange(100) * np.pi * (5**0.5 - 1) / 2


@pytest.mark.parametrize(
    ("values", "label", "told", "unit"),
    [
        (np.arange(180), None, None, "deg"),
        (np.linspace(0, 2 * np.pi, 50), None, None, "rad"),
        (np.linspace(0, np.pi, 50) + 200 * np.pi, None, None, "rad"),
        (np.arange(180), "rad", "deg", "deg"),
        (np.linspace(0, 5, 9), None, "deg", "deg"),
        (GOLDEN, "rad", None, "rad"),
        (np.arange(150) * 1.2, None, None, "deg"),
        (np.arange(151, dtype="f") * 2.4, None, None, "deg"),
        (np.arange(150) * np.pi * (3 - 5**0.5) / 2, None, None, None),
        (np.arange(180), "rad", None, None),
        (np.arange(180), None, "rad", None),
        (np.linspace(0, np.pi, 50), "deg", None, None),
        (np.linspace(0, 12, 50), None, None, None),
        (GOLDEN, None, None, None),
    ],
)
def test_units_are_settled_or_asked_for(values, label, told, unit):
    angles = Angles(values.astype(float), label, "the list")
    if unit is None:
        with pytest.raises(SliceReconError, match="--angle-units"):
            in_radians(angles, told)
    else:
        np.testing.assert_allclose(
            in_radians(angles, told)[0], np.radians(values) if unit == "deg" else values
        )


def test_a_spread_leaves_out_its_end_unless_told():
    lines = sinograms(1, 10)[0]
    np.testing.assert_allclose(
        Read(lines, angles="-90:90").degrees, np.arange(-90, 90, 18), atol=1e-9
    )
    np.testing.assert_allclose(
        Read(lines, angles="180:0", endpoint=True).degrees, np.arange(180, -1, -20), atol=1e-9
    )


@pytest.mark.slow
def test_the_order_and_the_turn_of_the_angles_change_no_image():
    lines, degrees = sinograms(1, 45, 48, center=25.5)
    shuffled = np.random.default_rng(0).permutation(45)

    def image(data, angles):
        result = slicerecon.reconstruct(
            data, angles=angles, quiet=True, param=1, stop="none", max_iter=15
        )
        assert float(result["center"][0]) == pytest.approx(25.5, abs=0.1)
        return result["reconstruction"].values

    expected = image(lines, degrees)
    assert relative(image(lines[:, shuffled], degrees[shuffled]), expected) < 1e-3
    assert relative(image(lines[:, ::-1], degrees[::-1] - 3600), expected) < 1e-3
    assert relative(image(lines, degrees + 360 * (shuffled % 3)), expected) < 1e-3
    both_ends = np.concatenate([lines, np.roll(lines[:, :1, ::-1], 4, axis=2)], axis=1)
    assert relative(image(both_ends, np.append(degrees, 180)), expected) < 0.03


@pytest.mark.parametrize("given", [180, 360])
@pytest.mark.parametrize("true", [180, 360])
def test_a_wrong_span_is_mended_or_else_warned_of(true, given):
    geometry = ParallelGeometry(angles_rad=np.radians(np.arange(90) * true / 90), bins=96)
    lines = ellipses.sinogram([(0.02, 14, -9, 20, 12, 0.4), (0.05, -5, 8, 6, 4, 0)], geometry)
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-lines[None]))
    options = {"angles": f"0:{given}", "axes": "slice,angle,detector"}
    np.testing.assert_allclose(Read(counts, **options).degrees, np.arange(90) * true / 90)
    notes = Read(counts, direction="given", **options).notes
    assert re.findall(r"covered (\d+) degrees", notes) == [str(true)] * (true != given)


def test_a_center_off_the_detector_is_refused_before_it_is_judged(cli):
    np.save("scan.npy", sinograms(2, 90, 64)[0])
    flags = ("--angles", "0:180", "--axes", "slice,angle,detector", "--signal", "attenuation")
    said = cli("submit", "scan.npy", *flags, "--center", 90, status=2).err
    assert "the center, 90, is off the detector" in said and "Warning" not in said
