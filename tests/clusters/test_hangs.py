"""Workers that hang lose their slices and can do no harm. Slow ones keep them."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import slicerecon
from slicerecon._clusters import watchdog
from slicerecon._common.listener import Listener
from slicerecon._store import arrays, places
from slicerecon._store.fencing import SupersededError
from slicerecon._store.lease import Claim, read_lease
from slicerecon._tasks.job import WriteLock
from tests.helpers import images
from tests.jobs.processes import PLAIN, path_with, wait_until

pytestmark = pytest.mark.slow

FBP = ("--method", "fbp")
# What the first worker to solve does before its first slice. Later ones are slow, but sound.
HOOK = """
import os, signal, sys, time
if "--multiprocessing-fork" in sys.argv or "worker" in sys.orig_argv:
    from slicerecon._tasks import batches
    solve = batches.Solver.solve
    def hooked(self, orders):
        try:
            os.mkdir({folder!r} + "/first")
            {first}
        except FileExistsError:
            {later}
        return solve(self, orders)
    batches.Solver.solve = hooked
"""
STOP = "os.kill(os.getpid(), signal.SIGSTOP)"


@pytest.fixture
def hook(tmp_path, monkeypatch):
    def write(first, later="pass"):
        text = HOOK.format(folder=str(tmp_path), first=first, later=later)
        Path("sitecustomize.py").write_text(text)
        monkeypatch.setenv("PYTHONPATH", path_with(tmp_path))

    return write


@pytest.fixture
def expected(scan):
    return slicerecon.reconstruct(scan, "calm.zarr", method="fbp")["reconstruction"].values


def test_a_local_worker_that_stops_is_replaced_and_a_slow_one_is_not(
    scan, expected, cli, hook, monkeypatch
):
    monkeypatch.setattr(watchdog, "FROZEN_SECONDS", 1.5)
    hook(STOP, later="time.sleep(3)")
    assert cli("submit", scan, *FBP, "-o", "r.zarr", "--workers", 1).err.count("Hung: ") == 1
    np.testing.assert_array_equal(images("r.zarr"), expected)


def test_a_task_that_waits_for_good_goes_to_another_worker(scan, expected, cli, hook, monkeypatch):
    monkeypatch.setattr(watchdog, "BLOCKED_SECONDS", 2.0)
    hook("time.sleep(1e6)")
    assert "Hung: " in cli("submit", scan, *FBP, "-o", "r.zarr", "--workers", 1).err
    np.testing.assert_array_equal(images("r.zarr"), expected)


def test_a_silent_worker_of_a_running_cluster_is_dropped(scan, expected, start, hook, monkeypatch):
    monkeypatch.setattr(watchdog, "SILENT_SECONDS", 2.0)
    hook(STOP)
    options = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with LocalCluster(n_workers=0, **PLAIN) as cluster, Client(cluster) as client:
        command = ("worker", cluster.scheduler_address, *options, "--nthreads", 1, "--no-nanny")
        workers = [start("dask", *command, **quiet) for _ in range(2)]
        client.wait_for_workers(2, timeout=120)
        slicerecon.reconstruct(scan, "r.zarr", method="fbp", client=client)
        (hung,) = [worker for worker in workers if worker.status() == "stopped"]
        files = {path: path.read_bytes() for path in Path("r.zarr").rglob("*") if path.is_file()}
        hung.resume()
        wait_until(lambda: hung.poll() is not None)
    assert files == {p: p.read_bytes() for p in Path("r.zarr").rglob("*") if p.is_file()}
    np.testing.assert_array_equal(images("r.zarr"), expected)


@pytest.mark.parametrize("ending", ["another attempt", "the job's end", "another job"])
def test_a_worker_that_wakes_in_the_middle_of_a_write_changes_nothing(expected, ending):
    place = os.path.abspath("calm.zarr")
    claim = Claim(place, Listener())
    claim.sign(0, None)
    lock, status = (
        WriteLock(place=place, token=claim.token),
        arrays.open_array(place, "status", "r+"),
    )
    before = status[:]
    # Every check has passed by the time that it falls asleep.
    with lock.attempt("task") as sleeper, lock.attempt("other task") as other, sleeper.writing():
        if ending == "another attempt":
            with lock.attempt("task"), other.writing():
                arrays.open_array(place, "seconds", "r+")[:] = 7
        elif ending == "the job's end":
            claim.withdraw()
        else:
            claim.hand_over()
            places.write_attributes(f"{place}/job", read_lease(place) | {"started": 0})
            (claim := Claim(place, Listener())).sign(0, None)
        # Zarr writes a chunk of sevens, and removes one of zeros.
        for value in (7, 0):
            with pytest.raises((SupersededError, FileNotFoundError)):
                status[:] = value
    claim.release()
    np.testing.assert_array_equal(status[:], before)


CLOSING_BADLY = """
import logging
from distributed import LocalCluster
from distributed.comm import CommClosedError
close = LocalCluster.close
def badly(self, *arguments):
    close(self, *arguments)
    try:
        raise CommClosedError("Stream is closed")
    except CommClosedError:
        logging.getLogger("distributed.batched").exception("Batched Comm Closed")
        raise
LocalCluster.close = badly
"""


def test_a_connection_that_fails_as_the_cluster_closes_is_not_shown(scan, start, tmp_path):
    Path("sitecustomize.py").write_text(CLOSING_BADLY)
    job = start(
        "slicerecon", "submit", scan, *FBP, env=os.environ | {"PYTHONPATH": path_with(tmp_path)}
    )
    out, err = job.communicate(timeout=120)
    assert job.returncode == 0 and "Result: " in out and "CommClosedError" not in err, err
