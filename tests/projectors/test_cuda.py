import importlib
import inspect
import re
import shutil
import sys
import types

import numpy as np
import pytest

import slicerecon
from slicerecon import FanGeometry, SliceReconError
from slicerecon._clusters import local as clusters
from slicerecon._projectors.backends import open_backend, self_check
from slicerecon._projectors.direct import cuda
from slicerecon._projectors.direct.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._tasks import equipment
from tests.helpers import (
    METHODS,
    blob_problem,
    half_turn,
    images,
    random_geometry,
    relative,
    solve_batch,
)
from tests.projectors import emulation

OPTIONS = [
    {},
    {"back": "filtered"},
    {"back": "matched", "param": "gcv", "stop": "ncp"},
    {"prior": "tv", "nonnegative": True},
    {"nonnegative": True},
]


@pytest.fixture
def emulated(monkeypatch):
    if not shutil.which("g++"):
        pytest.skip("emulating CUDA needs g++")
    for name, module in emulation.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    equipment._checked_backend.cache_clear()
    yield
    equipment._checked_backend.cache_clear()


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def backend(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated")
    return open_backend("cuda", "native")


@pytest.mark.parametrize("architecture", ["sm_75", "sm_90"])
def test_source_compiles_with_nvrtc(architecture):
    nvrtc = pytest.importorskip("cupy.cuda").nvrtc
    program = nvrtc.createProgram(cuda.kernel_source(), "kernels.cu", [], [])
    nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}"])
    binary = nvrtc.getCUBIN(program)
    for name in [*(own.name.lower() for own in Operator), "partial_dots", "accumulate"]:
        assert f".text.{name}\0".encode() in binary
    assert not re.search(r"\batom\.|\bred\.", nvrtc.getPTX(program).decode())


@pytest.mark.parametrize("seed", range(24))
def test_kernels_equal_the_cpu_kernels(backend, seed):
    geometry, arrays = random_geometry(seed), backend.arrays
    for operator in Operator:
        size = (
            np.prod(geometry.shape) if operator.makes_sinogram else geometry.views * geometry.bins
        )
        batch = np.random.default_rng(seed).random((3, size), "f")
        found = backend.pair(geometry)(operator, [arrays.to_device(own) for own in batch])
        expected = np.array(CpuPair(geometry)(operator, batch))
        np.testing.assert_allclose(
            [arrays.to_host(own) for own in found], expected, atol=1e-4 * expected.max()
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_whole_solve_on_device_arrays(backend, method, options):
    fan = FanGeometry(angles_rad=2 * half_turn(24), bins=24, source_origin=60, source_detector=90)
    made = [
        blob_problem(24, 16, 0.05, seed, geometry=fan if method == "ab-gkb" else None)
        for seed in (0, 1)
    ]
    problems, geometry = [own for own, _ in made], made[0][1]
    on_device = solve_batch(problems, geometry, backend, method=method, max_iter=8, **options)
    on_host = solve_batch(problems, geometry, method=method, max_iter=8, **options)
    for found, expected in zip(on_device, on_host, strict=True):
        assert (found.status, found.iterations) == (expected.status, expected.iterations)
        assert relative(found.image, expected.image) < 2e-3


def test_only_small_arrays_cross_to_the_host(emulated):
    problem, geometry = blob_problem(24, 16)
    emulation.TO_HOST.clear()
    solve_batch([problem], geometry, open_backend("cuda", "native"), stop="none", max_iter=12)
    assert [size for size in emulation.TO_HOST if size > 12] == [24 * 24]


def test_the_emulation_is_as_strict_as_a_device(emulated):
    arrays = open_backend("cuda", "native").arrays
    vector = arrays.to_device(np.ones(4))
    for slip in (
        lambda: np.asarray(vector),
        lambda: vector + np.ones(4),
        lambda: arrays.launch("accumulate", 4, vector, vector, vector, 1, 4),
    ):
        with pytest.raises(TypeError):
            slip()


def accepts(function, keyword):
    if type(function).__name__ == "ufunc":
        return keyword in ("out", "dtype")
    try:
        return keyword in inspect.signature(function).parameters
    except ValueError:
        return re.search(rf"[(, ]{keyword}\b", function.__doc__.strip().splitlines()[0]) is not None


def test_every_name_used_exists_in_cupy(monkeypatch):
    cupy = pytest.importorskip("cupy")
    owners = {
        "cupy": cupy,
        "ndarray": cupy.ndarray,
        "cupyx.scipy.fft": importlib.import_module("cupyx.scipy.fft"),
    }
    for name, module in emulation.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    problem, geometry = blob_problem(16, 8)
    for options in OPTIONS:
        solve_batch([problem], geometry, open_backend("cuda", "native"), max_iter=3, **options)
    assert len(emulation.USED) > 25
    for owner, name, keywords in emulation.USED:
        found = getattr(owners[owner], name)
        assert all(accepts(found, keyword) for keyword in keywords), (owner, name, keywords)
    for name in ("getDeviceCount", "memGetInfo", "getDeviceProperties"):
        assert callable(getattr(cupy.cuda.runtime, name))
    assert all(
        map(
            callable,
            [cupy.asnumpy, cupy.asarray, cupy.full, cupy.isnan, cupy.RawModule.get_function],
        )
    )


def test_a_job_starts_dask_cuda_with_keywords_that_it_has(scan, cli, monkeypatch, request):
    dask_cuda = pytest.importorskip("dask_cuda")
    known = {*inspect.signature(dask_cuda.LocalCUDACluster).parameters}
    # It passes the rest on to its base class.
    assert issubclass(dask_cuda.LocalCUDACluster, clusters.LocalCluster)
    known |= {*inspect.signature(clusters.LocalCluster).parameters}
    cli("submit", scan, "-o", "cpu.zarr", "--device", "cpu")
    request.getfixturevalue("emulated")
    given = {}

    def start(**options):
        given.update(options)
        return clusters.LocalCluster(processes=False, **options)

    monkeypatch.setattr(dask_cuda, "LocalCUDACluster", start)
    emulation.LAUNCHES.clear()
    assert (
        "Device: cuda (CUDA reports 1 GPU); 1 GPU worker"
        in cli("submit", scan, "-o", "gpu.zarr").err
    )
    assert set(given) <= known and given["host"] == "127.0.0.1" and given["n_workers"] == 1
    assert (
        emulation.LAUNCHES.count("back_t")
        >= slicerecon.open_result("gpu.zarr")["iterations"].max()
        > 1
    )
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < 2e-3


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [("total * ray[2];", "total;", "FORWARD"), ("(2 * side - 1)", "(side - 0.5f)", "BACK_T")],
)
def test_a_worker_with_wrong_kernels_refuses(emulated, monkeypatch, scan, right, wrong, named):
    source = cuda.kernel_source()
    assert right in source
    monkeypatch.setattr(cuda, "kernel_source", lambda: source.replace(right, wrong))
    plan = clusters.LocalPlan("cpu", "", 1, 2**32, threads=True)
    with (
        clusters.local_cluster(plan) as client,
        pytest.raises(SliceReconError, match=f"self-check.*{named} differs"),
    ):
        slicerecon.reconstruct(scan, "out.zarr", client=client)
    assert not (scan.parent / "out.zarr").exists()


@pytest.fixture
def astra_on_emulated_gpu(emulated, monkeypatch):
    """ASTRA's CPU projectors behind the calls that we make for a GPU."""
    astra = pytest.importorskip("astra")

    def create(kind, views, volume):
        assert kind == "cuda"
        return astra.create_projector(
            "linear" if "parallel" in views["type"] else "line_fanflat", views, volume
        )

    def on_host(project):
        return lambda own, given, out: project(own, given._values, out=out._values)

    projector = types.SimpleNamespace(
        direct_FP=on_host(astra.projector.direct_FP),
        direct_BP=on_host(astra.projector.direct_BP),
        delete=astra.projector.delete,
    )
    changes = {"use_cuda": lambda: True, "create_projector": create, "projector": projector}
    stand_in = types.SimpleNamespace(**vars(astra) | changes)
    monkeypatch.setitem(sys.modules, "astra", stand_in)
    return stand_in


def test_astra_on_a_gpu_takes_its_transposes_from_our_kernels(astra_on_emulated_gpu):
    backend = open_backend("cuda", "astra")
    emulation.LAUNCHES.clear()
    self_check(backend)
    assert set(emulation.LAUNCHES) == {"forward_t", "back_t", "partial_dots"}


def test_a_failure_that_astra_swallows_is_caught(astra_on_emulated_gpu):
    astra_on_emulated_gpu.projector.direct_FP = lambda *_, out: out
    with pytest.raises(RuntimeError, match="no projection"):
        self_check(open_backend("cuda", "astra"))


@pytest.mark.gpu
@pytest.mark.parametrize("projector", ["native", "astra"])
def test_a_job_on_real_gpus(scan, cli, projector):
    cli("submit", scan, "-o", "cpu.zarr", "--device", "cpu")
    cli("submit", scan, "-o", "gpu.zarr", "--device", "cuda", "--projector", projector)
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < (
        0.05 if projector == "astra" else 2e-3
    )
