import asyncio
import json
import logging.handlers
import math
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from distributed import Client, LocalCluster
from distributed.deploy.cluster import Cluster

import slicerecon
from slicerecon._clusters.local import LocalPlan, local_cluster
from slicerecon._tasks import equipment
from tests.helpers import images
from tests.jobs.processes import PLAIN, SLOW, done_in, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOCAL = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


def tls(role):
    files = {"ca-file": "ca.pem", "cert": f"{role}.pem", "key": f"{role}.key"}
    return [
        word
        for flag, name in files.items()
        for word in (f"--tls-{flag}", Path("tls", name).resolve())
    ]


@pytest.fixture
def client():
    with (
        LocalCluster(processes=False, n_workers=1, **PLAIN) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def test_closing_a_local_cluster_logs_no_closed_connection(monkeypatch):
    close = Cluster._close

    # As on a busy machine, word of the workers' going is still unsent when the scheduler closes.
    async def flush_and_close(cluster):
        stream.next_deadline = 0
        stream.waker.set()
        await asyncio.sleep(0.05)
        await close(cluster)

    monkeypatch.setattr(Cluster, "_close", flush_and_close)
    # pytest hangs its own handler on Dask's logger too, where it is silenced with Dask's.
    handler = logging.handlers.BufferingHandler(1000)
    for name in ("user", "distributed.batched"):
        monkeypatch.setattr(logging.getLogger(name), "handlers", [handler])
    levels = [handler.level for handler in logging.getLogger("distributed").handlers]
    with local_cluster(LocalPlan("cpu", "", 2, 10**9, threads=True)) as local:
        stream = local.cluster.scheduler.plugins["worker-status"].bcomm
        wait_until(lambda: stream.next_deadline is None)
        stream.next_deadline = math.inf
        logging.getLogger("user").warning("mine")
    assert [record.getMessage() for record in handler.buffer] == ["mine"]
    assert levels == [handler.level for handler in logging.getLogger("distributed").handlers]


@pytest.mark.slow
def test_separate_processes_with_tls_and_a_worker_that_joins_late(start, cli, refused, long_job):
    subprocess.run(["sh", DEPLOY / "make-certificates.sh", "tls"], check=True, capture_output=True)
    file = Path("scheduler.json").resolve()
    start(
        "dask",
        "scheduler",
        *LOCAL,
        "--port",
        0,
        "--scheduler-file",
        file,
        *tls("scheduler"),
        **QUIET,
    )
    wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"))
    assert json.loads(file.read_text())["address"].startswith("tls://127.0.0.1:")
    command = ("submit", long_job[0], "--scheduler-file", file, *SLOW)
    assert "TLS needs" in refused(*command, "-o", "r.zarr")

    def add_worker(name):
        options = ("--scheduler-file", file, "--nthreads", 1, "--name", name, "--no-nanny")
        return start("dask", "worker", *LOCAL, *options, *tls("worker"), cwd="/", **QUIET)

    job = start("slicerecon", *command, "-o", "r.zarr", *tls("client"))
    while "Waiting for a worker" not in (line := job.stderr.readline()):
        assert line
    early = add_worker("early")
    wait_until(lambda: done_in("r.zarr"))
    early.suspend()
    add_worker("late")
    before = done_in("r.zarr")
    wait_until(lambda: done_in("r.zarr") > before)
    early.resume()
    assert job.wait(120) == 0
    np.testing.assert_array_equal(images("r.zarr"), long_job[1])
    names = {
        worker.rpartition(":")[2] for worker in slicerecon.open_result("r.zarr")["worker"].values
    }
    assert names == {"early", "late"}

    detached = ("-o", "d.zarr", "--slices", ":20", "--detach", *tls("client"))
    assert start("slicerecon", *command, *detached).wait(120) == 0
    assert json.loads(cli("status", "d.zarr", "--json", "--watch").out)["state"] == "complete"
    np.testing.assert_array_equal(images("d.zarr"), long_job[1][:20])


def test_a_users_client_is_used_and_left_open(client, scan, capsys):
    found = slicerecon.reconstruct(scan, "a.zarr", client=client)
    assert "the cluster has 1 cpu worker" in capsys.readouterr().err and client.status == "running"
    np.testing.assert_array_equal(
        found["reconstruction"], slicerecon.reconstruct(scan, "b.zarr")["reconstruction"]
    )


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("__version__", "0.0.1", "runs slicerecon 0.0.1"),
        ("read_attributes", lambda _: None, "cannot see"),
    ],
)
def test_workers_are_checked_at_the_start(client, scan, refused, monkeypatch, name, value, message):
    monkeypatch.setattr(equipment, name, value)
    assert message in refused("submit", scan, "--scheduler", client.scheduler.address)


def test_an_absent_scheduler(scan, refused, monkeypatch):
    monkeypatch.setattr("slicerecon._clusters.remote._CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "cannot connect" in refused(
            "submit", scan, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )


@pytest.mark.slow
def test_stores_on_s3(s3, scan, cli, refused):
    cli("import", scan, "-o", "s3://scans/a.zarr")
    assert (
        "Result: s3://scans/a.recon.zarr" in cli("submit", "s3://scans/a.zarr", "--workers", 1).out
    )
    s3.pipe("scans/a.recon.zarr/reconstruction/c/2/0/0", b"")
    assert "Resuming: 5 of 6" in cli("submit", "s3://scans/a.zarr").err
    assert "cannot write s3://none/r.zarr" in refused("submit", scan, "-o", "s3://none/r.zarr")
    cli("submit", scan, "-o", "local.zarr")
    np.testing.assert_array_equal(images("s3://scans/a.recon.zarr"), images("local.zarr"))


@pytest.mark.slow
def test_the_slurm_script_runs_a_job_with_stand_ins_for_slurm(scan, tmp_path):
    """`srun` here runs its command once, on this machine, with CPU workers on loopback."""
    Path("bin").mkdir()
    Path("bin/srun").write_text(
        '#!/bin/sh\nwhile [ "${1#--}" != "$1" ]; do shift; done\nexec "$@"\n'
    )
    Path("bin/srun").chmod(0o755)
    path = os.pathsep.join(
        [str(tmp_path / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    settings = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "1", "SLICERECON_DEPLOY": str(DEPLOY)}
    settings |= {
        "SLICERECON_INTERFACE": "lo",
        "SLICERECON_WORKER": "dask worker --nthreads 1",
        "SLICERECON_READERS": "1",
        "PATH": path,
    }
    script = ["bash", DEPLOY / "slurm.sh", scan, "-o", "r.zarr"]
    ran = subprocess.run(
        script, env=os.environ | settings, capture_output=True, text=True, timeout=180
    )
    assert ran.returncode == 0, ran.stderr
    assert np.isfinite(images("r.zarr")).all() and not list(Path().glob("slicerecon-*"))


def test_shell_scripts_pass_shellcheck():
    if not shutil.which("shellcheck"):
        pytest.skip("shellcheck is not installed")
    subprocess.run(["shellcheck", *DEPLOY.glob("*.sh"), DEPLOY.parent / ".ci/run"], check=True)


def test_the_manifests_commands_parse_and_keep_to_tls():
    from distributed.cli.dask_scheduler import main as scheduler
    from distributed.cli.dask_worker import main as reader

    worker = pytest.importorskip("dask_cuda.cli").worker
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    cluster = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())["spec"]
    commands = [services[role]["command"] for role in ("scheduler", "worker")]
    commands += [cluster[role]["spec"]["containers"][0]["args"] for role in ("scheduler", "worker")]
    commands.append(services["ingest"]["command"])
    for command, program in zip(commands, [*[scheduler, worker] * 2, reader], strict=True):
        known = {
            name for option in program.params for name in (*option.opts, *option.secondary_opts)
        }
        flags = {word.split("=")[0] for word in command if word.startswith("--")}
        assert {"--tls-ca-file", "--tls-cert", "--tls-key"} <= flags <= known
    assert all(
        port.startswith("127.0.0.1:")
        for service in services.values()
        for port in service.get("ports", [])
    )
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"
    # What the operator's schema and its controller need.
    ports = cluster["scheduler"]["service"]["ports"]
    assert {port["name"] for port in ports} == {"tcp-comm", "http-dashboard"}
    limits = cluster["worker"]["spec"]["containers"][0]["resources"]["limits"]
    assert all(isinstance(limit, str) for limit in limits.values())
