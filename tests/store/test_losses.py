"""Nothing is removed, replaced or blanked but what the user asked for."""

import errno
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from zarr.storage import LocalStore

import slicerecon
from slicerecon._clusters.local import LOOPBACK
from slicerecon._listener import Listener
from slicerecon._store import lease
from slicerecon._store.destination import Destination
from tests.helpers import images


def contents(place):
    return {path: path.read_bytes() for path in Path(place).rglob("*") if path.is_file()}


def test_a_name_on_s3_is_no_pattern(s3, scan, cli):
    for name in ("run1.zarr", "run[1].zarr"):
        cli("submit", scan, "-o", f"s3://scans/{name}", "--slices", ":2", "--method", "fbp")
    neighbour = s3.cat(s3.find("scans/run1.zarr"))
    cli("submit", scan, "-o", "s3://scans/run[1].zarr", "--slices", ":1", "--overwrite")
    assert s3.cat(s3.find("scans/run1.zarr")) == neighbour
    assert len(images("s3://scans/run[1].zarr")) == 1


@pytest.mark.parametrize("is_on_s3", [False, True])
def test_of_two_jobs_that_make_one_output_at_once_one_is_refused(is_on_s3, request):
    place = (
        request.getfixturevalue("s3") and "s3://scans/a.zarr" if is_on_s3 else os.path.abspath("a")
    )
    both_have_looked, outcomes = threading.Barrier(2), []

    def job():
        try:
            with Destination(place, Listener()) as output:
                both_have_looked.wait()
                with output.building():
                    outcomes.append("began")
                outcomes.append("made")
        except slicerecon.SliceReconError as error:
            outcomes.append(str(error)[:11])

    threads = [threading.Thread(target=job) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert outcomes.count("made") == outcomes.count("another job") == 1


def test_a_refused_job_replaces_nothing(scan, cli, refused):
    cli("submit", scan, "-o", "r.zarr")
    before, again = contents("r.zarr"), ("submit", scan, "-o", "r.zarr", "--overwrite")
    with LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster, Client(cluster):
        assert "GPU" in refused(
            *again, "--device", "cuda", "--scheduler", cluster.scheduler_address
        )
    assert "memory" in refused(*again, "--memory-limit", "300MB")
    assert "off the detector" in refused(*again, "--center", 99)
    assert contents("r.zarr") == before


def test_a_users_files_outlast_overwriting(scan, cli):
    command = ("compare", scan, "-o", "study", "--method", "ba-gmres", "--slices", ":2")
    cli(*command)
    theirs = [Path("study", name) for name in ("notes.txt", "plots/a.png", "fbp.zarr/README")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text(path.name)
    cli(*command, "--overwrite")
    assert [path.read_text() for path in theirs] == [path.name for path in theirs]


@pytest.mark.parametrize(("failures", "status"), [(1, 0), (99, 1)])
def test_an_error_of_the_file_system_is_no_damage(scan, cli, monkeypatch, failures, status):
    cli("submit", scan, "-o", "r.zarr")
    before, get, left = contents("r.zarr"), LocalStore.get, [failures]

    async def flaky(store, key, *arguments, **options):
        if store.root.name == "iterations" and key.startswith("c/") and left[0]:
            left[0] -= 1
            raise OSError(errno.EIO, "Input/output error")
        return await get(store, key, *arguments, **options)

    monkeypatch.setattr(LocalStore, "get", flaky)
    said = cli("submit", scan, "-o", "r.zarr", status=status).err
    assert left[0] < failures and ("nothing was changed" in said) == bool(status)
    assert contents("r.zarr") == before


def test_a_kill_between_the_two_renames_leaves_the_old_result(scan, cli):
    cli("submit", scan, "-o", "r.zarr")
    expected = images("r.zarr")
    Path("r.zarr").rename(f".r.zarr.partial-0123abcd{lease.host_tag()}-old")
    assert "6 of 6 slices are done" in cli("submit", scan, "-o", "r.zarr").err
    np.testing.assert_array_equal(images("r.zarr"), expected)


def test_another_hosts_work_is_no_leftover(scan, cli):
    ours, theirs = (
        Path(f".r.zarr.partial-0123abcd{t}") for t in (lease.host_tag(), "@0" + 7 * "1")
    )
    for folder in (ours, theirs):
        folder.mkdir()
        (folder / "zarr.json").write_text("{}")
    cli("submit", scan, "-o", "r.zarr")
    assert theirs.exists() and not ours.exists()
