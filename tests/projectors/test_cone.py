"""The cone's kernels, against exact line integrals, each other and the emulated GPU."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.cone import fan_of
from benchmarks.foam import Scanner, foam
from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.cone import fans
from slicerecon._projectors.cone.fdk import RampFilter, fdk
from slicerecon._projectors.cone.geometry import ConeGeometry
from slicerecon._projectors.cone.projector import ConeProjector, check_kernels, filler
from slicerecon._projectors.simd import permuting_width
from tests.helpers import project, relative
from tests.projectors import emulation

FOAM, FULL = foam(48, 40, 1, 60), Scanner(48, 40, np.arange(70) * 360 / 70, 10, 0.7, 2.4)
SCANNERS = {
    "full": FULL,
    "short": replace(FULL, degrees=100 - np.arange(56) * 3.75),
    "offset": replace(FULL, bins=32, off_center=8.2, half_angle=7),
    "wide": replace(FULL, half_angle=32, off_middle=0),
}


def cone_of(scanner):
    return ConeGeometry.of(fan_of(scanner), scanner.rows, scanner.middle_row)


@pytest.mark.parametrize("name", ["full", "short", "offset"])
def test_fdk_gives_the_object(name):
    cone, slices = cone_of(SCANNERS[name]), range(12, 32)
    images = fdk(ConeProjector(cone), RampFilter(cone), SCANNERS[name].scan(FOAM), 0, slices)
    truth = FOAM.images(len(images), slices).transpose(1, 2, 0)
    assert relative(images, truth) < 0.1
    assert images.sum() == pytest.approx(truth.sum(), rel=0.015)


@pytest.mark.parametrize("name", ["full", "offset"])
def test_projection_gives_the_line_integrals_and_its_difference_the_fans(name):
    cone, rows = cone_of(SCANNERS[name]), range(7, 33)
    volume = FOAM.images(cone.fan.shape[0], range(40)).transpose(1, 2, 0) * cone.disc[:, :, None]
    views, difference = (
        ConeProjector(cone).forward(filler(volume), rows, either).transpose(2, 0, 1)
        for either in (False, True)
    )
    assert relative(views * cone.slant(rows)[:, None], SCANNERS[name].scan(FOAM, rows)) < 0.015
    assert relative(views[0] + difference[0], project(volume[:, :, 7].copy(), cone.fan)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["full", "wide"])
def test_no_value_depends_on_the_slab_or_on_the_vectors_width(name):
    cone, random = cone_of(SCANNERS[name]), np.random.default_rng(0)
    views, volume = random.random((70, 48, 40), "f"), random.random((48, 48, 40), "f")
    volume *= cone.disc[:, :, None]
    narrower = max(permuting_width() // 2, 4) if name == "full" else 0
    whole, part = (
        [
            ConeProjector(cone, width=width).back(filler(views), 48, 23.1, span),
            ConeProjector(cone, width=width).forward(filler(volume), span, True),
        ]
        for span, width in ((range(40), 0), (range(3, 10), narrower))
    )
    for one, other in zip(whole, part, strict=True):
        np.testing.assert_array_equal(one[:, :, 3:10], other)


def test_a_coarse_second_pass_helps_and_depends_on_no_slab(monkeypatch):
    monkeypatch.setattr(fans, "_COARSE_WIDTH", 24)
    scanner, wanted = SCANNERS["short"], range(8, 13)
    lines, conversion = (
        scanner.scan(FOAM),
        fans.Conversion(cone_of(scanner), False, FOAM.attenuation),
    )
    whole, rows = conversion.in_memory(lines, range(40))[0][8:13], conversion.rows_for(wanted)
    np.testing.assert_array_equal(conversion.in_memory(lines[rows], wanted)[0], whole)
    true = scanner.as_true_fans(FOAM, wanted)
    monkeypatch.setattr(fans.Conversion, "_lost", lambda *_: np.zeros((56, 24, 20), "f"))
    without = conversion.in_memory(lines[rows], wanted)[0]
    assert relative(whole, true) < relative(without, true) < 0.7 * relative(lines[8:13], true)


def test_the_cuda_kernels_equal_the_cpus_in_few_launches(emulated):
    arrays = open_backend("cuda", "native").arrays
    check_kernels(arrays)
    emulation.forget()
    cone, rows = cone_of(SCANNERS["offset"]), range(30, 36)
    lines = SCANNERS["offset"].scan(FOAM)
    on_the_gpu = ConeProjector(cone, arrays), RampFilter(cone, False, arrays)
    found = arrays.to_host(fdk(*on_the_gpu, arrays.to_device(lines), 0, rows))
    assert relative(found, fdk(ConeProjector(cone), RampFilter(cone), lines, 0, rows)) < 1e-4
    assert emulation.LAUNCHES.count("cone_back") == 2 and len(emulation.TO_HOST) == 1
