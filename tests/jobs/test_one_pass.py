"""From a raw file to a volume in one pass, however the input is cut, and on either device."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import slicerecon
from benchmarks.foam import Scanner, foam
from slicerecon import SliceReconError
from slicerecon._clusters.local import LocalPlan, local_cluster
from slicerecon._io import stack
from slicerecon._tasks import stages
from tests.helpers import Read, images, relative
from tests.projectors import emulation
from tests.projectors.conftest import emulated  # noqa: F401

pytestmark = pytest.mark.slow

ROWS, VIEWS, BINS, PHOTONS = 24, 96, 64, 20_000
DEGREES = np.arange(VIEWS) * 180 / VIEWS
LINES = Scanner(BINS, ROWS, DEGREES, 0).scan(foam(BINS, ROWS, count=12))
FBP = {"method": "fbp", "quiet": True, "center": (BINS - 1) / 2}
MOVING = {
    "bin": {"bin": 2},
    "phase": {"phase": 0.5},
    "roll": {"roll": 1.5},
    "shifts": {"shifts": np.random.default_rng(0).uniform(-1.5, 1.5, (VIEWS, 2))},
}


def write(name, spoil=lambda counts: None):
    random = np.random.default_rng(0)
    counts = 100 + random.poisson(PHOTONS * np.exp(-LINES))
    spoil(counts)
    with h5py.File(name, "w") as file:
        file["exchange/data"] = counts.swapaxes(0, 1).astype("u2")
        file["exchange/data_white"] = (100 + random.poisson(PHOTONS, (6, ROWS, BINS))).astype("u2")
        file["exchange/data_dark"] = np.full((2, ROWS, BINS), 100, "u2")
        file["exchange/theta"] = DEGREES
    return name


def zingers(counts):
    """One in every view, and so in the first and last of any part."""
    random = np.random.default_rng(1)
    counts[random.integers(0, ROWS, VIEWS), np.arange(VIEWS), random.integers(0, BINS, VIEWS)] = 6e4


def faults(counts):
    zingers(counts)
    counts[5, :, 20], counts[9, :, 33] = 9000, 100
    counts[:, :, 41] = 100 + 1.04 * (counts[:, :, 41] - 100)
    counts[11:13] = 100


def cut_finely(monkeypatch):
    monkeypatch.setattr(stack, "SLAB_BYTES", 2 * 8 * ROWS * BINS)
    monkeypatch.setattr("slicerecon._jobs.scan_input._SMALL_INPUT", 0)


@pytest.mark.parametrize("options", MOVING.values(), ids=MOVING)
def test_zingers_go_before_a_step_on_frames(monkeypatch, options):
    cut_finely(monkeypatch)
    clean, hit, left = (
        Read(name, center=FBP["center"], **options | more).sinograms
        for name, more in (
            (write("clean.h5"), {}),
            (write("hit.h5", zingers), {}),
            ("hit.h5", {"repair": "none"}),
        )
    )
    after, before = (np.abs(found - clean).max(axis=(0, 2)) for found in (hit, left))
    # One on the rod's sharp rim cannot be told from that.
    assert np.mean(after > 0.5 * before) < 0.04


@pytest.mark.parametrize("options", MOVING.values(), ids=MOVING)
def test_a_stripe_goes_before_a_step_moves_or_blurs_it(options):
    def stripe(counts):
        counts[10, :, 41] = 100 + 1.3 * (counts[10, :, 41] - 100)

    def effect(rings):
        given = options | {"center": FBP["center"], "rings": rings}
        return Read("striped.h5", **given).sinograms - Read("clean.h5", **given).sinograms

    write("clean.h5"), write("striped.h5", stripe)
    left, before = effect(True), effect(False)
    assert np.linalg.norm(left.mean(axis=1)) < 0.1 * np.linalg.norm(before.mean(axis=1))


@pytest.mark.parametrize("options", [{}, *MOVING.values()], ids=["plain", *MOVING])
def test_no_image_depends_on_how_the_input_was_cut(monkeypatch, options):
    options = FBP | options | {"rings": True, "slices": "1:5"}
    whole = slicerecon.reconstruct(write("raw.h5", faults), "whole.zarr", **options)
    monkeypatch.setattr(stages, "_MOST_SLICES", 1)
    slicerecon.reconstruct("raw.h5", "thin.zarr", **options)
    cut_finely(monkeypatch)
    slicerecon.reconstruct("raw.h5", "parts.zarr", **options)
    slicerecon.reconstruct("raw.h5", "kept.zarr", keep_scan=True, **options)
    for name in ("thin", "parts", "kept"):
        np.testing.assert_array_equal(images(f"{name}.zarr"), whole["reconstruction"], name)


@pytest.mark.parametrize("device", ["emulated", pytest.param("real", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("is_cut", [False, True])
def test_every_correction_gives_the_cpus_image_on_a_gpu(request, monkeypatch, device, is_cut):
    if device == "emulated":
        request.getfixturevalue("emulated")
    if is_cut:
        cut_finely(monkeypatch)
    options = FBP | {"rings": True, "hardening": 0.1}
    options |= {name: value for step in MOVING.values() for name, value in step.items()}
    slicerecon.reconstruct(write("raw.h5", faults), "cpu.zarr", device="cpu", **options)
    with local_cluster(LocalPlan("cpu", "", 1, 2**32, threads=True)) as client:
        slicerecon.reconstruct("raw.h5", "gpu.zarr", device="cuda", client=client, **options)
    assert relative(images("gpu.zarr"), images("cpu.zarr")) < 1e-3
    # The self-check launches one.
    assert device == "real" or emulation.LAUNCHES.count("warp") > 1


@pytest.mark.parametrize("is_cut", [False, True])
def test_the_scan_is_stored_only_on_request(monkeypatch, is_cut):
    if is_cut:
        cut_finely(monkeypatch)
    expected = slicerecon.reconstruct(write("raw.h5"), "r.zarr", **FBP)["reconstruction"].values
    assert not Path("r.zarr/scan").exists()
    with pytest.raises(SliceReconError, match="--keep-scan"):
        slicerecon.open_scan("r.zarr/scan")
    slicerecon.reconstruct("raw.h5", "r.zarr", keep_scan=True, **FBP)
    slicerecon.reconstruct("raw.h5", "r.zarr", **FBP)
    stored = slicerecon.open_scan("r.zarr/scan")["sinogram"]
    assert relative(stored, LINES) < 0.03
    np.testing.assert_array_equal(images("r.zarr"), expected)


@pytest.mark.parametrize("options", [{}, {"bin": 2}, {"across_slices": True}], ids=str)
@pytest.mark.parametrize("array", ["data", "data_white", "data_dark"])
def test_a_resume_sees_one_changed_value(monkeypatch, array, options):
    # As in a large input, of which the fingerprint takes only a few planes.
    monkeypatch.setattr("slicerecon._calibrate.fingerprints._ALL_BYTES", 0)
    monkeypatch.setattr("slicerecon._calibrate.fingerprints._PLANES", 2)
    options = FBP | {"filter": "auto"} | options
    expected = slicerecon.reconstruct(write("raw.h5"), "r.zarr", **options)["reconstruction"].values
    Path("r.zarr/reconstruction/c/7/0/0").unlink()
    shutil.copy("raw.h5", "sound.h5")
    with h5py.File("raw.h5", "r+") as file:
        file[f"exchange/{array}"][1, 3, 17] += 1
    with pytest.raises(SliceReconError, match="held other data"):
        slicerecon.reconstruct("raw.h5", "r.zarr", **options)
    slicerecon.reconstruct("sound.h5", "r.zarr", **options)
    np.testing.assert_array_equal(images("r.zarr"), expected)
