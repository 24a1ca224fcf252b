"""Through a shift: `--config`, `--watch`, and commands of many scans that nobody attends."""

import configparser
import html
import os
import re
import shlex
import shutil
import signal
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import slicerecon
from slicerecon._cli.parser import parse
from slicerecon._jobs import arrivals, exporting, watching
from slicerecon._store import folders
from tests.helpers import images
from tests.jobs.processes import start, wait_until  # noqa: F401
from tests.shifts import VIEWS, counts, write_scan

FBP = ("--method", "fbp")
DEGREES = np.arange(VIEWS) * 180 / VIEWS


def test_a_config_is_its_flags_and_the_command_line_overrides_it(cli):
    Path("beamline").mkdir()
    np.savetxt("beamline/turns.txt", DEGREES[::-1])
    text = 'method = "fbp"\nfilter = "hann"\nrings = true\nangles = "turns.txt"\ncenter = 19.5\n'
    Path("beamline/c.toml").write_text(text, "utf-8-sig")
    flags = (*FBP, "--filter", "hann", "--angles", "beamline/turns.txt", "--center", 19.5)
    cli("submit", write_scan("a.h5"), "-o", "flags.zarr", *flags)
    cli("submit", "a.h5", "-o", "r.zarr", "--config", "beamline/c.toml", "--no-rings")
    np.testing.assert_array_equal(images("r.zarr"), images("flags.zarr"))
    result = slicerecon.reconstruct("a.h5", "p.zarr", config="beamline/c.toml", filter="ramp")
    assert (result.attrs["filter"], result.attrs["rings"]) == ("ramp", 1)
    assert "c.toml" not in str(result.attrs) and "--rings" in result.attrs["command"]
    assert "Rings: " in cli("import", "a.h5", "-o", "s.zarr", "--config", "beamline/c.toml").err


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("centre = 3", "no setting 'centre'; did you mean 'center'"),
        ("max-iter = 3", "did you mean 'max_iter'"),
        ("bin = 0", "--bin is 0"),
        ("rings = yes", "not valid TOML"),
        ("[submit]\nbin = 2", "no setting 'submit'"),
    ],
)
def test_a_bad_config_is_refused_by_name(refused, text, said):
    Path("c.toml").write_text(text)
    assert said in refused("submit", write_scan("a.h5"), "--config", "c.toml")


@pytest.mark.slow
def test_the_config_that_a_preview_offers_repeats_its_flags(cli):
    flags = (*FBP, "--rings", "--crop", "1:39", "--center", 19.5)
    cli("preview", write_scan("a.h5"), *flags)
    found = re.search('<pre id="config">(.*?)</pre>', Path("a.preview.html").read_text(), re.S)
    Path("c.toml").write_text(html.unescape(found[1]))
    cli("submit", "a.h5", *flags)
    assert "2 of 2 slices are done already" in cli("submit", "a.h5", "--config", "c.toml").err


def note(name):
    return folders.read_note(os.path.abspath(f"out/{name}.recon.zarr"))


@pytest.fixture
def watch(monkeypatch):
    """Watches in this thread while another runs `shift`, and ends when that has."""
    monkeypatch.setattr(arrivals, "QUIET_SECONDS", 0.3)
    monkeypatch.setattr(arrivals, "PATIENCE_SECONDS", 2)

    def run(pattern, shift, **options):
        failures, keep = [], watching._Watcher._keep_the_report

        def attempt():
            try:
                shift()
            except BaseException as error:
                failures.append(error)

        def keep_or_end(self):
            keep(self)
            if not thread.is_alive():
                raise KeyboardInterrupt

        (thread := threading.Thread(target=attempt)).start()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(watching._Watcher, "_keep_the_report", keep_or_end)
            slicerecon.reconstruct(pattern, "out", watch=True, method="fbp", workers=1, **options)
        if failures:
            raise failures[0]

    return run


@pytest.mark.slow
def test_scans_are_taken_when_whole_and_a_broken_one_fails_alone(watch, cli):
    cli("submit", write_scan("whole.h5"), *FBP, "-o", "alone.zarr")
    whole = Path("whole.h5").read_bytes()
    Path("raw").mkdir()

    def shift():
        Path("raw/broken.h5").write_bytes(whole[:3000])
        # All its room is made first, and a pause follows.
        shutil.copy("whole.h5", "raw/.a")
        with h5py.File("raw/.a", "r+") as file:
            file["exchange/data"][VIEWS // 2 :] = 0
        os.rename("raw/.a", "raw/a.h5")
        time.sleep(1.2)
        assert not note("a")
        Path("raw/a.h5").write_bytes(whole)
        wait_until(lambda: "ended" in note("a") and "error" in note("broken"), 60)
        page = Path("out.report.html")
        wait_until(lambda: page.exists() and "1 complete, 1 failed" in page.read_text(), 60)
        Path("raw/broken.h5").write_bytes(whole)
        wait_until(lambda: "ended" in note("broken"), 60)

    watch("raw/*.h5", shift)
    for name in ("a", "broken"):
        np.testing.assert_array_equal(images(f"out/{name}.recon.zarr"), images("alone.zarr"))


@pytest.mark.slow
def test_a_folder_that_goes_on_growing_is_done_again_and_its_old_result_kept(watch):
    frames = counts(DEGREES)
    Path("raw/a").mkdir(parents=True)

    def write(views):
        for view in views:
            tifffile.imwrite(f"raw/a/p_{view:03}.tif", frames[view])

    def shift():
        write(range(30))
        first = wait_until(lambda: note("a").get("ended"), 60)
        write(range(30, VIEWS))
        wait_until(lambda: note("a").get("ended", 0) > first, 60)

    watch("raw/*", shift, angles="0:180", center=19.5)
    (earlier,) = Path("out/.slicerecon/earlier").iterdir()
    views = [slicerecon.open_result(p).attrs["views"] for p in (earlier, "out/a.recon.zarr")]
    assert views == [30, VIEWS]


@pytest.mark.slow
def test_a_kill_and_the_same_command_repeat_nothing(start):  # noqa: F811
    command = ("submit", "raw/*.h5", "-o", "out", "--watch", "--workers", 1, *FBP)
    write_scan("raw/a.h5")
    job = start("slicerecon", *command)
    ended = wait_until(lambda: note("a").get("ended"), 60)
    os.killpg(job.pid, signal.SIGKILL)
    write_scan("raw/b.h5")
    job = start("slicerecon", *command)
    wait_until(lambda: "ended" in note("b"), 60)
    job.terminate()
    said = job.communicate(timeout=20)[1]
    assert job.returncode == 130 and note("a")["ended"] == ended
    assert "Done: b" in said and ": a" not in said.replace(": a wider", "").replace(": ang", "")


def test_watching_needs_a_pattern_and_a_folder(refused):
    assert "in quotes" in refused("submit", write_scan("a.h5"), "-o", "out", "--watch")
    assert "with -o" in refused("submit", "*.h5", "--watch")
    assert "--bin is" in refused("submit", "*.h5", "-o", "out", "--watch", "--bin", 0)


def test_the_service_runs_a_command_that_parses():
    unit = configparser.ConfigParser()
    unit.read(Path(__file__).parents[2] / "deploy" / "slicerecon-watch.service")
    options = parse(shlex.split(unit["Service"]["ExecStart"])[1:])
    assert options["watch"] and options["input"] == "raw/*.h5" and options["config"]


@pytest.mark.slow
def test_status_tells_what_became_of_a_detached_command(cli):
    command = ("submit", write_scan("a.h5"), write_scan("b.h5"), "-o", "out")
    cli(*command, *FBP)
    cli(*command, "--detach")
    assert "2 scans: 2 failed" in cli("status", "out", "--watch", status=1).out
    cli(*command, "--detach", "--overwrite")
    assert "2 scans: 2 complete" in cli("status", "out", "--watch").out
    assert slicerecon.open_result("out/b.recon.zarr").attrs["method"] == "ba-gkb"


@pytest.mark.parametrize(("command", "ending"), [("submit", ".recon.zarr"), ("import", ".zarr")])
def test_overwriting_spares_the_output_of_a_namesake(cli, command, ending):
    flags = FBP * (command == "submit")
    cli(command, write_scan("mon/x.h5"), "-o", f"out/x{ending}", *flags)
    before = Path(f"out/x{ending}/zarr.json").read_bytes()
    others = (write_scan("tue/x.h5", seed=1), write_scan("tue/y.h5"))
    cli(command, *others, "-o", "out", "--overwrite", *flags)
    assert Path(f"out/x{ending}/zarr.json").read_bytes() == before
    cli(command, "mon/x.h5", *others, "-o", "out", *flags)
    assert sorted(path.name for path in Path("out").glob("*.zarr")) == [
        name + ending for name in ("tue_x", "x", "y")
    ]


def greys(name):
    with tifffile.TiffFile(name) as file:
        return file.imagej_metadata["range"]


def test_an_export_that_was_cut_short_ends_with_one_range(cli, monkeypatch):
    cli("submit", write_scan("a.h5"), write_scan("b.h5", seed=1), "-o", "out", *FBP)
    command, export = ("export", "out", "views.tif", "--bits", 8), exporting.export_one
    cli(*command)
    first = greys("views/a.tif")
    cli("submit", write_scan("c.h5", photons=200), "-o", "out", "--air", "none", *FBP)

    def cut_short(result, path, *others):
        if path.endswith("b.tif"):
            raise KeyboardInterrupt
        return export(result, path, *others)

    with monkeypatch.context() as patch:
        patch.setattr(exporting, "export_one", cut_short)
        cli(*command, "--overwrite", status=130)
    cli(*command)
    assert greys("views/a.tif") == greys("views/b.tif") == greys("views/c.tif") != first


def test_a_repeated_export_keeps_no_stale_slice_and_warns_again(cli):
    scans = [write_scan(f"{name}.h5", slices=4) for name in "ab"]
    cli("submit", *scans, "-o", "out", *FBP)
    cli("export", "out", "views/")
    cli("submit", *scans, "-o", "out", *FBP, "--slices", "0:2", "--overwrite")
    Path("out/a.recon.zarr/reconstruction/c/1/0/0").unlink()
    for flags in (["--overwrite"], []):
        assert "Warning: a: " in cli("export", "out", "views/", *flags).err
    assert len(list(Path("views").glob("*/*.tif"))) == 4
    cli("submit", *scans, "-o", "out", *FBP, "--slices", "0:2")
    assert "Warning" not in cli("export", "out", "views/", "--overwrite").err
    assert np.isfinite(tifffile.imread("views/a/slice_00001.tif")).all()
