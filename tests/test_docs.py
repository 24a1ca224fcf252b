"""The examples of the README and the docs, run in order in a folder of sample files."""

import re
import shlex
from glob import glob
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tifffile
import zarr

import slicerecon
from benchmarks import ellipses
from benchmarks.foam import Scanner, foam
from slicerecon._cli.parser import build_parser, parse
from tests.shifts import half_turns, write_scan

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A comment before a block says what it needs that the tests lack. Such a block is only parsed.
BLOCK = re.compile(r"(<!-- needs .*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def samples():
    volume = slicerecon.phantom(32, 4)
    zarr.save("volume.zarr", (255 * volume).astype("u1").transpose(1, 2, 0))
    lines = slicerecon.simulate(volume, views=40, noise=0.01, quiet=True)["sinogram"].values
    counts = (100 + 9000 * np.exp(-np.pad(lines, [(0, 0), (0, 0), (4, 4)]) / 10)).astype("u2")
    frames, angles = counts.transpose(1, 0, 2), np.arange(40) * 4.5
    flat, dark = np.full((2, 1, 4, 40), [[[[9100]]], [[[100]]]], "u2")
    with h5py.File("scan.h5", "w") as file:
        arrays = {"data": frames, "data_white": flat, "data_dark": dark, "theta": angles}
        file.create_group("exchange").update(arrays)
    Path("projections").mkdir()
    images = {f"projections/p_{view}": frame for view, frame in enumerate(frames)}
    for name, image in (images | {"flat": flat[0], "dark": dark[0]}).items():
        tifffile.imwrite(f"{name}.tif", image, photometric="minisblack")
    np.savetxt("angles.txt", angles)
    for seed, name in enumerate(("rock", "bone")):
        write_scan(f"raw/{name}.h5", seed=seed)
    write_scan("turns.h5", *map(np.concatenate, half_turns(2)))
    fan = slicerecon.FanGeometry(
        angles_rad=np.arange(60) * np.pi / 30,
        bins=40,
        bin_size=0.2,
        source_origin=400,
        source_detector=550,
    )
    scanner = Scanner(40, 24, np.arange(48) * 7.5, half_angle=8)
    np.save("cone.npy", scanner.scan(foam(40, 24, count=30), fine=1))
    np.savetxt("shifts.csv", np.full((40, 2), 0.25), delimiter=",", header="across,along")
    np.save("fan.npy", ellipses.sinogram(ellipses.blobs(2.5, 0), fan))


def expanded(arguments):
    """As a shell leaves the pattern of scans, which the docs do not put in quotes."""
    return [name for w in arguments for name in (sorted(glob(w)) if w.endswith("*.h5") else [w])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem
)
def test_examples_run(page, samples, cli):
    text, names = page.read_text(), {}
    for block in BLOCK.finditer(text):
        needs, language, code = block.groups()
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path(re.findall(r"`(\S+\.toml)`", text[: block.start()])[-1]).write_text(code)
        else:
            assert language == "sh"
            for program, *arguments in (shlex.split(line, True) for line in code.splitlines()):
                if program == "slicerecon":
                    parse(arguments) if needs else cli(*expanded(arguments))
                else:
                    assert needs, f"{page.name} has a command that is not run: {program}"
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_command_flag_and_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {
        flag
        for command in commands.values()
        for flag in re.findall(r"--[a-z-]+", re.sub(r"-\n +", "-", command.format_help()))
    }
    assert flags - {"--output"} == set(re.findall(r"--[a-z][a-z-]+", reference))
    for name in {*commands, *slicerecon.__all__} - {"__version__"}:
        assert re.search(rf"`{name}\b", reference), name
