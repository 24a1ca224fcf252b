"""In a notebook, local workers serve one call after another."""

import sys
import types

import dask
import pytest
from distributed import get_client

import slicerecon
from slicerecon._clusters import kept
from slicerecon._clusters.watchdog import worker_processes

VOLUME = slicerecon.phantom(24, 2)


@pytest.fixture
def notebook(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=object))
    yield
    kept.stop_kept()


def workers_left(**options):
    result = slicerecon.reconstruct(VOLUME, workers=1, quiet=True, **options)
    assert (result["rre"] < 0.5).all()
    return worker_processes()


@pytest.mark.slow
def test_a_notebook_keeps_its_workers_until_they_would_differ(notebook, monkeypatch):
    spills, first = dask.config.get("distributed.worker.memory.spill"), workers_left()
    assert len(first) == 1 and workers_left(method="fbp") == first
    assert dask.config.get("distributed.worker.memory.spill") == spills
    with pytest.raises(ValueError, match="No global client"):
        get_client()
    monkeypatch.setenv("AWS_PROFILE", "another")
    second = workers_left()
    assert len(second) == 1 and second != first
    # A user's module may have been edited since a worker imported it.
    assert not workers_left(correction=lambda sinogram: sinogram)


@pytest.mark.slow
def test_idle_workers_stop(notebook, monkeypatch):
    monkeypatch.setattr(kept, "IDLE_SECONDS", 1.0)
    assert workers_left()
    ((_, timer),) = kept._KEPT
    timer.join(30)
    assert not worker_processes()
