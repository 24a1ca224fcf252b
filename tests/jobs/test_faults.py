import errno
import ipaddress
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr

import slicerecon
from slicerecon._common.listener import Listener
from slicerecon._jobs import result_stores
from slicerecon._store import lease
from slicerecon._store.places import write_attributes
from tests.helpers import images, outcomes
from tests.jobs.processes import SLOW, alive, done_in, path_with, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def command(long_job):
    return ("submit", long_job[0], "-o", "r.zarr", *SLOW)


@pytest.fixture
def running(start, command):
    job = start("slicerecon", *command, "--workers", 1)
    wait_until(lambda: done_in("r.zarr"))
    return job


def workers_of(job):
    return [child for child in job.children() if "spawn_main" in " ".join(child.cmdline())]


def resume_and_check(cli, command, expected):
    assert json.loads(cli("status", "r.zarr", "--json").out)["state"] == "stopped"
    before = slicerecon.open_result("r.zarr")[["status", "seconds"]].compute()
    done = before["status"].values != 0
    assert 0 < done.sum() < len(done)
    assert f"Resuming: {done.sum()} of" in cli(*command).err
    np.testing.assert_array_equal(images("r.zarr"), expected)
    np.testing.assert_array_equal(
        slicerecon.open_result("r.zarr")["seconds"][done], before["seconds"][done]
    )


def test_a_worker_killed_mid_batch(running, long_job):
    workers_of(running)[0].kill()
    assert done_in("r.zarr") < 96
    _, err = running.communicate(timeout=120)
    assert running.returncode == 0 and "Traceback" not in err
    np.testing.assert_array_equal(images("r.zarr"), long_job[1])


def test_the_whole_job_killed(running, cli, command, long_job):
    family = running.children(recursive=True)
    running.kill()
    wait_until(lambda: not alive([running, *family]), 20)
    resume_and_check(cli, command, long_job[1])


@pytest.mark.parametrize("send", ["ctrl-c", "sigterm", "sigterm to all"])
def test_interrupts_stop_everything(running, cli, command, long_job, send):
    family = running.children(recursive=True)
    if send == "sigterm":
        running.terminate()
    else:
        os.killpg(running.pid, signal.SIGINT if send == "ctrl-c" else signal.SIGTERM)
    _, err = running.communicate(timeout=20)
    assert running.returncode == 130 and "Traceback" not in err and "Warning" not in err
    wait_until(lambda: not alive(family), 10)
    resume_and_check(cli, command, long_job[1])


def test_ctrl_c_stops_a_job_that_runs_in_threads(start, scan):
    job = start(
        "slicerecon",
        "submit",
        scan,
        "-o",
        "r.zarr",
        "--stop",
        "none",
        "--prior",
        "tv",
        "--max-iter",
        100_000,
    )
    wait_until(lambda: lease.is_running("r.zarr"))
    time.sleep(2)
    assert not workers_of(job)
    os.killpg(job.pid, signal.SIGINT)
    _, err = job.communicate(timeout=60)
    assert job.returncode == 130 and "Traceback" not in err


def test_a_second_submit_is_turned_away(running, refused, command, long_job):
    for member in (running, *workers_of(running)):
        member.suspend()
    assert f"another job (process {running.pid}" in refused(*command)
    assert "another job" in refused(*command, "--overwrite")
    for member in (running, *workers_of(running)):
        member.resume()
    assert running.wait(120) == 0
    np.testing.assert_array_equal(images("r.zarr"), long_job[1])


def test_two_submits_that_start_together(start, command, long_job):
    jobs = [start("slicerecon", *command) for _ in range(2)]
    ends = sorted((job.wait(180), job.communicate()[1]) for job in jobs)
    assert ends[0][0] == 0 and (ends[1][0] == 0 or "another job" in ends[1][1])
    np.testing.assert_array_equal(images("r.zarr"), long_job[1])
    assert os.listdir() == ["r.zarr"]


def test_a_result_that_appears_while_a_job_prepares_is_left_alone(scan, cli, monkeypatch):
    cli("submit", scan, "-o", "theirs.zarr")
    create = result_stores.create

    def overtaken(*arguments):
        os.rename("theirs.zarr", "r.zarr")
        return create(*arguments)

    monkeypatch.setattr(result_stores, "create", overtaken)
    assert "another job" in cli("submit", scan, "-o", "r.zarr", "--param", 3, status=2).err
    assert slicerecon.open_result("r.zarr").attrs["param"] == "auto"


def test_a_lease_from_another_host_lasts_only_while_it_beats(scan, cli, monkeypatch):
    cli("submit", scan, "-o", "r.zarr")
    monkeypatch.setattr(lease, "_SILENCE", 1.2)
    write_attributes("r.zarr/job", {"token": "t", "host": "far", "pid": 1, "started": time.time()})
    assert "Waiting" in cli("submit", scan, "-o", "r.zarr").err

    class Beating(Listener):
        def note(self, topic, text):
            lease.beat("r.zarr", "t")

    with pytest.raises(slicerecon.SliceReconError, match="process 1 on far"):
        lease.Claim("r.zarr", Beating())


def test_what_a_killed_import_leaves_is_cleared(scan, cli):
    shutil.copytree(scan, ".r.zarr.partial-0badf00d")
    cli("submit", scan, "-o", "r.zarr")
    assert sorted(os.listdir()) == ["r.zarr", "scan.zarr"]


def test_a_default_run_listens_on_loopback_only(running, start, scan):
    small = start(
        "slicerecon", "submit", scan, "--stop", "none", "--prior", "tv", "--max-iter", 100_000
    )
    for job in (running, small):

        def sockets(job=job):
            found = [
                connection
                for member in (job, *job.children(recursive=True))
                for connection in member.net_connections()
            ]
            return (
                found
                if sum(connection.status == psutil.CONN_LISTEN for connection in found) >= 3
                else None
            )

        for connection in wait_until(sockets):
            assert all(
                ipaddress.ip_address(end.ip).is_loopback
                for end in (connection.laddr, connection.raddr)
                if end
            )


def test_a_detached_job_outlives_its_command(start, cli, refused, command, long_job):
    job = start("slicerecon", *command, "--detach")
    assert job.wait(120) == 0 and "--watch" in job.communicate()[0]
    owner = psutil.Process(lease.read_lease("r.zarr")["pid"])
    assert json.loads(cli("status", "r.zarr", "--json").out)["state"] == "running"
    assert "another job" in refused(*command)
    assert "Complete: 96 of 96" in cli("status", "r.zarr", "--watch").out
    np.testing.assert_array_equal(images("r.zarr"), long_job[1])
    wait_until(lambda: not alive([owner]), 30)


def test_a_disk_that_fills_up(start, long_job, cli):
    """A real file system of 1.5 MB, in a mount namespace that only this job sees."""
    Path("disk").mkdir()
    mount = ("unshare", "-rm", "sh", "-c")
    if (
        not shutil.which("unshare")
        or subprocess.run([*mount, "mount -t tmpfs none disk"]).returncode
    ):
        pytest.skip("this system does not let a process mount a file system of its own")
    script = 'mount -t tmpfs -o size=1500k none disk && "$@"; s=$?; cp -r disk/r.zarr .; exit $s'
    arguments = ("submit", long_job[0], "-o", "disk/r.zarr", *SLOW, "--workers", 1)
    job = start("slicerecon", *arguments, prefix=(*mount, script, "sh"))
    _, err = job.communicate(timeout=120)
    assert job.returncode == 1 and "No space left on device" in err and "Traceback" not in err
    resume_and_check(cli, ("submit", long_job[0], "-o", "r.zarr", *SLOW), long_job[1])


def test_a_full_disk_while_importing_leaves_nothing(scan, refused, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(zarr.Array, "__setitem__", full)
    assert "No space left" in refused("import", scan, "-o", "copy.zarr")


CRASHING = """
import os, sys
if "--multiprocessing-fork" in sys.argv:
    from slicerecon._tasks import batches
    solve = batches.Solver.solve
    batches.Solver.solve = lambda self, orders: os._exit(9) if 1 in orders else solve(self, orders)
"""


def test_a_slice_that_kills_its_workers_fails_alone(start, scan, tmp_path):
    Path("sitecustomize.py").write_text(CRASHING)
    environment = os.environ | {
        "PYTHONPATH": path_with(tmp_path),
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",
    }
    job = start("slicerecon", "submit", scan, "-o", "r.zarr", "--workers", 1, env=environment)
    out, _ = job.communicate(timeout=180)
    assert job.returncode == 1 and "slice 1: the worker died" in out
    assert outcomes(slicerecon.open_result("r.zarr")) == [
        "discrepancy",
        "failed",
        *["discrepancy"] * 4,
    ]


DYING_MID_WRITE = """
import os, sys
if "--multiprocessing-fork" in sys.argv:
    def replace(partial, target, replace=os.replace):
        if "/reconstruction/" in str(target) and not os.path.exists("died"):
            os.symlink(partial, "left"), os.mkdir("died"), os._exit(9)
        replace(partial, target)
    os.replace = replace
"""


@pytest.mark.parametrize("options", [(), ("--detach",)])
def test_a_worker_that_dies_mid_write_leaves_no_file(start, scan, tmp_path, options):
    Path("sitecustomize.py").write_text(DYING_MID_WRITE)
    command = ("submit", scan, "-o", "r.zarr", "--workers", 1, *options)
    job = start("slicerecon", *command, env=os.environ | {"PYTHONPATH": path_with(tmp_path)})
    job.communicate(timeout=120)
    wait_until(lambda: not lease.is_running("r.zarr"))
    assert outcomes(slicerecon.open_result("r.zarr")) == ["discrepancy"] * 6
    assert Path("left").is_symlink() and not Path("left").exists()


def test_half_written_files_go_from_every_inner_store_and_the_users_stay(scan, cli):
    command = ("compare", scan, "-o", "c.zarr", "--method", "ba-gkb")
    cli(*command)
    inner = next(Path("c.zarr").glob("ba-gkb*"))
    chunk, group = f"0.{'a' * 32}.partial", ".partial-0123abcd-zarr.json"
    ours = [inner / "reconstruction/c/0/0" / chunk, inner / group, Path("c.zarr", group)]
    users = [inner / "notes" / chunk, inner / "notes.partial", inner / ".partial-0123abcd-v.tif"]
    for path in ours + users:
        path.parent.mkdir(exist_ok=True)
        path.write_text("half")
    cli(*command)
    assert [path for path in ours + users if path.exists()] == users


DYING_AT_START = """
import os, sys
if "--multiprocessing-fork" in sys.argv:
    for death in range(%d):
        try:
            os.mkdir(f"death{death}")
        except FileExistsError:
            continue
        os._exit(9)
"""


def test_a_worker_that_dies_while_starting_is_replaced(start, command, long_job, tmp_path):
    Path("sitecustomize.py").write_text(DYING_AT_START % 1)
    job = start(
        "slicerecon", *command, "--workers", 2, env=os.environ | {"PYTHONPATH": path_with(tmp_path)}
    )
    _, err = job.communicate(timeout=120)
    assert Path("death0").exists() and job.returncode == 0 and "Traceback" not in err, err
    np.testing.assert_array_equal(images("r.zarr"), long_job[1])


def test_workers_that_never_start_end_the_job_with_a_message(start, scan, cli, tmp_path):
    Path("sitecustomize.py").write_text(DYING_AT_START % 100)
    command = ("submit", scan, "-o", "r.zarr")
    job = start(
        "slicerecon", *command, "--workers", 1, env=os.environ | {"PYTHONPATH": path_with(tmp_path)}
    )
    _, err = job.communicate(timeout=120)
    assert job.returncode == 1 and "Traceback" not in err
    assert err.splitlines()[-1].startswith("Error: the workers failed to start 3 times")
    cli(*command)
