"""A user's own pair, rules, prior and correction, over a volume."""

import functools
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
from scipy.sparse.linalg import LinearOperator
from skimage.restoration import denoise_tv_chambolle

import slicerecon
from slicerecon import SliceReconError, SolverSettings
from slicerecon._functions import UserFunction
from tests.helpers import blob_problem, half_turn, outcomes, relative
from tests.jobs.processes import done_in, path_with, wait_until

# As a notebook's cell has it: in `__main__`, with globals, a closure and a lambda.
CELL = """
import glob, os, time
import numpy as np
import slicerecon

STEPS = 4

def pair(geometry):
    random = np.random.default_rng(0)
    A = random.random((geometry.views * geometry.bins, np.prod(geometry.shape)))
    return A, A.T.round(1)

def share_of_the_largest(share):
    return lambda step: share * step.singular_values[0]

def after_some(step):
    with open(f"process-{os.getpid()}", "w"):
        # One worker lags, so that the kill cannot come after both have stored their slices.
        lags = f"process-{os.getpid()}" != min(glob.glob("process-*"))
        time.sleep(float(os.environ["PAUSE"]) * (20 if lags else 1))
    return step.number == STEPS

if __name__ == "__main__":
    rules = {"param": share_of_the_largest(0.001), "stop": after_some, "workers": 2}
    slicerecon.reconstruct("scan.zarr", "r.zarr", method="ba-gmres", projector=pair, **rules)
"""


def dense_ba_gmres(A, B, b, steps, share):
    M, basis = B @ A, (B @ b)[:, None] / np.linalg.norm(B @ b)
    for _ in range(steps - 1):
        basis = np.linalg.qr(np.column_stack([basis, M @ basis[:, -1]]))[0]
    lam = share * np.linalg.norm(M @ basis, 2)
    stacked = np.vstack([M @ basis, lam * np.eye(steps)])
    return basis @ np.linalg.lstsq(stacked, np.r_[B @ b, np.zeros(steps)])[0]


@pytest.mark.slow
def test_a_cells_functions_run_on_workers_and_resume_after_a_kill(start):
    scan = slicerecon.simulate(slicerecon.phantom(12, 21), "scan.zarr", views=10, quiet=True)
    Path("cell.py").write_text(CELL)

    def run(pause):
        return start("cell", env=os.environ | {"PAUSE": pause, "PYTHONPATH": path_with(".")})

    first = run("0.05")
    wait_until(lambda: done_in("r.zarr"))
    for process in [first, *first.children(recursive=True)]:
        process.kill()
    first.wait()
    assert 0 < done_in("r.zarr") < 21 and not Path(f"process-{first.pid}").exists()
    Path("cell.py").write_text("# Moved down by a line.\n" + CELL)
    assert "Resuming" in run("0").communicate()[1]
    result, names = slicerecon.open_result("r.zarr"), {"__name__": "cell"}
    exec(CELL, names)
    A, B = names["pair"](slicerecon.ParallelGeometry(angles_rad=half_turn(10), bins=12))
    for image, b in zip(result["reconstruction"].values, scan["sinogram"].values, strict=True):
        assert relative(image, dense_ba_gmres(A, B, b.ravel().astype(float), 4, 0.001)) < 2e-3
    assert set(outcomes(result)) == {"own_rule"}
    assert [result.attrs[n] for n in ("projector", "param", "stop")] == [
        "pair",
        "lambda",
        "after_some",
    ]


def cell(source, **names):
    exec(source, names)
    return UserFunction("stop", names["rule"]).fingerprint


def test_a_fingerprint_follows_the_code_and_the_values_that_it_uses():
    source = "def inner(x): return x > LIMIT[0]\nrule = lambda step, k=2: inner(step.number * k)"
    known = cell(source, LIMIT=np.ones(3))
    assert known == cell("\n\n" + source, LIMIT=np.ones(3), number=5)
    changed = [source.replace(*change) for change in (("k=2", "k=3"), (">", "<"), ("[0]", "[1]"))]
    others = {cell(source, LIMIT=np.zeros(3)), *(cell(text, LIMIT=np.ones(3)) for text in changed)}
    assert len(others - {known}) == 4
    blurs = [functools.partial(scipy.ndimage.gaussian_filter, sigma=s) for s in (1, 1, 2)]
    one, same, other = (UserFunction("correction", blur) for blur in blurs)
    assert one == same != other and one.name == "gaussian_filter"


def test_another_function_does_not_resume(scan):
    def run(last):
        return slicerecon.reconstruct(scan, stop=lambda step: step.number == last, quiet=True)

    assert (run(2)["iterations"] == 2).all() and (run(2)["iterations"] == 2).all()
    with pytest.raises(SliceReconError, match="stop function lambda had other code"):
        run(3)
    with pytest.raises(SliceReconError, match="stop was lambda and is now auto"):
        slicerecon.reconstruct(scan)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ba-gkb", "ab-gmres"])
def test_rules_written_by_a_user_equal_the_built_in_ones(scan, method):
    def gcv(step):
        s, c = step.singular_values, step.projected_data
        lambdas = s[0] * np.geomspace(1e-5, 1, 20_000)
        kept = s**2 / (s**2 + lambdas[:, None] ** 2)
        misfit = (1 - kept) ** 2 @ c[:-1] ** 2 + c[-1] ** 2
        return lambdas[np.argmin(misfit / (len(c) - kept.sum(axis=1)) ** 2)]

    stops = {"dp": "dp", "mine": lambda step: step.residual_norms[-1] <= step.noise_norm}
    options = {"method": method, "max_iter": 25, "slices": "2:4", "quiet": True}
    grid = slicerecon.compare(scan, param=["gcv", gcv], stop=stops, **options).sel(method=method)
    theirs, ours = grid.sel(param="own_gcv", stop="mine"), grid.sel(param="gcv", stop="dp")
    np.testing.assert_array_equal(theirs["iterations"], ours["iterations"])
    assert relative(theirs["reconstruction"], ours["reconstruction"]) < 1e-3


def test_the_built_in_pair_as_a_users_own_in_other_units(scan):
    lines = slicerecon.open_scan(scan)["sinogram"].values[:2]
    geometry = slicerecon.ParallelGeometry(angles_rad=half_turn(24), bins=32, bin_size=0.25)

    def stop(step):
        return step.number > 2 and step.image().max() > 4

    options = {"geometry": geometry, "signal": "attenuation", "method": "ab-gmres", "param": 3}
    ours, theirs = (
        slicerecon.reconstruct(lines, stop=stop, projector=pair, quiet=True, **options)
        for pair in ("native", slicerecon.projectors)
    )
    assert relative(theirs["reconstruction"], ours["reconstruction"]) < 1e-3
    assert set(outcomes(theirs)) == {"own_rule"} and theirs["reconstruction"][0].max() > 4


def without_transposes(geometry):
    return [LinearOperator(M.shape, M.matvec) for M in slicerecon.projectors(geometry)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projector": without_transposes}, "ba-gkb needs transposes.*without_transposes"),
        ({"projector": lambda g: (np.ones((5, 4)), np.ones((4, 5)))}, "5 x 4, but.*768 x 1024"),
        ({"projector": lambda g: (np.ones((5, 4)), np.ones((5, 4)))}, "B must be 4 x 5"),
        ({"projector": lambda g: np.ones((5, 4))}, r"must give \(A, B\)"),
        ({"projector": lambda g: 1 / 0}, "raised ZeroDivisionError"),
        ({"stop": functools.partial(max, threading.Lock())}, "cannot be sent to the workers"),
        ({"correction": "rings"}, "must be a function"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(scan, options, message):
    with pytest.raises(SliceReconError, match=message):
        slicerecon.reconstruct(scan, "r.zarr", **options)
    assert not Path("r.zarr").exists()


def test_gmres_needs_no_transposes_and_the_preview_takes_the_same_parts(scan):
    options = {"projector": without_transposes, "method": "ba-gmres", "quiet": True}
    assert (slicerecon.reconstruct(scan, **options)["rre"] < 0.35).all()
    page = slicerecon.preview(scan, stop=lambda step: step.number == 2, **options)
    assert "BA-GMRES, 2 steps" in page.html


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param": lambda step: -1}, "gave -1, but lambda is a number from 0 up"),
        ({"stop": lambda step: step.residual_norms[:0]}, "must give True or False"),
        ({"prior": lambda image, strength: image[1:]}, "31 x 32 float64, but must give 32 x 32"),
        ({"correction": lambda sinogram: sinogram * np.nan}, "NaN or infinite"),
    ],
)
def test_a_wrong_answer_fails_the_slice(scan, options, message):
    with pytest.warns(UserWarning, match="1 slice failed"):
        result = slicerecon.reconstruct(scan, slices=2, quiet=True, **options)
    assert message in result["message"].values[0]


def test_a_function_that_raises_fails_its_own_slice_and_run_alone(scan):
    noise = float(slicerecon.open_scan(scan)["noise_norm"][3])

    def picky(step):
        if np.isclose(step.noise_norm, noise):
            raise KeyError("not this one")
        return True

    with pytest.warns(UserWarning, match="1 slice failed"):
        grid = slicerecon.compare(scan, method="ba-gmres", stop=["dp", picky], quiet=True)
    (failed,) = slicerecon.to_table(grid).query("status == 'failed'").itertuples()
    assert (failed.stop, failed.slice) == ("picky", 3)
    assert failed.message == "the stop function picky raised KeyError: 'not this one'"


def test_a_correction_serves_the_neighbours_too_and_resumes(scan):
    def doubled(sinogram):
        sinogram *= 2
        return sinogram

    options = {"across_slices": True, "method": "ba-gmres", "quiet": True}
    plain = slicerecon.reconstruct(scan, "plain.zarr", **options)
    for _ in range(2):
        found = slicerecon.reconstruct(scan, "r.zarr", correction=doubled, **options)
        assert relative(found["reconstruction"], 2 * plain["reconstruction"]) < 1e-5


def test_a_denoiser_gets_a_strength_that_rivals_the_built_in_prior():
    def total_variation(image, strength):
        return denoise_tv_chambolle(image, weight=strength)

    settings = SolverSettings(method="ba-gmres", nonnegative=True)
    priors = ["tikhonov", "tv", total_variation]
    volume = 1e-3 * np.array([blob_problem(96, seed=seed)[0].truth for seed in (0, 1)])
    grid = slicerecon.compare(
        volume, settings=settings, views=40, noise=0.03, prior=priors, quiet=True
    )
    linear, built_in, own = grid["rre"].sel(method="ba-gmres").mean("slice").values.ravel()
    assert own < 0.9 * linear and own < 1.1 * built_in
