"""Several GPUs: who gets which task, and who is left out."""

import os
import threading
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest import mock

import dask
import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster, Worker, get_worker
from distributed.diagnostics import nvml

import slicerecon
from benchmarks.real_size import BINS, GEOMETRY
from slicerecon._clusters import local, roster, workers
from slicerecon._clusters.free_gpus import choose_gpus
from slicerecon._common.listener import Decision, Listener
from slicerecon._errors import JobError
from slicerecon._jobs import dispatch, launch, scan_input
from slicerecon._tasks import equipment
from slicerecon._tasks.equipment import BusyGpuError, WorkerCapacity, gpu_block
from slicerecon._tasks.stages import Stage
from tests.helpers import images, relative
from tests.jobs.processes import path_with, wait_until
from tests.projectors.conftest import emulated  # noqa: F401

ROOT = Path(__file__).parents[2]


class Notes(Listener):
    def __init__(self):
        self.lines = []

    def note(self, topic, text):
        line = str(Decision(topic, text))
        self.lines.append(line)


@pytest.fixture
def machine(monkeypatch, request):
    """Makes the emulated machine one with these GPUs."""
    pynvml = pytest.importorskip("pynvml")
    from tests.clusters import nvml_stub

    def make(*gpus):
        for name, function in nvml_stub.functions(gpus).items():
            monkeypatch.setattr(pynvml, name, function)
        monkeypatch.setenv("STUB_MACHINE", str(os.getpid()))
        request.getfixturevalue("emulated").buses = nvml_stub.buses(len(gpus))

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return make


BUSY, FULL, TAKEN = {"busy": 97}, {"free": 10**8}, {"mode": 3, "processes": [1]}


@pytest.mark.parametrize(
    ("gpus", "visible", "wanted", "chosen", "notices"),
    [
        ([BUSY, {}, FULL, TAKEN, {"processes": [1]}], None, 5, ["1", "4"], 3),
        ([BUSY, {}, {}], None, 1, ["1"], 0),
        ([{}, BUSY, {}, {}], "3,1", 2, ["3"], 1),
        ([BUSY, FULL], None, 2, ["0"], 1),
        ([FULL], None, 1, None, 0),
    ],
)
def test_workers_start_on_the_gpus_that_are_free(
    machine, monkeypatch, gpus, visible, wanted, chosen, notices
):
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    machine(*gpus)
    assert choose_gpus(wanted, notes := Notes()) == chosen and len(notes.lines) == notices


IN_A_WORKER = """
import os, sys
if "--multiprocessing-fork" in sys.argv:
    from tests.clusters import nvml_stub
    from slicerecon._tasks import equipment, ingest
    nvml_stub.enter_worker(3)
    equipment.missing_toolkit = str
    def run(self, stage, run=ingest.Ingester.run):
        open(f"ingested by {equipment.get_worker().name}", "w").close()
        run(self, stage)
    ingest.Ingester.run = run
"""


@pytest.mark.slow
def test_the_real_cuda_cluster_takes_a_raw_file_to_a_volume(machine, cli, monkeypatch, tmp_path):
    pytest.importorskip("dask_cuda")
    scan = slicerecon.simulate(slicerecon.phantom(24, 8), views=16, quiet=True)
    with h5py.File("raw.h5", "w") as file:
        file["exchange/data"] = np.exp(-0.1 * scan["sinogram"].values).swapaxes(0, 1)
        file["exchange/data_white"] = np.ones((1, *file["exchange/data"].shape[1:]))
        file["exchange/theta"] = np.degrees(scan["angle"].values)
    command = ("submit", "raw.h5", "--method", "fbp")
    cli(*command, "-o", "cpu.zarr", "--device", "cpu")

    machine(BUSY, {}, {})
    Path("sitecustomize.py").write_text(IN_A_WORKER)
    monkeypatch.setenv("PYTHONPATH", path_with(f"{tmp_path}{os.pathsep}{ROOT}"))
    monkeypatch.setattr(scan_input, "_SMALL_INPUT", 0)
    # So the file is read in parts, which is work for further processes.
    monkeypatch.setattr("slicerecon._io.stack.SLAB_BYTES", 2**12)
    monkeypatch.setattr(local, "CPU_COUNT", 2)
    # Dask's own watch on GPUs would outlast the stub in this process.
    monkeypatch.setattr(nvml, "NVML_STATE", nvml.NVMLState.DISABLED_CONFIG)
    with dask.config.set({"distributed.diagnostics.nvml": False}):
        said = cli(*command, "-o", "gpu.zarr").err
    assert "3 GPU workers" in said and "and 2 to ingest" in said
    assert "Left out: GPU 0, which is 97% busy" in said
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < 1e-4
    names = slicerecon.open_result("gpu.zarr")["worker"].values
    assert {name.rpartition(":")[2] for name in names} == {"1", "2"}
    readers = {path.name.removeprefix("ingested by ") for path in Path().glob("ingested by *")}
    assert readers == {"ingest-0", "ingest-1"}


@pytest.mark.parametrize("gpus", [1, 7, 8, 64])
@pytest.mark.parametrize("slices", [256, 300, 1000, 2048, 2160])
def test_blocks_divide_evenly_among_gpus(slices, gpus):
    block = gpu_block(slices, gpus, 2048**2)
    sizes = np.bincount(np.arange(slices) // block)
    most = np.bincount(np.arange(len(sizes)) % gpus, sizes).max()
    assert block <= equipment.GPU_WIDTH and most <= 1.1 * np.ceil(slices / gpus)


# What the workers of `cluster` did, as (worker, kind, rows), and what they do first.
DONE, HOOKS = [], {}


def solve(job, task, *_):
    HOOKS.get(name := get_worker().name, lambda: None)()
    DONE.append((name, "solve", task.rows))


def ingest(ingest, stage, *_):
    DONE.append((get_worker().name, stage.kind, stage.span))


async def answer(lock, dask_worker):
    """Workers named `gpu-0a` and `gpu-0b` share a GPU."""
    if dask_worker.name in HOOKS.get("busy", ()):
        return workers.LeftOut(f"{dask_worker.name} is busy")
    if equipment.only_ingests(dask_worker):
        return None
    return WorkerCapacity(dask_worker.name, "cuda", 4e10, 32, dask_worker.name.rstrip("ab"))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """The schedule of a real job, whose store is then there for the client to watch."""
    place = tmp_path_factory.mktemp("small") / "small.zarr"
    with mock.patch.object(launch, "run_attended", wraps=launch.run_attended) as seen:
        slicerecon.reconstruct(slicerecon.phantom(16, 2), place, views=8, method="fbp", quiet=True)
    return seen.call_args.args[1]


def enlarged(schedule, slices, gpus, ingests):
    """The same for so many slices of real size, cut into tasks as a job for GPUs is."""
    rows, block = range(slices), gpu_block(slices, gpus, BINS**2)
    job = replace(
        schedule.job, device="cuda", geometry=GEOMETRY, scan_rows=rows, readable_rows=rows
    )
    tasks = [replace(schedule.tasks[0], rows=rows[k : k + block]) for k in rows[::block]]
    stages = [*(Stage("slices", rows[k : k + 16]) for k in rows[::16]), Stage("finish")]
    return replace(schedule, job=job, tasks=tasks, stages=stages * ingests, needs=())


@pytest.fixture
def cluster(monkeypatch):
    """A real scheduler. `join` adds workers to it, whose tasks only note that they ran."""
    DONE.clear(), HOOKS.clear()
    monkeypatch.setattr(dispatch, "solve_block", solve)
    monkeypatch.setattr(dispatch, "run_stage", ingest)
    monkeypatch.setattr(workers, "_answer", answer)
    monkeypatch.setattr(roster, "_LOOK_SECONDS", 0.02)
    with (
        dask.config.set(local._CONFIG),
        LocalCluster(n_workers=0, processes=False, **local.LOOPBACK) as running,
        Client(running) as client,
    ):

        def join(*names):
            for name in names:
                resources = {equipment.INGEST: 1} if name.startswith("node") else {}
                options = running.new_spec["options"] | {"nthreads": 3, "resources": resources}
                running.worker_spec[name] = {"cls": Worker, "options": options}
            running.sync(running._correct_state)

        client.join = join
        yield client


def solved():
    rows = sorted(row for _, kind, span in DONE if kind == "solve" for row in span)
    return rows, Counter(name for name, kind, _ in DONE if kind == "solve")


@pytest.mark.parametrize("is_attended", [True, False])
def test_each_gpu_gets_a_task_and_other_workers_ingest(cluster, small, is_attended):
    cluster.join(*(names := [f"gpu-{k}" for k in range(8)]), "node-0", "node-1", "node-2")
    # No task ends until each GPU has one.
    HOOKS.update(dict.fromkeys(names, threading.Barrier(8, timeout=20).wait))
    schedule = enlarged(small, 32, 8, True)
    if is_attended:
        dispatch.run_attended(cluster, schedule, Listener())
    else:
        dispatch.submit_detached(cluster, schedule)
    wait_until(lambda: len(DONE) == 11, 20)
    assert solved() == (list(range(32)), Counter(names))
    assert all(name.startswith("node") for name, kind, _ in DONE if kind != "solve")


def test_workers_that_share_a_gpu_count_as_one(cluster, small):
    cluster.join("gpu-0a", "gpu-0b", "gpu-1")
    dispatch.run_attended(cluster, enlarged(small, 16, 1, False), Listener())
    assert solved()[1]["gpu-1"] == 2


def refuse():
    HOOKS["busy"] = [*HOOKS.get("busy", ()), get_worker().name]
    raise BusyGpuError("its GPU has filled up")


def test_a_gpu_that_fills_up_is_left_out_until_it_is_free(cluster, small, monkeypatch):
    monkeypatch.setattr(roster, "PATIENCE_SECONDS", 0.1)
    cluster.join("gpu-0", "gpu-1")

    def free_the_other():
        wait_until(lambda: notes.lines, 20)
        HOOKS.pop("gpu-0", None), HOOKS.pop("busy", None)
        wait_until(lambda: solved()[1]["gpu-0"], 20)

    HOOKS.update({"gpu-0": refuse, "gpu-1": free_the_other})
    dispatch.run_attended(cluster, enlarged(small, 512, 2, False), notes := Notes())
    assert notes.lines[0] == "Left out: its GPU has filled up"
    assert solved()[0] == list(range(512))


def test_a_job_stops_when_every_gpu_has_filled_up(cluster, small):
    cluster.join("gpu-0", "node-0")
    HOOKS["gpu-0"] = refuse
    with pytest.raises(JobError, match="filled up"):
        dispatch.run_attended(cluster, enlarged(small, 64, 1, False), Listener())
    assert not roster._LOADS


def test_the_tasks_of_a_worker_that_is_lost_go_to_one_that_joins(cluster, small):
    cluster.join("gpu-0")
    began, ended = threading.Event(), threading.Event()
    HOOKS["gpu-0"] = lambda: (began.set(), ended.wait(20), 1 / 0)

    def replace_it():
        began.wait(20)
        scheduler = cluster.cluster.scheduler
        (address,) = scheduler.workers
        cluster.sync(scheduler.remove_worker, address, stimulus_id="lost", close=False)
        time.sleep(0.1)
        cluster.join("gpu-1")

    threading.Thread(target=replace_it).start()
    try:
        dispatch.run_attended(cluster, enlarged(small, 64, 1, False), Listener())
    finally:
        ended.set()
    assert solved() == (list(range(64)), {"gpu-1": 4})
