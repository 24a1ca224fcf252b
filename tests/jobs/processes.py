"""Real processes for the tests of faults and clusters, all on loopback."""

import contextlib
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import slicerecon
from slicerecon._clusters.local import LOOPBACK
from slicerecon._store.progress import read_progress

# For a cluster that others join by its address alone.
PLAIN = LOOPBACK | {"protocol": "tcp://", "security": None}
# Long enough to be caught in the middle.
SLOW = ("--stop", "none", "--max-iter", "25", "--param", "2")


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return found


def done_in(place):
    with contextlib.suppress(slicerecon.SliceReconError):
        return read_progress(str(place)).done
    return 0


def path_with(folder):
    """For PYTHONPATH, which may already name the tree that is tested."""
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


def alive(processes):
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


@pytest.fixture
def start():
    """Starts `python -m MODULE ...` in a session of its own, and ends it with the test."""
    started = []

    def run(module, *arguments, prefix=(), **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        command = [*prefix, sys.executable, "-m", module, *map(str, arguments)]
        started.append(psutil.Popen(command, start_new_session=True, **options))
        return started[-1]

    yield run
    for process in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                member.kill()
        process.communicate()


@pytest.fixture(scope="session")
def long_job(tmp_path_factory):
    """A scan of six blocks, and the images of an unbroken run."""
    place = tmp_path_factory.mktemp("long") / "scan.zarr"
    slicerecon.simulate(slicerecon.phantom(64, 96), place, views=48, quiet=True)
    result = slicerecon.reconstruct(place, stop="none", max_iter=25, param=2, quiet=True)
    return place, np.array(result["reconstruction"])


@pytest.fixture
def s3(start, monkeypatch):
    """A mock on loopback, with the bucket `scans`."""
    s3fs = pytest.importorskip("s3fs")
    server = start(
        "moto.server",
        "-H",
        "127.0.0.1",
        "-p",
        0,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    endpoint = f"http://127.0.0.1:{wait_until(server.net_connections)[0].laddr.port}"
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "test")
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    s3fs.S3FileSystem.clear_instance_cache()
    system = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)
    system.mkdir("scans")
    return system
