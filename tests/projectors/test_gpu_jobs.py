"""Whole jobs and `doctor` on an emulated GPU, and on real ones where there are any."""

import inspect
import os
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

import slicerecon
from benchmarks import kills
from benchmarks.counts import counted_job
from benchmarks.foam import Scanner, foam
from slicerecon import SliceReconError
from slicerecon._clusters import checkup
from slicerecon._clusters import local as clusters
from slicerecon._projectors import gpus, transfers
from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.cone import cpu_kernels as cone_kernels
from slicerecon._store.results import block_size
from slicerecon._tasks import batches, equipment, sources, writing
from slicerecon._tasks.batches import Solver
from tests.helpers import images, outcomes, relative
from tests.projectors import emulation


@pytest.fixture
def dask_cuda(monkeypatch, request):
    """Its cluster, on the emulated GPU. Returns the keywords that it is given."""
    module = pytest.importorskip("dask_cuda")
    # It passes the rest on to its base class.
    assert issubclass(module.LocalCUDACluster, clusters.LocalCluster)
    known = {*inspect.signature(module.LocalCUDACluster).parameters}
    known |= {*inspect.signature(clusters.LocalCluster).parameters}
    request.getfixturevalue("emulated")
    given = {}

    def start(**options):
        assert set(options) <= known
        given.update(options)
        return clusters.LocalCluster(processes=False, **options)

    monkeypatch.setattr(module, "LocalCUDACluster", start)
    return given


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--validate", "--method fbp", "--prior huber --max-iter 6"])
@pytest.mark.parametrize(("projector", "kernel"), [("native", "pack"), ("fourier", "pad")])
def test_a_job_agrees_with_the_cpu(scan, cli, dask_cuda, projector, kernel, flags):
    command = ("submit", scan, "--projector", projector, *flags.split())
    cli(*command, "-o", "cpu.zarr", "--device", "cpu")
    assert not emulation.LAUNCHES
    assert "Device: cuda (CUDA reports 1 GPU); 1 GPU worker" in cli(*command, "-o", "gpu.zarr").err
    assert dask_cuda["host"] == "127.0.0.1" and dask_cuda["n_workers"] == 1
    # The self-check projects 12 times.
    assert emulation.LAUNCHES.count(kernel) > 12
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < 2e-3


@pytest.mark.slow
def test_running_out_of_memory_halves_the_batch(cli, dask_cuda, emulated, monkeypatch):
    slicerecon.simulate(slicerecon.phantom(64, 8), "scan.zarr", views=64, noise=0.03, quiet=True)
    command = ("submit", "scan.zarr", "--projector", "fourier")
    cli(*command, "-o", "roomy.zarr")
    arrays, releases = type(open_backend("cuda", "native").arrays), []
    monkeypatch.setattr(arrays, "release", lambda self: releases.append(self))
    emulated.largest = 2**18
    cli(*command, "-o", "tight.zarr")
    assert releases and (images("tight.zarr") == images("roomy.zarr")).all()
    emulated.largest = 2**15
    cli(*command, "-o", "none.zarr", status=1)
    result = slicerecon.open_result("none.zarr")
    assert set(outcomes(result)) == {"failed"} and "memory ran out" in result["message"].values[0]


def test_free_memory_counts_the_pool_and_is_read_for_each_job(scan, cli, dask_cuda, emulated):
    emulated.free = 1000
    assert "a worker has" in cli("submit", scan, "-o", "out.zarr", status=2).err
    emulated.pooled = 2**30
    cli("submit", scan, "-o", "out.zarr")


def test_cuffts_internal_error_halves_the_batch(scan, cli, dask_cuda, monkeypatch):
    run_together, widths = batches.run_together, []

    def cramped(pair, waiting, width, tick):
        widths.append(width)
        if width > 2:
            raise RuntimeError("CUFFT_INTERNAL_ERROR")
        return run_together(pair, waiting, width, tick)

    equipment._backend("cuda", "native")
    monkeypatch.setattr(batches, "run_together", cramped)
    cli("submit", scan, "--method", "fbp", "--projector", "native", "--truncation", "none")
    assert widths == [6, 3, 1]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["cudaErrorDevicesUnavailable", "cudaErrorMemoryAllocation"])
def test_a_worker_whose_gpu_is_busy_or_full_is_left_out(scan, emulated, monkeypatch, capsys, fault):
    backend = equipment._backend

    def of_worker(*arguments):
        if sys._getframe(1).f_locals["worker"].name == 0:
            raise RuntimeError(fault)
        return backend(*arguments)

    monkeypatch.setattr(equipment, "_backend", of_worker)
    with clusters.local_cluster(clusters.LocalPlan("cpu", "", 2, 2**32, threads=True)) as client:
        result = slicerecon.reconstruct(scan, "out.zarr", client=client, method="fbp")
    assert capsys.readouterr().err.count(":0 refuses the job: its GPU is busy or full") == 1
    assert all(name.endswith(":1") for name in result["worker"].values)


def test_a_gpu_that_others_fill_during_a_job_fails_no_slice(
    scan, cli, dask_cuda, emulated, monkeypatch
):
    read = sources.ScanSource.fetch

    def crowded_read(self, rows):
        emulated.free = 1000
        return read(self, rows)

    monkeypatch.setattr(sources.ScanSource, "fetch", crowded_read)
    assert "have filled its GPU" in cli("submit", scan, "-o", "r.zarr", status=1).err
    assert not slicerecon.open_result("r.zarr")["status"].values.any()


def test_blocks_are_read_and_written_while_another_is_solved(cli, dask_cuda, monkeypatch):
    slicerecon.simulate(slicerecon.phantom(16, 70), "scan.zarr", views=12, quiet=True)
    equipment._backend("cuda", "native")
    solving, read, written = (threading.Event() for _ in range(3))
    fetch, write, solve_all = sources.ScanSource.fetch, writing.BlockWriter.write, Solver.solve
    seen, threads = [], set()

    def slow_fetch(self, rows):
        if rows[0]:
            seen.append(solving.wait(20))
            read.set()
        return fetch(self, rows)

    def slow_write(self, solved, mark):
        write(self, solved, mark)
        written.set()

    def slow_solve(self, orders):
        threads.add(threading.current_thread().name)
        awaited = written if solving.is_set() else read
        solving.set()
        seen.append(awaited.wait(20))
        return solve_all(self, orders)

    monkeypatch.setattr(sources.ScanSource, "fetch", slow_fetch)
    monkeypatch.setattr(writing.BlockWriter, "write", slow_write)
    monkeypatch.setattr(Solver, "solve", slow_solve)
    cli("submit", "scan.zarr", "--method", "fbp", "--projector", "native")
    assert len(seen) == 5 and all(seen) and threads == {"slicerecon-gpu_0"}


@pytest.mark.slow
def test_blocks_of_any_size_go_through_a_few_locked_buffers(cli, dask_cuda, monkeypatch):
    kills.write_input(80)
    cli("submit", "raw.h5", "--method", "fbp", "-o", "cpu.zarr", "--device", "cpu")
    before = set(emulation.LOCKED)
    monkeypatch.setattr(transfers, "BUFFER_BYTES", 2**17)
    cli("submit", "raw.h5", "--method", "fbp", "-o", "gpu.zarr")
    assert 0 < sum(map(len, set(emulation.LOCKED) - before)) <= transfers.BUFFERS * 2**17
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < 1e-4


@pytest.mark.slow
def test_two_workers_on_one_card_take_blocks_from_one_queue(emulated, monkeypatch):
    kills.write_input(64)
    monkeypatch.setattr(equipment, "GPU_WIDTH", 4)
    options = {"method": "fbp", "quiet": True}
    expected = slicerecon.reconstruct("raw.h5", "cpu.zarr", device="cpu", **options)
    with clusters.local_cluster(clusters.LocalPlan("cpu", "", 2, 2**32, threads=True)) as client:
        found = slicerecon.reconstruct("raw.h5", "gpu.zarr", client=client, **options)
    assert len(set(found["worker"].values)) == 2 and "pack" in emulation.LAUNCHES
    assert relative(found["reconstruction"], expected["reconstruction"]) < 1e-4


@pytest.mark.slow
def test_a_block_takes_few_launches_and_waits_and_crosses_once_each_way(emulated):
    lines = Scanner(256, 48, np.arange(180.0), 0).scan(foam(256, 48))
    counts = np.random.default_rng(1).poisson(500 * np.exp(-lines)).astype("u2")
    counts[::3, 50, 100] = 30_000
    flats = np.random.default_rng(0).poisson(500, (48, 8, 256)).astype("u2")
    with h5py.File("raw.h5", "w") as file:
        file["exchange/data"] = counts.swapaxes(0, 1)
        file["exchange/data_white"] = flats.swapaxes(0, 1)
        file["exchange/theta"] = np.arange(180.0)
    blocks = counted_job("raw.h5", quiet=True, projector="fourier")
    assert [block.slices for block in blocks] == [16] * 3
    for block in blocks[1:]:
        assert block.each <= 20 and len(block.waits) <= 16
        assert [size for size in block.uploads if size > 180 * 256] == [16 * 180 * 256]
        assert block.downloads.count(256**2) == 16 and sum(block.downloads) < 1.9 * 16 * 256**2


@pytest.mark.slow
@pytest.mark.parametrize(("device", "block"), [("auto", 32), ("cpu", 16)])
def test_a_running_cluster_with_a_gpu_gets_wide_batches(emulated, device, block):
    slicerecon.simulate(slicerecon.phantom(16, 64), "scan.zarr", views=12, quiet=True)
    options = {"method": "fbp", "device": device, "quiet": True}
    with clusters.local_cluster(clusters.LocalPlan("cpu", "", 1, 2**32, threads=True)) as client:
        slicerecon.reconstruct("scan.zarr", "out.zarr", client=client, **options)
    assert block_size("out.zarr") == block


CLAIM = """
import sys
from slicerecon._projectors.gpus import claim_gpu
from tests.projectors import emulation
sys.modules.update(emulation.modules())
emulation.MACHINE.buses = sys.argv[1:]
print(sys.argv[1 + claim_gpu()], flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere such workers refuse")
def test_plain_workers_spread_over_the_gpus():
    buses = [f"{os.getpid()}:{index}" for index in range(2)]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, root = [sys.executable, "-c", CLAIM, *buses], Path(__file__).parents[2]
    workers = [subprocess.Popen(command, cwd=root, **options) for _ in range(4)]
    taken = [worker.stdout.readline().strip() for worker in workers]
    for worker in workers:
        worker.communicate()
    assert sorted(taken) == sorted(2 * buses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("projector", "right", "wrong", "named"),
    [
        ("native", "total, ray.z);", "total, 1.0f);", "FORWARD differs"),
        ("native", "(2 * side - 1)", "(side - 0.5f)", "BACK_T differs"),
        ("fourier", "entry.x < 0 ? -real : real", "real", "BACK differs"),
        ("fourier", "(float)(total / (run.y - run.x))", "(float)total", "small scan"),
        ("native", "__syncthreads();\n            for (int pair", "for (int pair", "small scan"),
    ],
)
def test_a_worker_with_wrong_kernels_refuses(
    emulated, monkeypatch, scan, projector, right, wrong, named
):
    compiled = emulation._compiled
    monkeypatch.setattr(emulation, "_compiled", lambda code: compiled(code.replace(right, wrong)))
    plan = clusters.LocalPlan("cpu", "", 1, 2**32, threads=True)
    with (
        clusters.local_cluster(plan) as client,
        pytest.raises(SliceReconError, match=f"self-check.*{named}"),
    ):
        slicerecon.reconstruct(scan, "out.zarr", client=client, projector=projector)
    assert not (scan.parent / "out.zarr").exists()


@pytest.mark.slow
def test_doctor_checks_every_kernel_and_times_astra(cli, astra_on_emulated_gpu, monkeypatch):
    for name in ("CPU_SCAN", "GPU_SCAN"):
        monkeypatch.setattr(checkup, name, (32, 24, 2))
    report = cli("doctor").out.split("GPU 0: Emulated")[1]
    assert report.count("self-check passed") == report.count("FBP of one slice") == 3
    kernels = {
        name for path in emulation.SOURCES for name in emulation.signatures(path.read_text())
    }
    assert kernels <= set(emulation.LAUNCHES)
    compiled = emulation._compiled
    monkeypatch.setattr(emulation, "_compiled", lambda c: compiled(c.replace("b * shrink", "b")))
    assert "FAILED: a tv solve differs" in cli("doctor", status=1).out


@pytest.mark.slow
def test_what_the_toolkit_lacks_is_named(emulated, cli, monkeypatch):
    def load(name):
        if name == "cufft":
            raise LookupError(name)

    monkeypatch.setattr(checkup, "CPU_SCAN", (32, 24, 2))
    finder = sys.modules["cuda.pathfinder"]
    finder.load_nvidia_dynamic_lib, finder.find_nvidia_header_directory = load, lambda name: None
    assert "cannot find cuFFT, the CUDA headers; install" in cli("doctor", status=1).out
    monkeypatch.setitem(sys.modules, "cuda.pathfinder", None)
    assert "path finder; install" in cli("doctor", status=1).out


def test_the_cuda_extra_brings_the_whole_toolkit():
    pytest.importorskip("cupy")
    assert gpus.missing_toolkit() == ""


@pytest.mark.gpu
@pytest.mark.parametrize("projector", ["native", "fourier", "astra"])
def test_a_job_on_real_gpus(scan, cli, projector):
    cli("submit", scan, "-o", "cpu.zarr", "--device", "cpu", "--projector", projector)
    cli("submit", scan, "-o", "gpu.zarr", "--device", "cuda", "--projector", projector)
    tolerance = 0.05 if projector == "astra" else 2e-3
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < tolerance


@pytest.mark.parametrize("room", [2**34, 2**14], ids=["held", "streamed"])
@pytest.mark.parametrize("more", [{"method": "fbp", "filter": "hann"}, {}], ids=["fdk", "default"])
def test_a_cone_is_worked_on_the_gpu(dask_cuda, monkeypatch, more, room):
    monkeypatch.setattr("slicerecon._jobs.scan_input._SMALL_INPUT", 0)
    monkeypatch.setattr("slicerecon._tasks.cone_stages._HELD_SHARE", room / 2**34)
    monkeypatch.setattr("slicerecon._projectors.cone.fans._COARSE_WIDTH", 16)
    scanner = Scanner(32, 16, np.arange(36) * 10.0)
    np.save("a.npy", scanner.scan(foam(32, 16, count=20)))
    options = scanner.options | more | {"slices": "4:6", "quiet": True}
    expected = slicerecon.reconstruct("a.npy", "cpu.zarr", device="cpu", **options)
    on_the_host = []
    for name in ("back", "forward"):
        kernel = getattr(cone_kernels, name)
        noted = lambda *given, kernel=kernel: on_the_host.append(given[1].shape) or kernel(*given)  # noqa: E731
        monkeypatch.setattr(cone_kernels, name, noted)
    found = slicerecon.reconstruct("a.npy", "cuda.zarr", device="cuda", **options)
    assert relative(found["reconstruction"], expected["reconstruction"]) < 1e-3
    # Only the self-check, with its 37 bins, runs the CPU's kernels.
    assert {shape[1] for shape in on_the_host} <= {37}
    assert emulation.LAUNCHES.count("cone_back") > 1


def test_a_small_job_leaves_the_gpu_alone_unless_it_is_asked_for(dask_cuda, scan, cli, monkeypatch):
    monkeypatch.setattr("slicerecon._jobs.submit._PIXELS_A_CORE", 2**21)
    said = cli("submit", scan, "-o", "auto.zarr").err
    assert "Device: cpu (the job is too small" in said and not emulation.LAUNCHES
    assert "Device: cuda" in cli("submit", scan, "-o", "gpu.zarr", "--device", "cuda").err
