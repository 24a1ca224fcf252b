from dataclasses import replace

import numpy as np
import pytest

from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry
from slicerecon._projectors.fourier import lane_fft
from slicerecon._projectors.fourier.pair import fourier_pair
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._projectors.simd import aligned
from tests.helpers import half_turn, random_geometry, relative
from tests.projectors.test_cpu import inputs

ANY_ANGLES = np.random.default_rng(0).uniform(-9, 9, 70)
FAN = {"source_origin": 420.0, "source_detector": 700.0}
GEOMETRIES = {
    "even": ParallelGeometry(angles_rad=half_turn(90), bins=200),
    "odd": ParallelGeometry(angles_rad=ANY_ANGLES, bins=201, center=103.3),
    "oblong": ParallelGeometry(angles_rad=ANY_ANGLES, bins=230, shape=(151, 222)),
    "large pixels": ParallelGeometry(
        angles_rad=ANY_ANGLES, bins=400, shape=(190, 190), pixel_size=2
    ),
    "small pixels": ParallelGeometry(
        angles_rad=ANY_ANGLES, bins=160, shape=(250, 250), pixel_size=0.6
    ),
    "half acquisition": ParallelGeometry(
        angles_rad=2 * half_turn(90), bins=130, center=17.6, shape=(224, 224)
    ),
    "local": ParallelGeometry(angles_rad=half_turn(90), bins=140, shape=(210, 210)),
    "fan": FanGeometry(angles_rad=ANY_ANGLES, bins=220, center=101.2, **FAN),
    "fine fan": FanGeometry(
        angles_rad=ANY_ANGLES, bins=160, shape=(250, 250), pixel_size=0.4, **FAN
    ),
    "short fan": FanGeometry(angles_rad=half_turn(40) / 3 - 0.2, bins=199, **FAN),
}


@pytest.mark.slow
@pytest.mark.parametrize("length", [16, 48, 80, 720, 2880])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_lane_fft_equals_numpys(length, sign):
    cells = aligned(16 * length).reshape(length, 2, 8)
    cells[:] = np.random.default_rng(0).standard_normal(cells.shape)
    given, transform = cells[:, 0] + 1j * cells[:, 1], lane_fft.make_transform(length)
    lane_fft.run(transform, cells.ctypes.data, sign)
    found = (cells[:, 0] + 1j * cells[:, 1])[transform.places // lane_fft.CELL]
    expected = np.fft.fft(given, axis=0) if sign < 0 else np.fft.ifft(given, axis=0) * length
    assert np.abs(found - expected).max() < 2e-6 * np.abs(expected).max()


@pytest.mark.parametrize("geometry", [*map(random_geometry, range(30)), *GEOMETRIES.values()])
@pytest.mark.parametrize("operator", [Operator.FORWARD, Operator.BACK])
def test_adjoint_identity(geometry, operator):
    pair, transpose = fourier_pair(geometry), Operator(operator + 2)
    (x,), (y,) = inputs(geometry, operator, 1), inputs(geometry, transpose, 1, 1)
    left = pair(operator, [x])[0].astype(float) @ y
    assert left == pytest.approx(pair(transpose, [y])[0].astype(float) @ x, rel=1e-5)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_it_is_as_near_the_exact_sinogram_as_josephs(name):
    geometry = GEOMETRIES[name]
    shapes = ellipses.blobs(min(geometry.shape) * geometry.pixel_size / 2, 3)
    image = ellipses.image(shapes, geometry)
    exact = ellipses.sinogram(shapes, geometry, 8) / geometry.pixel_size
    found, joseph = (
        pair(Operator.FORWARD, [image])[0] for pair in (fourier_pair(geometry), CpuPair(geometry))
    )
    assert relative(found, exact) < 1.15 * relative(joseph, exact)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_its_back_projector_is_the_pixel_driven_one(name):
    geometry = GEOMETRIES[name]
    taper = np.hanning(geometry.bins)
    data = ellipses.sinogram(ellipses.blobs(60, 3), geometry, 2) * taper
    found, direct = (
        pair(Operator.BACK, [data])[0] for pair in (fourier_pair(geometry), CpuPair(geometry))
    )
    assert relative(found, direct) < 2e-3


def test_the_pair_is_unmatched():
    geometry = GEOMETRIES["even"]
    pair, data = fourier_pair(geometry), [inputs(geometry, Operator.BACK, 1)[0] - 0.5]
    assert relative(pair(Operator.BACK, data), pair(Operator.FORWARD_T, data)) > 0.03


@pytest.mark.parametrize("name", ["odd", "fan"])
def test_no_projection_depends_on_those_before_it(name):
    geometry = GEOMETRIES[name]
    pair, other = fourier_pair(geometry), fourier_pair(replace(geometry, center=90))
    for operator in Operator:
        spoilt, vector = inputs(geometry, operator, 2)
        before, spoilt[:] = pair(operator, [vector])[0], np.nan
        other(operator, [spoilt])
        vector.flags.writeable = False
        np.testing.assert_array_equal(pair(operator, [spoilt, vector])[1], before)
