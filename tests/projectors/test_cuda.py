"""The CUDA kernels and solves, in the emulator and on a GPU where there is one."""

import inspect
import pkgutil
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.fft

from slicerecon import FanGeometry, ParallelGeometry
from slicerecon._projectors.arrays import at_once
from slicerecon._projectors.backends import open_backend, self_check
from slicerecon._projectors.cuda_arrays import _VECTORS
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.batching import run_alone
from slicerecon._solvers.fbp_method import solve_by_fbp
from slicerecon._tasks.path_check import check_whole_path
from tests.helpers import (
    METHODS,
    algorithm,
    blob_problem,
    half_turn,
    on_host,
    random_geometry,
    relative,
    solve_batch,
)
from tests.projectors import emulation

PAIRS = ("native", "fourier")
OPTIONS = [
    {},
    {"back": "filtered", "param": "dp"},
    {"back": "matched", "param": "gcv", "stop": "ncp"},
    {"prior": "tv", "nonnegative": True},
    {"prior": "huber", "weights": "poisson"},
    {"nonnegative": True},
]
FAN = FanGeometry(angles_rad=2 * half_turn(24), bins=24, source_origin=60, source_detector=90)


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated")


def hard_problems():
    """Truncated, offset, and with something dense in it."""
    plain, geometry = blob_problem(32, 40)
    yield (
        replace(plain, truth=None, is_widened=True, geometry=geometry),
        geometry,
    )
    offset = ParallelGeometry(angles_rad=2 * half_turn(60), bins=24, center=4.3, shape=(32, 32))
    yield replace(blob_problem(geometry=offset)[0], geometry=offset), offset
    yield (
        replace(blob_problem(geometry=FAN)[0], geometry=FAN, is_widened=True),
        FAN,
    )
    data = plain.data / plain.data.max()
    data[:, 14:16] += 7
    yield replace(plain, data=data, open_beam=np.full(32, 1e4), geometry=geometry), geometry


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_75", "sm_90"])
@pytest.mark.parametrize("source", emulation.SOURCES, ids=lambda path: path.parent.name)
def test_source_compiles_with_nvrtc(source, architecture):
    nvrtc = pytest.importorskip("cupy.cuda").nvrtc
    program = nvrtc.createProgram(source.read_text(), source.name, [], [])
    nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}"])
    binary, names = nvrtc.getCUBIN(program), emulation.signatures(source.read_text())
    assert names and all(f".text.{name}\0".encode() in binary for name in names)
    assert not re.search(r"\batom\.|\bred\.|\bst\.local", nvrtc.getPTX(program).decode())


@pytest.mark.slow
@pytest.mark.parametrize("projector", PAIRS)
@pytest.mark.parametrize("seed", range(24))
def test_kernels_equal_the_cpu_kernels(gpu, projector, seed):
    geometry, backend = random_geometry(seed), open_backend("cuda", projector)
    if seed % 4 == 0:
        geometry = replace(geometry, pixel_size=geometry.bin_size)
    arrays, pair = backend.arrays, backend.pair(geometry)
    sizes = (geometry.views * geometry.bins, np.prod(geometry.shape))
    for operator in Operator:
        batch = np.random.default_rng(seed).random((3 + seed % 7, sizes[operator.makes_sinogram]))
        found = pair(operator, [arrays.to_device(vector) for vector in batch])
        expected = np.array(open_backend("cpu", projector).pair(geometry)(operator, batch))
        tolerance = 1e-4 * expected.max()
        np.testing.assert_allclose(list(map(arrays.to_host, found)), expected, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_whole_solve_on_device_arrays(gpu, method, options):
    projector = PAIRS[method.startswith("ba")]
    geometry = FAN if method.endswith("gmres") else None
    made = [blob_problem(24, 16, 0.05, seed, geometry=geometry) for seed in (0, 1)]
    problems, geometry = [problem for problem, _ in made], made[0][1]
    on_device, on_cpu = (
        solve_batch(problems, geometry, backend, method=method, max_iter=8, **options)
        for backend in (open_backend("cuda", projector), open_backend("cpu", projector))
    )
    for found, expected in zip(on_device, on_cpu, strict=True):
        assert (found.status, found.iterations) == (expected.status, expected.iterations)
        assert relative(found.image, expected.image) < 2e-3
        assert found.noise_norm == pytest.approx(expected.noise_norm, rel=1e-4)


@pytest.mark.parametrize("projector", PAIRS)
def test_starts_weights_and_fbp_on_the_device(gpu, projector):
    backends = (open_backend("cuda", projector), open_backend("cpu", projector))
    settings = algorithm(method="fbp", filter="auto")
    for problem, geometry in hard_problems():
        problem = replace(problem, is_fourier=projector == "fourier")
        solved = (solve_batch([problem], geometry, b, max_iter=5)[0] for b in backends)
        fbps = (
            on_host(run_alone(b.pair(geometry), solve_by_fbp(problem, settings, b.arrays)), b)
            for b in backends
        )
        for found, expected in (solved, fbps):
            assert relative(found.image, expected.image) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("projector", PAIRS)
@pytest.mark.parametrize("options", [{}, {"prior": "huber"}, {"stop": "ncp"}], ids=str)
def test_a_slice_does_not_depend_on_its_batch_mates(emulated, projector, options):
    problems = [blob_problem(24, 16, 0.01 * (1 + seed), seed)[0] for seed in range(10)]
    given = (blob_problem(24, 16)[1], open_backend("cuda", projector))
    together = solve_batch(problems, *given, width=9, max_iter=12, **options)
    for index in (0, 8, 9):
        (alone,) = solve_batch([problems[index]], *given, max_iter=12, **options)
        np.testing.assert_array_equal(together[index].image, alone.image)


@pytest.mark.slow
@pytest.mark.parametrize("projector", PAIRS)
@pytest.mark.parametrize("method", METHODS)
def test_a_step_takes_few_launches_and_waits_in_any_batch(emulated, method, projector):
    backend, counts = open_backend("cuda", projector), []
    for slices in (1, 12):
        problems = [blob_problem(24, 24, 0.05, seed)[0] for seed in range(slices)]
        for steps in (1, 4, 10):
            emulation.forget()
            options = {"method": method, "back": "filtered", "stop": "none", "max_iter": steps}
            solve_batch(problems, blob_problem(24, 24)[1], backend, **options)
            counts.append(np.array([len(emulation.LAUNCHES), len(emulation.WAITS)]))
        launches, waits = (counts[-1] - counts[-2]) / 6
        assert 10 < launches <= 60 and 2 <= waits <= 6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"prior": "tv", "weights": "poisson"}], ids=str)
def test_a_slice_crosses_once_each_way(emulated, options):
    # So large that what is sampled of a slice is less than half of it.
    geometry = ParallelGeometry(angles_rad=half_turn(320), bins=400)
    data = 3 + np.random.default_rng(0).random((320, 400), "f")
    problem = replace(blob_problem()[0], data=data, shape=(400, 400), truth=None, geometry=geometry)
    problem = replace(problem, is_widened=True, is_fourier=True)
    backend = open_backend("cuda", "fourier")
    for _ in range(2):
        emulation.forget()
        solve_batch([problem], geometry, backend, max_iter=1, **options)
    assert [size for size in emulation.TO_DEVICE if size > data.size / 2] == [data.size]
    assert [size for size in emulation.TO_HOST if size > data.size / 2] == [400 * 400]


@pytest.mark.parametrize("length", [1, 2, 7, 64, 101])
def test_the_cosine_transforms_equal_scipys(gpu, length):
    arrays = open_backend("cuda", "native").arrays
    values = np.random.default_rng(0).standard_normal((3, length, 5), "f")
    found = arrays.to_host(arrays.dct(arrays.to_device(values), 1))
    assert relative(found, scipy.fft.dct(values, axis=1, norm="ortho")) < 1e-5
    for other in (1, 6, length, 2 * length + 1):
        found = arrays.to_host(arrays.idct(arrays.to_device(values), other, 1))
        assert relative(found, scipy.fft.idct(values, n=other, axis=1, norm="ortho")) < 1e-5


@pytest.mark.parametrize("shape", [(5, 1), (3000, 8), (9, 7, 63), (5, 1500), (2, 8192), (2, 8193)])
def test_lines_are_sorted_as_numpy_sorts_them(gpu, shape):
    arrays, random = open_backend("cuda", "native").arrays, np.random.default_rng(0)
    values = random.standard_normal(shape, "f")
    for odd in (np.nan, -np.nan, np.inf, -np.inf, 0):
        values[random.random(shape) < 0.02] = odd
    found = arrays.to_host(arrays.sort(arrays.to_device(values)))
    np.testing.assert_array_equal(found, np.sort(values))


def test_the_emulation_is_as_strict_as_a_device(emulated):
    arrays = open_backend("cuda", "native").arrays
    vector = arrays.to_device(np.ones(4))
    for slip in (
        lambda: np.asarray(vector),
        lambda: vector + np.ones(4),
        lambda: arrays.launch(_VECTORS, "combine", (4, 1), vector),
    ):
        with pytest.raises(TypeError):
            slip()
    early = arrays.mark()
    with pytest.raises(RuntimeError, match="overtake"):
        list(arrays.download([vector + 1], early))


def accepts(function, keyword):
    if type(function).__name__ == "ufunc":
        return keyword in ("out", "dtype")
    try:
        return keyword in inspect.signature(function).parameters
    except ValueError:
        return re.search(rf"[(, ]{keyword}\b", function.__doc__.strip().splitlines()[0]) is not None


@pytest.mark.slow
def test_every_name_used_exists_in_cupy(request):
    pytest.importorskip("cupy")
    real = {name: pkgutil.resolve_name(name) for name in emulation.modules() if "cupy" in name}
    request.getfixturevalue("emulated")
    for projector in PAIRS:
        backend = open_backend("cuda", projector)
        self_check(backend)
        check_whole_path(backend)
        for problem, geometry in hard_problems():
            for options in OPTIONS:
                solve_batch([problem], geometry, backend, max_iter=4, **options)
        backend.arrays.release()
        backend.arrays.free_bytes()
    sys.modules.update(real)
    assert len(emulation.USED) > 70
    for owner, name, keywords in emulation.USED:
        found = pkgutil.resolve_name(f"{owner.replace('ndarray', 'cupy.ndarray')}.{name}")
        assert all(accepts(found, keyword) for keyword in keywords), (owner, name, keywords)
    runtime = real["cupy"].cuda.runtime
    assert all(
        hasattr(runtime, name) for name in emulation.modules()["cupy"].cuda.runtime._attributes
    )
    assert all(map(callable, (real["cupy"].full, real["cupy"].isnan, real["cupy"].cuda.Device.use)))
    assert callable(real["cupy"].cuda.MemoryPool.used_bytes)


def test_astra_on_a_gpu_takes_its_transposes_from_our_kernels(astra_on_emulated_gpu):
    self_check(open_backend("cuda", "astra"))
    assert {"forward_t", "back_t"} <= set(emulation.LAUNCHES)
    assert not {"forward", "back"} & set(emulation.LAUNCHES)


def test_a_failure_that_astra_swallows_is_caught(astra_on_emulated_gpu):
    astra_on_emulated_gpu.projector.direct_FP = lambda *_, out: out
    with pytest.raises(RuntimeError, match="no projection"):
        self_check(open_backend("cuda", "astra"))


def test_more_dot_products_than_a_grid_has_rows(emulated):
    arrays = open_backend("cuda", "native").arrays
    rows = np.random.default_rng(0).standard_normal((66_000, 7), "f")
    found = at_once(arrays.dots((arrays.to_device(rows), arrays.to_device(rows[0]))))
    np.testing.assert_allclose(found, rows.astype(float) @ rows[0], atol=1e-5)


@pytest.mark.parametrize("prior", ["tikhonov", "huber"])
def test_bounds_and_missing_angles_on_the_device(gpu, prior):
    geometry = ParallelGeometry(angles_rad=half_turn(48)[:20], bins=24)
    problems = [blob_problem(seed=seed, geometry=geometry)[0] for seed in (0, 1)]
    upper = 0.25 * float(problems[0].truth.max())
    options = {"prior": prior, "upper": upper, "support": "disc", "max_iter": 6}
    on_device, on_cpu = (
        solve_batch(problems, geometry, open_backend(device, "native"), **options)
        for device in ("cuda", "cpu")
    )
    for found, expected in zip(on_device, on_cpu, strict=True):
        assert found.image.max() == np.float32(upper) and found.image[0, 0] == 0
        assert relative(found.image, expected.image) < 2e-3
