import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry, SliceReconError
from slicerecon._projectors.backends import open_backend, self_check
from slicerecon._projectors.filters import view_weights
from slicerecon._projectors.fourier.pair import fourier_pair
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.fbp import fbp
from tests.helpers import dense, half_turn, project, random_geometry, relative

FAN = {"source_origin": 150.0, "source_detector": 260.0}


def inputs(geometry, operator, count, seed=0):
    size = np.prod(geometry.shape) if operator.makes_sinogram else geometry.views * geometry.bins
    return list(np.random.default_rng(seed).random((count, size), "f"))


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("operator", [Operator.FORWARD, Operator.BACK])
def test_adjoint_identity(seed, operator):
    geometry, transpose = random_geometry(seed), Operator(operator + 2)
    pair, (x,), (y,) = (
        CpuPair(geometry),
        inputs(geometry, operator, 1),
        inputs(geometry, transpose, 1, 1),
    )
    left = pair(operator, [x])[0].astype(float) @ y
    assert left == pytest.approx(pair(transpose, [y])[0].astype(float) @ x, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [2, 8, 17])
def test_batch_mates_change_no_bit(seed, count):
    geometry = random_geometry(seed)
    pair = CpuPair(geometry)
    for operator in Operator:
        batch = inputs(geometry, operator, count)
        batch[0][:] = np.nan
        for together, vector in list(zip(pair(operator, batch), batch, strict=True))[1:]:
            np.testing.assert_array_equal(together, pair(operator, [vector])[0])


def test_weights_are_those_of_the_formula():
    geometry = ParallelGeometry(
        angles_rad=[0, 0.4, np.pi / 4, 1.3, 2.9, -2], bins=11, shape=(7, 9), center=4.3
    )
    y, x = np.meshgrid(3 - np.arange(7), np.arange(9) - 4, indexing="ij")
    angles = np.array(geometry.angles_rad)[:, None, None]
    u = (np.arange(11) - 4.3)[:, None] - x.ravel() * np.cos(angles) - y.ravel() * np.sin(angles)
    joseph = np.maximum(abs(np.cos(angles)), abs(np.sin(angles)))
    for operator, w in ((Operator.FORWARD, joseph), (Operator.BACK_T, 1)):
        expected = (np.maximum(0, 1 - abs(u) / w) / w).reshape(66, 63)
        np.testing.assert_allclose(dense(geometry, operator), expected, atol=1e-5)


@pytest.mark.parametrize(("shape", "bins", "size"), [((128, 128), 128, 1), ((51, 77), 101, 0.8)])
def test_forward_and_transpose_equal_astra(shape, bins, size):
    astra = pytest.importorskip("astra")
    angles = np.random.default_rng(0).uniform(0, 6.3, 60)
    geometry = ParallelGeometry(
        angles_rad=angles, bins=bins, shape=shape, bin_size=size, pixel_size=1
    )
    views = astra.create_proj_geom("parallel", size, bins, angles)
    projector = astra.create_projector("linear", views, astra.create_vol_geom(*shape))
    matrix = astra.OpTomo(projector)
    for operator, theirs in ((Operator.FORWARD, matrix), (Operator.FORWARD_T, matrix.T)):
        (vector,) = inputs(geometry, operator, 1)
        assert relative(CpuPair(geometry)(operator, [vector])[0], theirs * vector) < 1e-4
    astra.projector.delete(projector)


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelGeometry(angles_rad=half_turn(31), bins=128),
        ParallelGeometry(
            angles_rad=half_turn(31) + 9, bins=151, shape=(140, 127), center=70.2, bin_size=0.3
        ),
        FanGeometry(angles_rad=2 * half_turn(31), bins=160, center=83.1, **FAN),
        FanGeometry(
            angles_rad=2 * half_turn(31),
            bins=400,
            shape=(128, 128),
            pixel_size=1,
            source_origin=100,
            source_detector=130,
        ),
    ],
)
def test_projections_equal_analytic_sinograms(geometry):
    shapes = ellipses.blobs(0.9 * min(geometry.shape) * geometry.pixel_size / 2, 1)
    expected = ellipses.sinogram(shapes, geometry, 4) / geometry.pixel_size
    image = ellipses.image(shapes, geometry)
    assert relative(project(image, geometry), expected) < 0.02
    assert relative(CpuPair(geometry)(Operator.BACK_T, [image])[0], expected) < 0.09


def test_fan_back_projector_has_the_transposes_scale():
    geometry = FanGeometry(angles_rad=2 * half_turn(90), bins=96, shape=(60, 60), **FAN)
    sinogram = ellipses.sinogram([(1, 2, 3, 22, 20, 0)], geometry)
    pair = CpuPair(geometry)
    assert (
        relative(pair(Operator.BACK, [sinogram])[0], pair(Operator.FORWARD_T, [sinogram])[0])
        < 0.015
    )


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelGeometry(angles_rad=half_turn(120), bins=96, bin_size=0.1),
        ParallelGeometry(angles_rad=np.pi * np.linspace(0, 1, 200) ** 1.5, bins=96, center=50),
        ParallelGeometry(angles_rad=2 * half_turn(240), bins=64, center=10.3, shape=(96, 96)),
        FanGeometry(angles_rad=2 * half_turn(240), bins=96, **FAN),
    ],
)
def test_fbp_gives_the_attenuation(geometry):
    size = geometry.pixel_size
    shapes = [(0.02, 6 * size, -4 * size, 28 * size, 20 * size, 0.5)]
    image = fbp(ellipses.sinogram(shapes, geometry, 4), geometry) / size
    assert image[44:60, 44:64].mean() == pytest.approx(0.02, rel=0.01)
    assert relative(image, ellipses.image(shapes, geometry)) < 0.1


def test_view_weights_follow_the_gaps():
    np.testing.assert_allclose(
        view_weights(np.linspace(0, np.pi, 5), np.pi), np.array([1, 2, 2, 2, 1]) / 1.6
    )
    np.testing.assert_allclose(view_weights(np.radians([0, 1, 2, 3]), np.pi), 1)
    np.testing.assert_allclose(view_weights(np.radians([90, 0, 135]), np.pi), [1.125, 1.125, 0.75])


def test_wrong_sizes_never_reach_the_kernels():
    with pytest.raises(ValueError, match="shape"):
        CpuPair(ParallelGeometry(angles_rad=[0], bins=8))(Operator.FORWARD, [np.ones(63)])


def test_impossible_geometries_are_refused():
    with pytest.raises(SliceReconError, match="pass through"):
        FanGeometry(angles_rad=[0], bins=512, source_origin=0.4, source_detector=0.5)
    with pytest.raises(SliceReconError, match="positive"):
        replace(ParallelGeometry(angles_rad=[0], bins=8), bin_size=0)


@pytest.mark.slow
def test_astra_pair_agrees_with_ours():
    pytest.importorskip("astra")
    assert 0 < self_check(open_backend("cpu", "astra")) < 0.1


@pytest.mark.slow
def test_the_self_check_sees_a_fourier_pair_with_the_wrong_scale(monkeypatch):
    assert self_check(open_backend("cpu", "fourier")) < 1e-4

    def too_large(*given):
        pair = fourier_pair(*given)
        return lambda operator, batch: [1.1 * result for result in pair(operator, batch)]

    monkeypatch.setattr("slicerecon._projectors.backends.fourier_pair", too_large)
    with pytest.raises(SliceReconError, match="FORWARD differs"):
        self_check(open_backend("cpu", "fourier"))


AVX2_CHECK = """
import re
import llvmlite.binding
import numpy as np
from slicerecon import ParallelGeometry
from slicerecon._projectors.joseph import cpu_kernels
from slicerecon._projectors.backends import open_backend, self_check
from slicerecon._projectors.pair import Operator

backend = open_backend("cpu", "native")
# Without AVX-512, all the other tests run this same code.
if llvmlite.binding.get_host_cpu_features().get("avx512f"):
    self_check(backend)
pair = backend.pair(ParallelGeometry(angles_rad=[0, 1, 2, 3], bins=4))
pair(Operator.BACK, pair(Operator.FORWARD, np.ones((8, 16))))
for kernel in (cpu_kernels.ray_driven, cpu_kernels.pixel_driven):
    wide = [types for types in kernel.signatures if len(types[0]) == 8]
    assert wide
    for types in wide:
        code = kernel.inspect_asm(types)
        assert "zmm" not in code
        assert len(re.findall(r"v(?:fmadd\\w+|add|mul)ps.*ymm", code)) >= 16
"""


@pytest.mark.slow
def test_kernels_are_right_and_vectorised_with_avx2_only(tmp_path):
    import llvmlite.binding

    if not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    environment = os.environ | target | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", AVX2_CHECK], env=environment, check=True)
