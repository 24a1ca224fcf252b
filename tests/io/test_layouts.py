"""Fields under other names and in other folders, exposure times, and gaps in a run."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from slicerecon._io.opening import open_source
from tests.helpers import Read, sinograms
from tests.io.test_formats import COUNTS, DARK, DEGREES, FLAT, LINES, SPREAD

# A beam that fades by a fifth, from the flats before the scan to those after it.
FADING = np.rint(DARK + (COUNTS - DARK) * (1 - (np.arange(36)[:, None, None] + 0.5) / 180))
LATE_FLAT = np.rint(DARK + 0.8 * (FLAT - DARK))


def hdf5(arrays, name="a.h5"):
    with h5py.File(name, "w") as file:
        file.update(arrays)
    return name


def tiffs(pattern, frames, numbers=None, dtype="u2"):
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    for number, frame in zip(numbers or range(len(frames)), frames, strict=True):
        tifffile.imwrite(pattern.format(number), np.asarray(frame, dtype))
    return str(Path(pattern).parent)


def check(found):
    np.testing.assert_allclose(found.sinograms, LINES, atol=5e-4)
    assert "Warning" not in found.notes


def before_and_after(early="data_white_pre", late="data_white_post", dark="data_dark_pre"):
    named = {"data": FADING, "theta": DEGREES, early: [FLAT] * 3, late: LATE_FLAT, dark: [DARK]}
    return hdf5({f"exchange/{name}": values for name, values in named.items()})


@pytest.mark.parametrize(
    "names",
    [(), ("data_white", "data_white_post"), ("flat_before/data", "flat_after/data", "darks/data")],
)
def test_flats_from_before_and_after_the_scan(names):
    check(Read(before_and_after(*names), air="none"))


def sibling_folders():
    tiffs("rod/Flat_Before/run2_{}.tif", [FLAT] * 3)
    tiffs("rod/Flat_After/run4_{}.tif", [LATE_FLAT] * 2)
    tiffs("rod/darks/{}.tif", [DARK])
    return tiffs("rod/Tomo/run3_{}.tif", FADING)


@pytest.mark.parametrize("given", ["rod/Tomo", "rod/Tomo/*.tif", "rod"])
def test_fields_in_folders_beside_the_run(given):
    sibling_folders()
    check(Read(given, air="none", **SPREAD))


@pytest.mark.parametrize(
    ("run", "dtype", "other", "frames"),
    [
        ("oak", "u2", "pine_flats", [FLAT]),
        ("scan1", "u2", "scan2_flat", [FLAT]),
        ("A", "u2", "B_flat", [FLAT]),
        ("tomo", "u2", "flats", [FLAT[:, 1:]]),
        ("normalised", "u2", "flats", [FLAT]),
        ("tomo", "f4", "flats", [FLAT]),
        ("noisy", "u2", "ref", COUNTS[:3]),
    ],
)
def test_fields_that_may_be_for_other_frames_are_not_taken(run, dtype, other, frames):
    tiffs(f"{other}/{{}}.tif", frames)
    assert open_source(tiffs(f"{run}/{{}}.tif", COUNTS[:3], dtype=dtype)).flat is None


def exposed(frames, seconds):
    return np.rint(DARK + (frames - DARK) * np.reshape(seconds, (-1, 1, 1)))


def nxtomo_exposed():
    seconds = np.r_[1, 0.5, 0.5, [1] * 20, [1.25] * 16]
    frames = exposed(np.concatenate([[DARK, FLAT, FLAT], COUNTS]), seconds)
    named = {"data": frames, "count_time": seconds, "image_key": [2, 1, 1, *[0] * 36]}
    return hdf5({f"entry/detector/{name}": values for name, values in named.items()})


def exchange_exposed(flat_seconds=0.5, how="Different"):
    named = {"data": COUNTS, "data_white": exposed(FLAT, flat_seconds), "data_dark": [DARK]}
    stated = {"exposure_time": [2.0], "flat_exposure_time": [1.0], "different_flat_exposure": how}
    return hdf5(
        {f"exchange/{name}": values for name, values in named.items()}
        | {f"process/{name}": value for name, value in stated.items()}
    )


def fits_exposed():
    Path("run").mkdir()
    frames = {f"p{k}": (frame, 30) for k, frame in enumerate(COUNTS)}
    frames |= {"ob": (exposed(FLAT, 2)[0], 60), "dark": (DARK, 30)}
    for name, (frame, seconds) in frames.items():
        fits.writeto(f"run/{name}.fits", frame.astype("f4"), fits.Header({"EXPOSURE": seconds}))
    return "run"


@pytest.mark.parametrize("write", [nxtomo_exposed, exchange_exposed, fits_exposed])
def test_exposure_times(write):
    given = write()
    check(found := Read(given, air="none", **SPREAD))
    assert "Exposure:" in found.notes
    left = Read(given, air="none", exposure="none", **SPREAD).sinograms
    np.testing.assert_allclose(np.abs(left - LINES)[:, :20], np.log(2), atol=1e-3)


def test_exposure_times_hold_where_views_are_skipped_and_binned():
    found = Read(nxtomo_exposed(), air="none", skip_views="3:9", bin=2, **SPREAD).sinograms
    binned = -np.log(np.exp(-LINES[:4]).reshape(2, 2, 36, 20, 2).mean(axis=(1, 4)))
    np.testing.assert_allclose(found, np.delete(binned, range(3, 9), axis=1), atol=5e-4)


def test_an_exposure_time_that_was_not_used():
    check(Read(exchange_exposed(1, "Same"), air="none", **SPREAD))


KEPT = [view for view in range(36) if view not in (9, 20, 21, 22)]


def with_gaps(step=1):
    return tiffs("run/p{}.tif", COUNTS[KEPT], [7 + step * view for view in KEPT])


@pytest.mark.parametrize("step", [1, 4])
@pytest.mark.parametrize("angles", ["0:180", DEGREES, DEGREES[KEPT]], ids=["even", "all", "kept"])
def test_the_frames_around_a_gap_keep_their_angles(angles, step):
    found = Read(with_gaps(step), angles=angles)
    np.testing.assert_allclose(found.degrees, DEGREES[KEPT])
    assert "4 of 36 files are missing" in found.notes


def test_flats_that_share_the_counter_make_no_gap():
    tiffs("run/flat_{}.tif", [FLAT] * 3, [0, 19, 20])
    tiffs("run/dark_{}.tif", [DARK], [39])
    found = Read(tiffs("run/p_{}.tif", COUNTS, [*range(1, 19), *range(21, 39)]), **SPREAD)
    check(found)
    np.testing.assert_allclose(found.degrees, DEGREES)


def test_times_in_the_names_do_not_move_the_angles():
    seconds = [1000 + int(7.3 * view) for view in range(36)]
    np.testing.assert_allclose(Read(tiffs("r/{}.tif", COUNTS, seconds), **SPREAD).degrees, DEGREES)


@pytest.mark.parametrize("is_turned", [False, True])
def test_the_axes_of_one_square_sinogram_are_told_from_its_values(is_turned):
    (sinogram,), _ = sinograms(1, 40, 40)
    np.save("a.npy", sinogram.T if is_turned else sinogram)
    found = Read("a.npy", angles="0:180", signal="attenuation")
    np.testing.assert_allclose(found.sinograms[0], sinogram, atol=1e-6)
