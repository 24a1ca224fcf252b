import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import slicerecon
from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry, SliceReconError, SolverSettings
from slicerecon._projectors.gpus import count_gpus
from tests.helpers import half_turn, images, outcomes, project, relative, sinograms
from tests.shifts import write_scan


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_the_main_job(cli):
    volume = (255 * slicerecon.phantom(64, 21)).astype("u1")
    volume[4] = 0
    zarr.create_array("volume.zarr", data=volume.transpose(1, 2, 0))
    before = contents("volume.zarr")
    ran = cli("submit", "volume.zarr", "--method", "ba-gkb")
    assert "image volume" in ran.err.splitlines()[0] and "Device: " in ran.err
    assert "20 solved down to the noise (discrepancy), 1 empty" in ran.out
    assert "Result: volume.recon.zarr" in ran.out
    assert contents("volume.zarr") == before

    result = xr.open_zarr("volume.recon.zarr", consolidated=False)
    assert result.attrs["slicerecon_format"] == 1 and result.attrs["method"] == "ba-gkb"
    assert (
        result["reconstruction"].dims == ("slice", "y", "x")
        and result["reconstruction"].dtype == "f4"
    )
    assert result["reconstruction"].encoding["chunks"] == (1, 64, 64)
    meanings = dict(
        zip(result["status"].flag_values, result["status"].flag_meanings.split(), strict=True)
    )
    assert result["status"].dtype.kind == "i" and meanings[0] == "pending"
    assert meanings[int(result["status"][4])] == "empty" and not result["reconstruction"][4].any()

    row, data = (
        result.isel(slice=9).compute(),
        slicerecon.open_scan("volume.recon.zarr/scan")["sinogram"][9].values,
    )
    image, geometry = (
        row["reconstruction"].values,
        ParallelGeometry(angles_rad=half_turn(180), bins=64),
    )
    clean = project(volume[9], geometry)
    assert relative(data, clean) == pytest.approx(0.06, rel=1e-4)
    assert row["noise_norm"] == pytest.approx(np.linalg.norm(data - clean), rel=1e-4)
    assert row["residual_norm"] == pytest.approx(
        np.linalg.norm(data - project(image, geometry)), rel=1e-4
    )
    assert row["rre"] == pytest.approx(relative(image, volume[9])) and row["rre"] < 0.25
    truth, peak = volume[9].astype(float), {"data_range": np.ptp(volume[9])}
    assert row["psnr"] == pytest.approx(peak_signal_noise_ratio(truth, image.astype(float), **peak))
    assert row["ssim"] == pytest.approx(structural_similarity(truth, image.astype(float), **peak))
    steps = int(row["iterations"])
    for name, last in (
        ("residual", "residual_norm"),
        ("regularization", "regularization"),
        ("rre", "rre"),
    ):
        history = row[f"{name}_history"]
        assert history.count() == steps and history.sel(iteration=steps) == pytest.approx(
            float(row[last]), rel=1e-3
        )
    assert row["seconds"] > 0 and row["worker"].item() and row["center"] == 31.5


@pytest.mark.slow
def test_no_image_depends_on_workers_batches_or_the_route(cli):
    np.save("v.npy", slicerecon.phantom(24, 17)[:, 3:])
    cli("simulate", "v.npy", "-o", "s.zarr", "--views", 20)
    cli("submit", "v.npy", "-o", "a.zarr", "--views", 20, "--workers", 2)
    cli("submit", "s.zarr", "-o", "b.zarr")
    cli("submit", "v.npy", "-o", "c.zarr", "--views", 20, "--slices", "-3:")
    np.testing.assert_array_equal(images("a.zarr"), images("b.zarr"))
    np.testing.assert_array_equal(images("a.zarr")[-3:], images("c.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [{"slice": 1}, {"angle": 1}])
def test_a_users_own_dataset_is_a_scan(chunks):
    lines, degrees = sinograms(20)
    angle = xr.Variable("angle", degrees, {"units": "deg"})
    dataset = xr.Dataset({"sinogram": (("slice", "angle", "detector"), lines)}, {"angle": angle})
    dataset.transpose("detector", "angle", "slice").chunk(chunks).to_zarr(
        "s.zarr", consolidated=False
    )
    expected = slicerecon.reconstruct(lines, angles=degrees, max_iter=5, quiet=True)[
        "reconstruction"
    ]
    for given in ("s.zarr", slicerecon.open_scan("s.zarr")):
        found = slicerecon.reconstruct(given, settings=SolverSettings(max_iter=5), quiet=True)
        assert found["reconstruction"].chunks and "rre" not in found
        np.testing.assert_array_equal(found["reconstruction"], expected)


def test_a_geometry_object_sets_the_grid():
    geometry = FanGeometry(
        angles_rad=2 * half_turn(90),
        bins=80,
        shape=(40, 50),
        center=41,
        pixel_size=1.1,
        source_origin=200,
        source_detector=250,
    )
    shapes = ellipses.blobs(21, 0)
    result = slicerecon.reconstruct(
        ellipses.sinogram(shapes, geometry, 4), geometry=geometry, quiet=True
    )
    assert relative(result["reconstruction"], ellipses.image(shapes, geometry)) < 0.15


def test_a_wrong_center_is_remarked_on(cli):
    np.save("a.npy", sinograms(1)[0])
    command = ("submit", "a.npy", "--angles", "0:180", "--overwrite", "--center")
    assert "Warning: opposite views agree with the center at 19.5" in cli(*command, 0).err
    assert "Warning" not in cli(*command, 19.5).err


def test_slices_keep_their_numbers_through_xarray(scan):
    bare = slicerecon.open_scan(scan)[["sinogram"]].drop_attrs(deep=False)
    bare = bare.assign_coords(slice=np.arange(10, 16))
    whole, one = (
        slicerecon.reconstruct(part, center=15.5, tuning="slice")
        for part in (bare, bare.sel(slice=12))
    )
    assert whole["slice"].values.tolist() == list(range(10, 16)) and one["slice"].values == [12]
    np.testing.assert_array_equal(one["reconstruction"][0], whole["reconstruction"][2])


@pytest.mark.slow
def test_astras_pair_gives_the_matched_result(scan, cli):
    pytest.importorskip("astra")
    fixed = ("--param", 2, "--stop", "none", "--max-iter", 8)
    cli("submit", scan, "-o", "a.zarr", "--projector", "astra", "--device", "cpu", *fixed)
    cli("submit", scan, "-o", "b.zarr", "--back", "matched", *fixed)
    assert relative(images("a.zarr"), images("b.zarr")) < 1e-3


def test_finer_grids_and_poisson_noise():
    volume = slicerecon.phantom(32, 2)
    plain, fine = (
        slicerecon.simulate(volume, noise=0, oversample=k, quiet=True)["sinogram"] for k in (1, 3)
    )
    assert 1e-3 < relative(fine, plain) < 0.03
    noise = (
        slicerecon.simulate(volume, noise=0.02, noise_model="poisson", quiet=True)["sinogram"]
        - plain
    ).values
    thick = plain.values > 0.7 * plain.values.max()
    assert noise[thick].std() > 1.7 * noise[plain.values == 0].std() > 0


def test_the_recorded_command_repeats_the_run(cli):
    np.save("my scan.npy", sinograms(2)[0])
    cli(
        "submit",
        "my scan.npy",
        "--angles",
        "-90:90",
        "--nonnegative",
        "--max-iter",
        4,
        "-o",
        "r 1.zarr",
    )
    expected, command = images("r 1.zarr"), slicerecon.open_result("r 1.zarr").attrs["command"]
    shutil.rmtree("r 1.zarr")
    cli(*shlex.split(command)[1:])
    np.testing.assert_array_equal(images("r 1.zarr"), expected)


PLAN = """
[[range]]
slices = "0:2"
method = "ab-gmres"
param = "gcv"
stop = "none"
max-iter = 200

[[range]]
slices = "-1"
prior = "tv"
"""


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_plan_gives_ranges_their_own_settings(scan, cli, encoding):
    Path("plan.toml").write_text(PLAN.replace("200", "20"), encoding, newline="\r\n")
    cli("submit", scan, "-o", "r.zarr", "--plan", "plan.toml", "--max-iter", 15, "--slices", "1:")
    result = slicerecon.open_result("r.zarr")
    assert result["method"].values.tolist() == ["ab-gmres", *["ba-gkb"] * 4]
    first = {"method": "ab-gmres", "param": "gcv", "stop": "none", "max_iter": 20}
    for number, options in (
        (1, first),
        (3, {"max_iter": 15}),
        (5, {"prior": "tv", "max_iter": 15}),
    ):
        alone = slicerecon.reconstruct(scan, f"{number}.zarr", slices=number, quiet=True, **options)
        np.testing.assert_array_equal(
            result["reconstruction"].sel(slice=[number]), alone["reconstruction"]
        )
    # The same plan in Python is the same job, so this resumes.
    plan = {"0:2": first, 5: {"prior": "tv"}}
    slicerecon.reconstruct(
        scan, "r.zarr", plan=plan, max_iter=15, slices=slice(1, None), quiet=True
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[range]\n", "not valid TOML"),
        ("", "is empty"),
        ('method = "ab-gkb"', "has 'method'"),
        ('[[range]]\nmethod = "ab-gkb"', "names no slices"),
        ('[[range]]\nslices = "0:2"\nmethd = 1', "did you mean 'method'"),
        (
            '[[range]]\nslices = "0:2"\nstop = "soon"',
            "range 1 of the plan plan.toml: stop is 'soon'",
        ),
        ('[[range]]\nslices = "9:12"', "none of the 6 slices"),
        ('[[range]]\nslices = "0:3"\n[[range]]\nslices = "2:"', "both hold slice 2"),
    ],
)
def test_bad_plans(scan, refused, text, message):
    Path("plan.toml").write_text(text)
    assert message in refused("submit", scan, "--plan", "plan.toml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method cgls", "one of ba-gkb"),
        ("--param -1", "--param is '-1'"),
        ("--max-iter 0", "--max-iter"),
        ("--tau nan", "--tau"),
        ("--noise-level 5", "0.05 for 5%"),
        ("--slices 7:9", "none of the 6 slices"),
        ("--slices a", "--slices"),
        ("--center 90", "off the detector"),
        ("--views 90", "is a scan already"),
        ("--geometry fan", "--source-origin and --source-detector"),
        ("--angles 0-180", "neither START:STOP"),
        ("--memory-limit lots", "--memory-limit"),
        ("--memory-limit 100MB", "--memory-limit 0.5GB or more"),
        ("--scheduler-file none.json", "names no scheduler"),
        ("--colour red", "unrecognized"),
        ("--metod ba-gkb", "did you mean --method"),
        ("-o out.TIF", "slicerecon export"),
        ("-o scan.zarr --overwrite", "the input"),
        ("-o scan.zarr/inner.zarr", "the input"),
        ("-o . --overwrite", "the input"),
        ("-o scan.zarr/zarr.json/x", "the input"),
    ],
)
def test_bad_flags(scan, refused, flags, message):
    assert message in refused("submit", scan, *flags.split())


def test_commands_refuse_the_wrong_kind_of_input(scan, refused):
    np.save("v.npy", np.ones((2, 8, 8)))
    assert "use simulate" in refused("import", "v.npy", "-o", "x.zarr")
    assert "--center was given" in refused("submit", "v.npy", "--center", 3)
    assert "scan already" in refused("simulate", scan, "-o", "x.zarr")
    assert "a scan, not a result" in refused("report", scan)
    assert "no Zarr store" in refused("report", "nothing.zarr", "-o", "a.html")
    assert "cannot write" in refused("submit", scan, "-o", "v.npy/r.zarr")
    if not count_gpus()[0]:
        assert "needs a GPU" in refused("submit", scan, "--device", "cuda")
    with pytest.raises(SliceReconError, match="did you mean 'method'"):
        slicerecon.reconstruct(scan, methods="ab-gkb")


@pytest.mark.slow
def test_nothing_is_overwritten_unasked(scan, cli, refused):
    Path("mine").mkdir()
    Path("mine/thesis.txt").write_text("x")
    assert "not made by slicerecon" in refused("submit", scan, "-o", "mine", "--overwrite")
    cli("submit", scan, "-o", "r.zarr")
    before = contents("r.zarr")
    assert "--method was ba-gkb and is now ab-gkb" in refused(
        "submit", scan, "-o", "r.zarr", "--method", "ab-gkb"
    )
    assert "--nonnegative was off and is now on" in refused(
        "submit", scan, "-o", "r.zarr", "--nonnegative"
    )
    assert "--slices was 0:6 and is now 1:6" in refused(
        "submit", scan, "-o", "r.zarr", "--slices", "1:"
    )
    assert "single result" in refused("compare", scan, "-o", "r.zarr")
    assert "a result, not a scan" in refused("import", scan, "-o", "r.zarr", "--overwrite")
    refused("submit", scan, "-o", "r.zarr", "--overwrite", "--center", 99)
    assert "6 of 6 slices are done" in cli("submit", scan, "-o", "r.zarr").err
    assert contents("r.zarr") == before
    cli("submit", scan, "-o", "r.zarr", "--method", "ab-gkb", "--overwrite")
    assert slicerecon.open_result("r.zarr").attrs["method"] == "ab-gkb"
    assert sorted(os.listdir()) == ["mine", "r.zarr", "scan.zarr"]


def test_other_input_is_refused(scan, cli, refused):
    cli("submit", scan, "-o", "r.zarr")
    zarr.open_array("scan.zarr/sinogram", mode="r+")[3, 5, 7] += 1
    assert "slice 3 of its input" in refused("submit", scan, "-o", "r.zarr")
    volume = slicerecon.phantom(16, 3)
    np.save("v.npy", volume)
    cli("submit", "v.npy")
    assert "--seed was 0 and is now 1" in refused("submit", "v.npy", "--seed", 1)
    volume[2, 8, 8] += 0.1
    np.save("v.npy", volume)
    assert "held other data" in refused("submit", "v.npy")


@pytest.mark.slow
def test_failed_slices_spoil_no_others_and_are_tried_again(scan, cli):
    cli("submit", scan, "-o", "whole.zarr")
    chunk, sinogram = (
        Path("scan.zarr/sinogram/c/1/0/0"),
        zarr.open_array("scan.zarr/sinogram", mode="r+"),
    )
    sound, value = chunk.read_bytes(), sinogram[4, 0, 0]
    chunk.write_bytes(sound[:50] + b"rot" + sound[53:])
    sinogram[4, 0, 0] = np.inf
    assert (
        "Failed: slice 4: 1 of the sinogram's 768 values"
        in cli("submit", scan, "-o", "r.zarr", status=1).out
    )
    result = slicerecon.open_result("r.zarr").compute()
    assert [outcome == "failed" for outcome in outcomes(result)] == [
        False,
        True,
        False,
        False,
        True,
        False,
    ]
    assert (
        "cannot read sinogram" in result["message"].values[1]
        and result["reconstruction"][1].isnull().all()
    )
    report = json.loads(cli("status", "r.zarr", "--json", status=1).out)
    assert (report["state"], report["failed"], report["total"]) == ("failed", 2, 6)
    with pytest.warns(UserWarning, match="2 slices failed"):
        slicerecon.reconstruct(scan, "r.zarr", quiet=True)

    chunk.write_bytes(sound)
    sinogram[4, 0, 0] = value
    cli("submit", scan, "-o", "r.zarr")
    np.testing.assert_array_equal(images("r.zarr"), images("whole.zarr"))
    mended = slicerecon.open_result("r.zarr")
    assert mended["seconds"][0] == result["seconds"][0] and mended["message"].values[1] == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    "chunk",
    [
        "reconstruction/c/2/0/0",
        "truth/c/1/0/0",
        "status/c/0",
        "iterations/c/0",
        "rre_history/c/0/0",
        "regularization/c/0",
        "scan/sinogram/c/0/0/0",
    ],
)
@pytest.mark.parametrize("kept", [0, 0.5, None], ids=["emptied", "truncated", "removed"])
def test_damaged_result_chunks_are_made_again(cli, chunk, kept):
    np.save("v.npy", slicerecon.phantom(16, 4))
    cli("submit", "v.npy", "-o", "r.zarr", "--views", 12)
    expected, path = (
        slicerecon.open_result("r.zarr")
        .drop_vars(["seconds", "worker", "diagnostics_checksum"])
        .compute(),
        Path("r.zarr", chunk),
    )
    content = path.read_bytes()
    path.unlink() if kept is None else path.write_bytes(content[: int(kept * len(content))])
    cli("submit", "v.npy", "-o", "r.zarr", "--views", 12)
    xr.testing.assert_equal(slicerecon.open_result("r.zarr")[list(expected)], expected)
    assert path.read_bytes() == content


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_keeps_its_environment():
    Path("script.py").write_text(
        "import os, slicerecon\n"
        "print('once', flush=True)\n"
        "slicerecon.reconstruct(slicerecon.phantom(16, 2), workers=1, quiet=True)\n"
        "assert not {'MKL_NUM_THREADS', 'MALLOC_TRIM_THRESHOLD_'} & set(os.environ)\n"
    )
    ran = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "once\n", "")


def test_a_scan_that_was_first_taken_for_images_says_so(cli):
    np.save("scan.npy", sinograms(2)[0])
    cli("submit", "scan.npy", "--views", 12)
    said = cli("submit", "scan.npy", "--angles", "0:180", status=2).err
    assert "it took scan.npy for an image volume" in said and "Simulation" not in said


def test_inputs_of_one_name_in_two_folders_both_come_back():
    inputs = [
        write_scan(name, seed=k) for k, name in enumerate(("mon/a.h5", "tue/a.h5", "tue/b.h5"))
    ]
    found = slicerecon.reconstruct(inputs, method="fbp", quiet=True)
    assert {name: result.attrs["input"] for name, result in found.items()} == {
        "mon_a": "mon/a.h5",
        "tue_a": "tue/a.h5",
        "b": "tue/b.h5",
    }


def test_scans_wait_no_longer_once_python_is_interrupted(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("slicerecon._jobs.job.Job.add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        slicerecon.reconstruct(["a.h5", "b.h5"], "out", quiet=True)
    assert (
        cli("status", "out").out.splitlines()[-1] == "2 scans: 2 stopped; the same command resumes"
    )


@pytest.mark.parametrize("call", [slicerecon.reconstruct, slicerecon.compare, slicerecon.preview])
def test_settings_must_be_solver_settings(call):
    with pytest.raises(slicerecon.SliceReconError, match="must be a SolverSettings, not a dict"):
        call(slicerecon.phantom(8, 1), settings={"method": "fbp"})


@pytest.mark.parametrize("call", [slicerecon.compare, slicerecon.preview])
def test_a_list_of_paths_is_refused_where_one_input_is_taken(call):
    with pytest.raises(slicerecon.SliceReconError, match="takes one input, but was given 2"):
        call(["a.h5", "b.h5"])
