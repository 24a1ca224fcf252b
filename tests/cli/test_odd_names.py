"""Names and numbers that are legal but odd."""

import html
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import slicerecon
from slicerecon._cli.printing import how_to_follow
from slicerecon._store.places import as_place, shown
from tests.helpers import images, sinograms

STEMS = ["~x", "-x", "a::b", os.fsdecode(b"caf\xe9 [1]'s")]


def as_a_shell_reads(command):
    script = f"slicerecon() {{ printf '%s\\0' \"$@\"; }}; {command}"
    words = subprocess.run(["sh", "-c", script], capture_output=True, check=True).stdout
    return [os.fsdecode(word) for word in words.split(b"\0")[:-1]]


@pytest.mark.slow
@pytest.mark.parametrize("stem", STEMS, ids=["tilde", "dash", "colons", "latin-1"])
def test_every_command_takes_an_odd_name(cli, stem):
    lines, degrees = sinograms(2, 16, 16)
    np.save(f"./{stem}.npy", lines), np.savetxt(f"./{stem}.txt", degrees)
    Path(f"{stem}.toml").write_text('[[range]]\nslices = "0"\nfilter = "hann"')
    given, result = (f"{stem}.npy", "--angles", f"{stem}.txt"), f"{stem}.recon.zarr"
    cli("import", *given, "-o", f"{stem}.zarr")
    cli("submit", f"{stem}.zarr", "-o", "plain.zarr", "--method", "fbp")
    cli("submit", *given, "--method", "fbp", "--plan", f"{stem}.toml")
    for ending in (".tif", ".nc", "/"):
        cli("export", result, f"{stem}{ending}")
    follow = how_to_follow(shown(as_place(result))).partition(": ")[2]
    assert "Complete" in cli(*as_a_shell_reads(follow)).out

    cli("report", result)
    page = Path(f"{stem}.report.html").read_text()
    shutil.copy(f"{stem}.nc", "plain.nc")
    commands = {
        slicerecon.open_result(result).attrs["command"],
        xr.load_dataset("plain.nc").attrs["command"],
        html.unescape(re.search(r">(slicerecon submit [^<]*)<", page)[1]),
    }
    (words,) = {tuple(as_a_shell_reads(command)) for command in commands}
    expected = images(result)
    shutil.rmtree(result)
    cli(*words)
    np.testing.assert_array_equal(images(result), expected)


def test_the_working_folder_is_no_output(scan, cli, monkeypatch):
    scan = scan.resolve()
    Path("empty").mkdir()
    monkeypatch.chdir("empty")
    assert "working folder" in cli("submit", scan, "-o", ".", status=2).err
    assert os.listdir(os.getcwd()) == []
    assert "Error: " in cli("submit", "/", status=2).err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--phase 1e308", "1e+308 bins long"),
        ("--delta-beta 9 --energy 5e-324 --distance 9 --pixel-size 1", "inf bins long"),
        ("--pixel-size 1e-45", "out of range"),
        ("--pixel-size 1e308", "--pixel-size"),
        ("--source-origin 100 --source-detector 1e30", "out of range"),
        ("--tau 1e308", "--tau"),
        ("--param 1e308", "--param"),
        ("--angles 0:1e300", "too large"),
    ],
)
def test_a_number_that_cannot_be_computed_with_is_refused(refused, flags, cause):
    np.save("a.npy", sinograms(1)[0])
    assert cause in refused("submit", "a.npy", "--angles", "0:180", *flags.split())
