import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import slicerecon
from slicerecon._clusters import cluster
from slicerecon._common.listener import Listener
from slicerecon._jobs.many_inputs import make_requests, note_of
from slicerecon._jobs.reconstruction import Reconstruction
from slicerecon._report.templates import render
from slicerecon._store import folders
from tests.helpers import Notes, images
from tests.shifts import write_scan

FBP = ("--method", "fbp")


@pytest.fixture
def clusters(monkeypatch):
    """The plans of the local clusters that are started."""
    plans, start = [], cluster.workers_for
    monkeypatch.setattr(cluster, "workers_for", lambda *a: plans.append(a[0]) or start(*a))
    return plans


def written(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).glob("reconstruction/c/*/*/*")}


@pytest.mark.slow
def test_a_shift_goes_through_one_cluster_and_resumes(cli, clusters):
    scans = [write_scan(f"raw/{n}.h5", center=19 + k, seed=k) for k, n in enumerate("abc")]
    whole = Path("raw/b.h5").read_bytes()
    Path("raw/b.h5").write_bytes(whole[:3000])
    ran = cli("submit", *scans, "-o", "out", status=1)
    assert len(clusters) == 1 and "Error: b: cannot read" in ran.err
    cli("submit", "raw/c.h5", "-o", "alone.zarr")
    np.testing.assert_array_equal(images("out/c.recon.zarr"), images("alone.zarr"))

    a, b, c, total = cli("status", "out", status=1).out.splitlines()
    assert a.split()[:3] == ["a", "complete", "2/2"] and abs(float(c.split()[5]) - 21) < 0.1
    assert b.split()[:2] == ["b", "failed"] and "cannot read" in b
    assert total == "3 scans: 2 complete, 1 failed"

    before = written("out/a.recon.zarr")
    Path("raw/b.h5").write_bytes(whole)
    write_scan("raw/d.h5")
    said = cli("submit", "raw/*.h5", "-o", "out").err
    assert "Resuming: a: 2 of 2 slices are done already" in said
    assert before and written("out/a.recon.zarr") == before
    found = json.loads(cli("status", "out", "--json").out)
    assert (found["state"], found["done"]) == ("complete", 8)
    assert [scan["name"] for scan in found["scans"]] == list("abcd")
    assert "--method was ba-gkb" in cli("submit", "raw/a.h5", "-o", "out", *FBP, status=1).err
    with pytest.raises(slicerecon.SliceReconError, match="is a folder of results"):
        slicerecon.open_result("out")


def test_the_result_of_a_shifts_first_scan_joins_the_others(cli):
    cli("submit", write_scan("a.h5"), "-o", "out", *FBP)
    said = cli("submit", "a.h5", write_scan("b.h5"), "-o", "out", *FBP).err
    assert "to out/a.recon.zarr" in said and "a: 2 of 2 slices are done already" in said


def names(*inputs, output="out", **options):
    requests = make_requests(inputs, output, False, options, "submit", Listener())
    for request in requests:
        folders.write_note(request.place, note_of(request))
    return [folders.name_of(request.place) for request in requests]


def test_inputs_of_one_name_keep_apart_and_keep_their_outputs(tmp_path, monkeypatch):
    Path("shift").mkdir()
    monkeypatch.chdir("shift")
    assert names("mon/a.h5", "mon/b.h5", "./mon/b.h5") == ["a", "b"]
    assert names("tue/a.h5", "mon/a.h5", "wed/c.h5", "thu/C.h5") == ["tue_a", "a", "wed_c", "thu_C"]
    assert names("x/d.h5", "x/d.npy") == ["d_h5", "d_npy"]
    assert len(set(names("1/2/3/e.h5", "2/2/3/e.h5"))) == 2
    shutil.copytree(tmp_path / "shift", tmp_path / "moved")
    monkeypatch.chdir(tmp_path / "moved")
    assert names("tue/a.h5", "mon/a.h5") == ["tue_a", "a"]


def test_a_shells_star_may_match_the_flats_and_the_outputs():
    assert names("a.h5", "flat.h5", flat="flat.h5", output=None) == ["a"]
    assert names("a.h5", "moves.txt", shifts="moves.txt", output=None) == ["a"]
    assert names("a.h5", "a.recon.zarr", "b.h5", output=None) == ["a", "b"]


def test_our_pages_and_a_single_inputs_result_are_left_out():
    for page, title in (("a.preview.html", "slicerecon preview"), ("a.htm", "slicerecon")):
        Path(page).write_bytes(
            render("base.html", name="a").replace(b"slicerecon:", f"{title}:".encode())
        )
    Path("log.html").write_text("<!doctype html><title>Log</title>")
    notes = Notes()
    inputs = ["a.h5", "a.htm", "a.preview.html", "a.recon.zarr", "log.html"]
    requests = make_requests(inputs, "out", False, {}, "submit", notes)
    assert [request.name for request in requests] == ["a.h5", "log.html"]
    assert "Left out: a.htm, a.preview.html, a.recon.zarr, since" in notes.text


def test_the_failure_of_a_deleted_input_is_forgotten(cli):
    for name in "bc":
        Path(f"{name}.h5").write_text("cut short")
    write_scan("a.h5")
    cli("import", "*.h5", "-o", "out", status=1)
    Path("b.h5").unlink()
    assert "Forgotten: b.h5" in cli("import", "a.h5", write_scan("d.h5"), "-o", "out").err
    assert cli("status", "out", status=1).out.endswith("3 scans: 2 complete, 1 failed\n")
    Path("c.h5").unlink()
    Path("d.h5").unlink()
    cli("import", "a.h5", "absent.h5", "-o", "out", status=1)
    cli("import", "a.h5", "-o", "out")
    assert cli("status", "out").out.endswith("2 scans: 2 complete\n")


def test_the_closing_table_tells_scans_of_one_name_apart(cli):
    lines = cli("submit", "mon/a.h5", "tue/a.h5", status=1).out.splitlines()
    assert [line.split()[0] for line in lines[:2]] == ["mon_a", "tue_a"]


def test_mistaken_lists_are_met_with_advice(refused):
    frames = [f"scan7_{view:03}.tif" for view in range(9, 12)]
    for name in frames:
        tifffile.imwrite(name, np.ones((5, 8), "u2"))
    message = refused("submit", *frames, "--angles", "0:180")
    assert "quotes" in message and "'scan7_*.tif'" in message
    assert "quotes" in refused("preview", *frames)
    assert "-o" in refused("submit", write_scan("a.h5"), "result.zarr")
    assert "is a file" in refused("submit", "a.h5", write_scan("b.h5"), "-o", frames[0])


def test_python_takes_a_list_with_shared_flats():
    scans = [write_scan(f"{name}.h5", seed=k) for k, name in enumerate("ab")]
    flat = np.full((2, 40), 100 + 20_000 * np.e)
    with pytest.warns(UserWarning, match="absent: there is no file"):
        found = slicerecon.import_scan(
            [*scans, "absent.h5"], "in", flat=flat, air="none", quiet=True
        )
    assert list(found) == ["a", "b"]
    np.testing.assert_allclose(found["b"]["sinogram"][:, :, :3].mean(), 1, atol=0.01)
    assert list(slicerecon.import_scan(scans, "in", flat=flat, air="none", quiet=True)) == [
        "a",
        "b",
    ]


def test_a_scan_that_the_workers_do_not_suit_gets_others(clusters, monkeypatch):
    plan = Reconstruction.local_plan

    def larger_for_b(job):
        return replace(plan(job), workers=1, threads=job.request.name == "a.h5")

    monkeypatch.setattr(Reconstruction, "local_plan", larger_for_b)
    scans = [write_scan(f"{name}.h5") for name in "ab"]
    found = slicerecon.reconstruct(scans, method="fbp", quiet=True)
    assert len(clusters) == 2 and Path("b.recon.zarr").is_dir()
    np.testing.assert_array_equal(found["a"]["reconstruction"], found["b"]["reconstruction"])


def test_a_discarded_scan_is_read_again_only_to_mend(cli):
    command = ("submit", write_scan("a.h5"), *FBP, "--discard-scan")
    cli(*command[:-1], "--keep-scan")
    assert Path("a.recon.zarr/scan/sinogram").is_dir()
    cli(*command)
    expected, before = images("a.recon.zarr"), written("a.recon.zarr")
    assert not list(Path("a.recon.zarr").glob("**/sinogram"))
    said = cli(*command[:-1]).err
    assert "2 of 2 slices are done already" in said and "Damaged" not in said
    assert not Path("a.recon.zarr/scan").exists() and written("a.recon.zarr") == before
    assert cli("status", "a.recon.zarr").out.startswith("Complete")
    cli("export", "a.recon.zarr", "a.tif")
    Path("a.recon.zarr/reconstruction/c/1/0/0").write_bytes(b"")
    assert "1 of 2 slices is done already" in cli(*command).err
    np.testing.assert_array_equal(images("a.recon.zarr"), expected)
    assert not Path("a.recon.zarr/scan").exists()
    write_scan("a.h5", seed=1)
    assert "other data" in cli(*command, status=2).err


def test_a_scan_with_a_failed_slice_is_kept(cli):
    np.save("broken.npy", np.stack([np.ones((12, 16)), np.full((12, 16), np.nan)]))
    flags = ("--angles", "0:180", "--signal", "attenuation", *FBP)
    cli("submit", "broken.npy", *flags, "--keep-scan", status=1)
    assert "Kept: what was" in cli("submit", "broken.npy", *flags, "--discard-scan", status=1).err
    assert Path("broken.recon.zarr/scan/sinogram").is_dir()
