"""A spoiled scan is called so, with its views, its cause and a flag. Its sound twin is not."""

import json
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import xarray as xr

import slicerecon
from benchmarks import ellipses
from benchmarks.generated import Scan
from benchmarks.harm import read
from slicerecon import FanGeometry, SliceReconError
from tests.helpers import Read, noisy

ROD = Scan("rod", 5, bins=112, views=150, rows=3, size=0.75, offset=0.05)


def moved(scan=ROD, **changes):
    """With these of the arrays of its motion."""
    twin = replace(scan)
    vars(twin)["motion"] = scan.motion._replace(**changes)
    return twin


def write(scan, path="s.h5"):
    with h5py.File(path, "w") as file:
        for kind, name in {"data": "data", "flat": "data_white", "dark": "data_dark"}.items():
            file[f"exchange/{name}"] = scan.frames[kind].transpose(1, 0, 2)
        file["exchange/theta"] = scan.angles_deg
    return path


VIEW, ANGLES = np.arange(150), ROD.motion.angles
SLIPPED = moved(across=(VIEW >= 100) * 2 / 56)
TURNS = replace(ROD, degrees=540, views=360)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "said"),
    [
        (
            SLIPPED,
            r"jumps by about (1\.[89]|2\.[012]) bins from view 99 to 100.*--skip-views 100:150",
        ),
        (moved(y=(VIEW >= 40) * 3 / 56), r"from view 39 to 40.*moved.*--skip-views 0:40"),
        (moved(angles=np.minimum(ANGLES, ANGLES[100])), r"views (9[89]|10[012])-149 .* stalled"),
        (moved(angles=ANGLES * 220 / 180), r"covered (219|220|221) degrees; check --angles"),
        (moved(angles=ANGLES * 170 / 180), r"(covered 1[67]\d degrees|mirror images).*--angles"),
        (moved(growth=0.3 * VIEW / 150), r"views \d+ and 14\d .* changed"),
        (
            moved(across=np.random.default_rng(0).normal(0, 1.2 / 56, 150)),
            r"at random by about (0\.9|1\.[0-4]) bins",
        ),
        (
            replace(TURNS, fault="turns", severity=0.9),
            r"views 0-119 .* different states.*--skip-views 120:",
        ),
        (replace(ROD, fault="wedge"), r"views \d+-\d+ are lost, a wedge of 36 degrees"),
    ],
    ids=["slip", "slide", "stall", "long", "short", "growth", "shake", "turns", "wedge"],
)
def test_a_fault_is_named(scan, said):
    warnings = read(scan, shifts="none", direction="given").recipe.warnings
    assert any(re.search(said, warning) for warning in warnings), warnings


@pytest.mark.parametrize("scan", [ROD, TURNS, replace(ROD, degrees=360), replace(ROD, degrees=120)])
def test_a_still_sample_is_not_warned_of(scan):
    assert read(scan, center=scan.center).recipe.warnings == []


def test_the_advice_leaves_a_sound_scan():
    assert read(SLIPPED, skip_views="100:150", center=ROD.center).recipe.warnings == []


@pytest.mark.parametrize("degrees", [-360, 215])
@pytest.mark.parametrize("slip", [0, 2.5])
def test_a_fan_beam_is_judged(degrees, slip):
    fan = {"source_origin": 200, "source_detector": 400}
    angles = np.radians(np.arange(240) * degrees / 240)
    geometry = FanGeometry(angles_rad=angles, bins=112, center=57.3, **fan)
    lines = ellipses.sinogram(ellipses.blobs(22, 3), geometry, 4) / 20
    lines[150:] = scipy.ndimage.shift(lines[150:], (0, slip))
    given = {"signal": "attenuation", "center": 57.3, "shifts": "none"}
    found = Read(noisy(lines, 0.01)[0], angles=angles, **given, **fan)
    assert ["from view 149 to 150" in w for w in found.scan.warnings] == [True] * bool(slip)


@pytest.mark.slow
def test_warnings_are_printed_last_stored_and_shown_first(cli):
    flags = ("--method", "fbp", "--shifts", "none")
    ran = cli("submit", write(SLIPPED), "-o", "r.zarr", *flags)
    (warning,) = xr.open_zarr("r.zarr", consolidated=False).attrs["warnings"]
    assert ran.err.endswith(f"Warning: {warning}\n") and ran.err.count("Warning") == 1
    assert cli("status", "r.zarr").out.startswith(f"Warning: {warning}\n")
    assert json.loads(cli("status", "r.zarr", "--json").out)["warnings"] == [warning]
    cli("report", "r.zarr", "-o", "report.html")
    cli("preview", "s.h5", *flags, "--strict", status=3)
    for page in map(Path, ("report.html", "s.preview.html")):
        assert page.read_text().index("picture jumps") < page.read_text().index("<h2>")
    cli("export", "r.zarr", "r.nc")
    assert xr.open_dataset("r.nc", engine="h5netcdf").attrs["warnings"] == warning
    # A resumed job says it again.
    assert warning in cli("submit", "s.h5", "-o", "r.zarr", *flags, "--strict", status=3).err
    cli("status", "r.zarr", "--strict", status=3)


def test_a_sound_scan_passes_strictly(cli):
    assert "Warning" not in cli("submit", write(ROD), "--method", "fbp", "--strict").err
    assert slicerecon.open_result("s.recon.zarr").attrs["warnings"] == []
    cli("export", "s.recon.zarr", "r.nc")


def test_warnings_follow_an_imported_scan(cli):
    cli("import", write(replace(ROD, fault="wedge")), "-o", "scan.zarr", "--strict", status=3)
    with pytest.raises(SliceReconError, match=r"strict=True.*wedge"):
        slicerecon.reconstruct("scan.zarr", "r.zarr", method="fbp", strict=True)
    assert "wedge" in slicerecon.open_result("r.zarr").attrs["warnings"][0]


def test_counts_with_no_flats_are_warned_of_where_flats_are_near(cli):
    np.save("a.npy", ROD.frames["data"] - 100)
    command = ("import", "a.npy", "--angles", "0:180", "-o", "s.zarr", "--overwrite")
    assert "Warning" not in cli(*command).err
    tifffile.imwrite("flat_field.tif", ROD.frames["flat"][:, 0] - 100)
    assert re.search("Warning: .*no flat field.*flat_field.tif.*--flat", cli(*command).err)
    for flat in ("none", "flat_field.tif"):
        assert "Warning" not in cli(*command, "--flat", flat).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tooth.h5", {}),
        ("neutron_rows.h5", {"slices": "0:1"}),
        ("pin_tiff", {"angles": "-88.2:91.8", "endpoint": True, "slices": "0:1"}),
        ("bones_png", {"angles": "0:240", "slices": "0:1", "geometry": "parallel"}),
        ("cil/rock.nxs", {}),
        ("nanotube.npy", {"angles": "-50:50", "endpoint": True}),
        ("cil/imat.fits", {"angles": "0:180"}),
        ("cil/gel_72.nxs", {}),
        ("htc2022/htc2022_tb_full.mat", {}),
        ("htc2022/htc2022_ta_sparse_example.mat", {}),
    ],
)
def test_sound_measured_scans_get_no_warning(data, name, options):
    assert Read(data / name, **options).scan.warnings == []


def test_a_laboratory_scan_with_no_distances_is_refused(data, refused):
    assert "--geometry fan" in refused(
        "submit", data / "bones_png", "--angles", "0:240", "-o", "a.zarr"
    )


@pytest.mark.parametrize("degrees", [1, 2])
def test_a_scan_of_very_few_degrees_is_judged(degrees):
    assert read(replace(ROD, degrees=degrees), center=ROD.center).recipe.warnings == []
