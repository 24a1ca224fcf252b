"""A job lets no stranger in, runs the caller's code, keeps edits, and ends when it is told to."""

import contextlib
import importlib
import json
import os
import signal
import sys
import time
import types
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client, LocalCluster, Security, Status

import slicerecon
from slicerecon._clusters import local, watchdog
from slicerecon._projectors import gpus
from slicerecon._store import fencing, progress
from slicerecon._store.lease import FolderLock
from tests.jobs.processes import s3, start, wait_until  # noqa: F401
from tests.projectors.conftest import emulated  # noqa: F401
from tests.shifts import write_scan

FBP = {"method": "fbp", "overwrite": True, "quiet": True}


@pytest.mark.slow
@pytest.mark.parametrize("threads", [True, False])
def test_nobody_without_the_key_joins_a_local_cluster(threads):
    with local.local_cluster(local.LocalPlan("cpu", "", 1, 2**32, threads)) as client:
        workers = client.scheduler_info()["workers"]
        nannies = [worker["nanny"] for worker in workers.values() if worker["nanny"]]
        address = client.scheduler.address
        assert all(name.startswith("tls://127.0.0.1") for name in (address, *workers, *nannies))
        for name, key in ((address.replace("tls", "tcp"), None), (address, Security.temporary())):
            with pytest.raises((OSError, RuntimeError, TimeoutError)):
                Client(name, security=key, timeout=1, set_as_default=False)
        assert client.submit(int, "7").result() == 7


@pytest.fixture
def modules(monkeypatch, tmp_path):
    """Writes and imports, or reloads, a user's module."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(name, text):
        Path(f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        return importlib.reload(importlib.import_module(name))

    yield write
    for name in ("mine", "helper"):
        sys.modules.pop(name, None)


def total(**options):
    return float(slicerecon.reconstruct("a.h5", "r.zarr", **FBP | options)["reconstruction"].sum())


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 1])
def test_the_code_and_values_that_the_caller_has_are_what_runs(modules, workers):
    write_scan("a.h5")
    plain, text = total(), "import helper\ndef fix(s):\n    return {} * helper.GAIN * s\n"
    helper = modules("helper", "GAIN = 1\n")
    assert total(correction=modules("mine", text.format(2)).fix) == pytest.approx(2 * plain)
    mine, helper.GAIN = modules("mine", text.format(5)), 3
    assert total(correction=mine.fix, workers=workers) == pytest.approx(15 * plain, 1e-4)


@pytest.mark.slow
def test_a_module_that_cannot_be_sent_must_be_the_same_on_workers(modules):
    write_scan("a.h5")
    helper = modules("helper", "import threading\nLOCK, GAIN = threading.Lock(), 2\n")
    mine = modules("mine", "import helper\ndef fix(s):\n    return helper.GAIN * s\n")
    assert total(correction=mine.fix, workers=1) == pytest.approx(2 * total())
    helper.GAIN = 3
    with pytest.warns(UserWarning, match="2 slices failed"):
        result = slicerecon.reconstruct("a.h5", "r.zarr", correction=mine.fix, workers=1, **FBP)
    assert "other code or values" in result["message"].values[0]


def test_a_changed_module_that_is_imported_late_counts_as_a_change(modules):
    modules("helper", "GAIN = 1\n")
    mine = modules("mine", "def fix(s):\n    import helper\n    return helper.GAIN * s\n")
    write_scan("a.h5"), total(correction=mine.fix)
    modules("helper", "GAIN = 2\n")
    with pytest.raises(slicerecon.SliceReconError, match="had other code"):
        total(correction=mine.fix, overwrite=False)


@pytest.mark.parametrize("node", ["", "reconstruction"])
def test_an_edit_of_the_same_length_stays(cli, node):
    command = ("submit", write_scan("a.h5"), "--method", "fbp")
    cli(*command)
    file, name = Path("a.recon.zarr", node, "zarr.json"), "long_name" if node else "versions"
    text = json.loads(file.read_text())["attributes"][name]
    file.write_text(edited := file.read_text().replace(text, text[0].swapcase() + text[1:]))
    assert cli("status", "a.recon.zarr").out.startswith("Complete")
    assert "Damaged" not in cli(*command).err and file.read_text() == edited


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"crop": "2:38"}, lambda beam: beam[:, 2:38]),
        ({"skip_views": "3"}, lambda beam: beam),
        ({"roll": 1}, lambda beam: beam),
        ({"bin": 2}, lambda beam: beam.reshape(2, 2, 20, 2).sum(axis=(1, 3))),
    ],
)
def test_an_imported_scan_keeps_its_open_beam(options, expected):
    beam = slicerecon.import_scan(write_scan("a.h5", slices=4), "s.zarr")["open_beam"].values
    found = slicerecon.import_scan("s.zarr", **options)["open_beam"]
    np.testing.assert_allclose(found, expected(beam), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_paused_worker_holds_up_no_task(emulated):  # noqa: F811
    write_scan("a.h5", slices=8)
    with (
        dask.config.set(local._CONFIG),
        LocalCluster(n_workers=2, processes=False, **local.LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        paused = cluster.workers[0]
        client.run(
            lambda dask_worker: setattr(dask_worker, "status", Status.paused),
            workers=[paused.address],
        )
        wait_until(lambda: len(cluster.scheduler.running) == 1, 20)
        result = slicerecon.reconstruct("a.h5", "r.zarr", client=client, **FBP)
        assert all(name.endswith(":1") for name in result["worker"].values)


@pytest.mark.slow
def test_the_only_worker_is_started_again_if_it_stays_paused(monkeypatch):
    monkeypatch.setattr(watchdog, "PAUSED_SECONDS", 0.5)
    with local.local_cluster(local.LocalPlan("cpu", "", 1, 2**32)) as client:
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        result = slicerecon.reconstruct(write_scan("a.h5"), "r.zarr", client=client, **FBP)
    assert result["status"].values.all()


@pytest.mark.slow
def test_sigterm_ends_a_job_whose_server_is_frozen(s3, start):  # noqa: F811

    np.save("v.npy", slicerecon.phantom(64, 96))
    flags = ("--stop", "none", "--max-iter", 100, "--param", 2, "--workers", 1)
    job = start("slicerecon", "submit", "v.npy", "-o", "s3://scans/r.zarr", *flags)
    wait_until(lambda: s3.exists("scans/r.zarr/scan/sinogram/c"))
    (server,) = (p for p in psutil.Process().children() if "moto.server" in p.cmdline())
    server.suspend()
    job.terminate()
    assert job.wait(15) == 130


STUCK = """
import pathlib, time, slicerecon
def stuck(step):
    pathlib.Path("stuck").touch()
    time.sleep(600)
slicerecon.reconstruct("a.h5", stop=stuck)
"""


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_a_users_function(start):  # noqa: F811
    write_scan("a.h5"), Path("script.py").write_text(STUCK)
    job = start("script")
    wait_until(Path("stuck").exists)
    began = time.monotonic()
    job.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in job.communicate(timeout=30)[1] and time.monotonic() - began < 15


def test_zarrs_writes_that_are_not_async_meet_the_fence_too(tmp_path):
    Path("s/job").mkdir(parents=True)
    zarr.create_array("s/a", shape=(1,), dtype="f4")
    store, value = (
        fencing.fenced_store(f"{tmp_path}/s/a"),
        types.SimpleNamespace(as_buffer_like=bytes),
    )
    with (
        fencing.Fence(f"{tmp_path}/s", "task") as fence,
        pytest.raises(fencing.SupersededError),
        fence.guarding(),
    ):
        fencing.fence_out_all(f"{tmp_path}/s")
        store.set_sync("c/0", value)
    assert not Path("s/a/c/0").exists()


def test_a_name_that_nfs_remembers_as_missing_is_looked_for_again(cli, monkeypatch, tmp_path):
    cli("submit", write_scan("a.h5"), "--method", "fbp")
    chunks, children = tmp_path / "a.recon.zarr/status/c", progress.children
    chunks.rename(unseen := tmp_path / "unseen")

    def listing(place):
        if place == str(chunks.parent) and unseen.exists():
            unseen.rename(chunks)
        return children(place)

    monkeypatch.setattr(progress, "children", listing)
    assert progress.read_progress(str(tmp_path / "a.recon.zarr")).state == "complete"


def test_a_lock_ends_though_a_starting_process_has_a_copy_of_it(tmp_path):
    lock = FolderLock(tmp_path)
    copy = os.dup(lock.descriptor)
    assert FolderLock(tmp_path).is_busy
    lock.close()
    with contextlib.closing(FolderLock(tmp_path)) as again:
        os.close(copy)
        assert not again.is_busy


def test_mig_instances_of_one_card_are_different_gpus(emulated):  # noqa: F811
    names = set()
    for number in (1, 2):
        emulated.uuids = {0: bytes([number] * 16)}
        names.add(gpus.gpu_name())
    assert len(names) == 2
