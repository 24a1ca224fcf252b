"""Whichever file of a store is damaged, the commands say so, and the job makes it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import slicerecon
from benchmarks import kills
from slicerecon._store import losses, metadata
from slicerecon._store.places import write_attributes
from tests.helpers import images, sinograms

COMMAND = ("submit", "raw.h5", "--max-iter", "3", "-o", "r.zarr")
CASES = {
    "result": [
        ("zarr.json", "emptied"),
        ("recipe/zarr.json", "one bit flipped"),
        ("slice/c/0", "removed"),
        ("x/c/0", "one bit flipped"),
        ("status/zarr.json", "cut short"),
        ("job/zarr.json", "zeroed"),
    ],
    "result of one pass": [("recipe/input/zarr.json", "removed"), ("input_checksum/c/0", "zeroed")],
    "result with its scan": [("scan/open_beam/c/0/0", "removed")],
    "result, half read": [
        ("scan/ingest/stored-0", "cut short"),
        ("scan/ingest/part-0", "emptied"),
        ("scan/ingest/zarr.json", "removed"),
    ],
    "comparison": [("zarr.json", "removed"), ("fbp.zarr/zarr.json", "emptied")],
    "scan": [
        ("sinogram/c/1/0/0", "removed"),
        ("center/c/0", "removed"),
        ("recipe/spare/zarr.json", "emptied"),
    ],
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        kills.write_input(4)
        kills.prepare("result")
    return folder


@pytest.fixture
def result(sound):
    shutil.copytree(sound, ".", dirs_exist_ok=True)
    return Path("sound.zarr").rename("r.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("store", CASES)
def test_the_same_command_mends_any_file(store):
    kills.write_input(4)
    kills.prepare(store)
    for file, harm in CASES[store]:
        assert kills.damaged(store, Path(file), harm, np.random.default_rng(0)) == "equal", file


@pytest.mark.slow
@pytest.mark.parametrize("chunk", ["reconstruction/c/2/0/0", "residual_norm/c/0"])
def test_a_missing_chunk_is_named_by_every_command(result, cli, chunk):
    (result / chunk).unlink()
    assert cli("status", result, status=1).out.startswith("Damaged: r.zarr has missing or damaged")
    assert json.loads(cli("status", result, "--json", status=1).out)["state"] == "damaged"
    assert "Warning: r.zarr has missing" in cli("export", result, "a.tif", "--bits", 8).err
    with pytest.warns(UserWarning, match="missing or damaged chunks"):
        slicerecon.export(slicerecon.open_result(result).isel(slice=[0, 2]), "a.nii")
    if "reconstruction" in chunk:
        assert "in 1 slice (2)" in cli("report", result).err
        assert "in 1 slice (2)" in Path("r.report.html").read_text()


def test_a_large_result_is_checked_by_the_lengths_of_its_chunks(result, monkeypatch):
    monkeypatch.setattr(losses, "_READ_BYTES", 0)
    assert losses.damaged_slices(str(result)) == []
    chunks = [result / f"reconstruction/c/{row}/0/0" for row in range(4)]
    (
        chunks[0].unlink(),
        chunks[1].write_bytes(b""),
        chunks[3].write_bytes(chunks[3].read_bytes()[:-1]),
    )
    assert losses.damaged_slices(str(result)) == [0, 1, 3]


@pytest.mark.parametrize("file", ["zarr.json", "y/zarr.json", "slice/c/0"])
def test_damaged_metadata_is_named_by_every_command(result, refused, file):
    (result / file).write_bytes(b"")
    for command in (("status",), ("export", "a.tif"), ("report",)):
        assert f"r.zarr is damaged in {file}" in refused(command[0], result, *command[1:])


def test_a_flipped_digit_in_the_recipe_is_damage(result, refused):
    recipe = result / "recipe/zarr.json"
    recipe.write_text(recipe.read_text().replace('"count": 4', '"count": 6'))
    assert "damaged in recipe/zarr.json" in refused("export", result, "a.tif")


def test_a_store_with_no_spare_copy_is_mended_from_its_job(result, cli, refused):
    shutil.rmtree(result / "recipe/spare"), shutil.rmtree(result / "iterations")
    (result / "slice/c/0").unlink(), (result / "status/zarr.json").write_bytes(b"")
    assert "slice/c/0, status/zarr.json" in refused("status", result)
    cli(*COMMAND)
    assert kills.differences(other="r.zarr") == [] and metadata.has_spare(str(result))

    shutil.rmtree(result / "recipe/spare"), (result / "zarr.json").write_bytes(b"")
    (result / "notes.txt").write_text("mine")
    assert "damaged in zarr.json" in (said := refused(*COMMAND)) and "--overwrite" in said
    cli(*COMMAND, "--overwrite")
    np.testing.assert_array_equal(images(result), images("calm.zarr"))
    assert (result / "notes.txt").exists()


def test_a_damaged_scan_store_is_no_input(scan, cli, refused):
    (scan / "noise_norm/c/0").unlink()
    assert "is missing" in cli("submit", scan, "--method", "fbp", status=1).out
    (scan / "center/c/0").unlink()
    assert "damaged in center/c/0" in refused("submit", scan, "-o", "other.zarr")


def test_mending_a_scan_is_no_success_for_another_input(scan, refused):
    (scan / "center/c/0").unlink()
    np.save("other.npy", slicerecon.phantom(16, 2))
    assert "another job" in refused("simulate", "other.npy", "-o", scan)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_users_edits_and_copies_are_no_damage(result, cli):
    zarr.open_group(result, mode="r+").attrs["sample"] = "sandstone"
    zarr.open_array(result / "x", mode="r+")[:] += 5
    assert "Damaged" not in cli(*COMMAND).err
    edited = slicerecon.open_result(result)
    assert edited.attrs["sample"] == "sandstone" and edited["x"].mean() == 5
    edited.drop_vars("seconds").drop_encoding().chunk(slice=2).to_zarr("part.zarr", zarr_format=3)
    assert "Warning" not in cli("export", "part.zarr", "a.tif").err


def test_a_spare_copy_cannot_name_a_file_outside_its_store(result):
    files = json.dumps({"../escaped/zarr.json": "{}"}).encode()
    packed = metadata.base64.b64encode(metadata.zlib.compress(files)).decode()
    write_attributes(f"{result}/recipe/spare", {"files": packed})
    assert metadata.restore(str(result)) == [] and not Path("escaped").exists()


def test_an_imported_scan_has_a_status_however_it_was_made(scan, cli):
    assert cli("status", scan).out == "Complete: 6 of 6 slices done\n"
    (scan / "sinogram/c/2/0/0").unlink()
    assert "in 1 slice (2)" in cli("status", scan, status=1).out
    assert json.loads(cli("status", scan, "--json", status=1).out)["state"] == "damaged"


@pytest.mark.parametrize(("name", "is_spared"), [("shift_across", True), ("shift_along", False)])
def test_a_scans_shifts_are_checked_and_mended(cli, refused, monkeypatch, name, is_spared):
    np.save("raw.npy", sinograms(3, 12, 24)[0])
    np.savetxt("shifts.txt", np.outer(np.resize([0.5, -0.5], 12), [1, 0]))
    command = ("import", "raw.npy", "-o", "s.zarr", "--angles", "0:180", "--center", 11.5)
    command += ("--axes", "slice,angle,detector", "--shifts", "shifts.txt")
    with monkeypatch.context() as patch:
        if not is_spared:
            patch.setattr(metadata, "_COORDINATES", ("slice", "center", "angle"))
        cli(*command)
    cli("status", "s.zarr")
    chunk = Path(f"s.zarr/{name}/c/0")
    before = chunk.read_bytes()
    chunk.unlink()
    assert f"damaged in {name}/c/0" in refused("status", "s.zarr")
    cli(*command)
    assert chunk.read_bytes() == before
