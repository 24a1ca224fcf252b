"""Ingest as tasks: who reads, how often, and how it resumes."""

import json
import tracemalloc
from collections import Counter
from pathlib import Path

import dask
import h5py
import numpy as np
import pytest

import slicerecon
from benchmarks import kills
from slicerecon._calibrate.recipe import Recipe
from slicerecon._io import stack
from slicerecon._projectors.arrays import Arrays
from slicerecon._store.scans import read_recipe
from slicerecon._tasks.ingest import Ingester
from tests.helpers import images
from tests.jobs.processes import path_with

pytestmark = pytest.mark.slow


@pytest.fixture
def raw(monkeypatch):
    monkeypatch.setattr(stack, "SLAB_BYTES", 2**16)
    kills.write_input(16)
    return "raw.h5"


def stored(place):
    files = (path for path in Path(place).rglob("*") if path.is_file() and "job" not in path.parts)
    return {path.relative_to(place): path.read_bytes() for path in files}


def watch_stages(monkeypatch, before):
    run = Ingester.run

    def watched(ingester, stage):
        before(stage)
        run(ingester, stage)

    monkeypatch.setattr(Ingester, "run", watched)


def test_workers_store_the_same_bytes_as_the_client(raw, cli):
    cli("import", raw, "-o", "here.zarr", "--rings")
    assert "2 workers" in cli("import", raw, "-o", "there.zarr", "--rings", "--workers", 2).err
    assert stored("here.zarr") == stored("there.zarr")
    recipe = read_recipe("there.zarr")
    assert Recipe.from_json(json.loads(json.dumps(recipe.as_json()))) == recipe
    assert "Rings: " in slicerecon.open_scan("there.zarr").attrs["decisions"]


def test_a_file_stored_by_view_is_read_once_in_bounded_memory(monkeypatch, cli):
    monkeypatch.setattr(stack, "SLAB_BYTES", 2**18)
    monkeypatch.setattr(Arrays, "piece", 2**16)
    kills.write_input(400)
    reads, read = Counter(), h5py.Dataset.__getitem__

    def counting(dataset, region):
        values = read(dataset, region)
        reads[dataset.name] += values.size * tracemalloc.is_tracing()
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    watch_stages(monkeypatch, lambda stage: stage.kind == "part" and tracemalloc.start())
    try:
        cli("import", "raw.h5", "-o", "s.zarr")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert reads["/exchange/data"] == 120 * 400 * 96
    assert peak < Path("raw.h5").stat().st_size / 4


@pytest.mark.parametrize("kind", ["part", "slices"])
def test_an_import_resumes_where_it_stopped(raw, cli, monkeypatch, kind):
    cli("import", raw, "-o", "calm.zarr")
    # As with a large input, which is not ingested before its store appears.
    monkeypatch.setattr("slicerecon._jobs.scan_input._SMALL_INPUT", 0)
    monkeypatch.setattr("slicerecon._jobs.importing.workers_can_read", lambda *_: False)
    seen = []

    def interrupt(stage):
        seen.append(stage)
        if stage.kind == kind and [s.kind for s in seen].count(kind) == 3:
            raise KeyboardInterrupt

    watch_stages(monkeypatch, interrupt)
    cli("import", raw, "-o", "s.zarr", status=130)
    status = json.loads(cli("status", "s.zarr", "--json").out)
    assert status["state"] == "stopped" and 0 < status["stage_share"] < 1
    assert "not finished" in cli("submit", "s.zarr", status=2).err
    assert "--rings was not given" in cli("import", raw, "-o", "s.zarr", "--rings", status=2).err
    cli("import", raw, "-o", "s.zarr")
    assert len(seen) == len(set(seen)) + 1 and stored("s.zarr") == stored("calm.zarr")


def test_detach_returns_before_the_ingest(raw, cli, monkeypatch):
    expected = slicerecon.reconstruct(raw, "calm.zarr")["reconstruction"].values
    watch_stages(monkeypatch, lambda stage: pytest.fail("the client ingested"))
    cli("submit", raw, "-o", "r.zarr", "--detach", "--workers", 1)
    cli("status", "r.zarr", "--watch")
    np.testing.assert_array_equal(images("r.zarr"), expected)


def test_seeded_kills_change_nothing():
    kills.write_input(24)
    options, random, done = ("--workers", "1"), np.random.default_rng(3), Counter()
    seconds = kills.undisturbed(options)
    while done.total() < 3:
        done += kills.disturbed(options, seconds, random, 3)
        assert kills.differences() == []


DYING_ON_THE_SAMPLE = """
import os, sys
if "--multiprocessing-fork" in sys.argv:
    from slicerecon._tasks import input_ref
    input_ref.read_sample = lambda *_: (open("died", "w"), os._exit(9))
"""


def test_the_client_reads_a_sample_that_kills_workers(raw, cli, monkeypatch, tmp_path):
    cli("import", raw, "-o", "calm.zarr")
    monkeypatch.setattr("slicerecon._calibrate.sampling._is_cheap_by_row", lambda *_: False)
    Path("sitecustomize.py").write_text(DYING_ON_THE_SAMPLE)
    monkeypatch.setenv("PYTHONPATH", path_with(tmp_path))
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        cli("import", raw, "-o", "s.zarr", "--workers", 1)
    assert Path("died").exists() and stored("s.zarr") == stored("calm.zarr")
